#!/bin/sh
# The keys in /var/lib/hashback stay. For a removal and not an upgrade, dpkg says "remove" and rpm "0".
set -e
if [ -d /run/systemd/system ] && { [ "$1" = remove ] || [ "$1" = 0 ]; }; then
  systemctl disable --now hashback@issuer.service hashback@caller.service
fi
