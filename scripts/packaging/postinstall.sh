#!/bin/sh
# No server is started or restarted: a new one needs its configuration, and an upgrade needs a backup first.
set -e
[ ! -d /run/systemd/system ] || systemctl daemon-reload
