#!/bin/sh
# Lays out the files of the container image in a new folder. The Dockerfile and its test both run this.
set -eu
root=$1
mkdir -p "$root/usr/bin" "$root/etc/ssl/certs" "$root/data" "$root/tmp"
CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X $(go list -m)/internal/cli.version=${VERSION:-}" -o "$root/usr/bin/" ./issuer ./caller/hashback
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
echo 'nobody:x:65534:65534:nobody:/data:/nonexistent' >"$root/etc/passwd"
sh scripts/packaging/licenses.sh "$root/usr/share/doc/hashback/licenses"
chmod -R a+rX "$root"
chmod 700 "$root/data"
chmod 1777 "$root/tmp"
