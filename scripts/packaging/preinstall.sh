#!/bin/sh
set -e
getent group hashback >/dev/null || groupadd --system hashback
getent passwd hashback >/dev/null || useradd --system --gid hashback --home-dir /var/lib/hashback --shell /usr/sbin/nologin hashback
