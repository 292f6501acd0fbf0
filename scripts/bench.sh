#!/usr/bin/env bash
# Measures the servers on loopback, against a bare server and the latest release.
# Needs Linux and git. docs/performance.md has the method; -h lists the options.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CGO_ENABLED=0
go build -trimpath -o "$work/" ./issuer ./caller/hashback ./scripts/bench
git archive --prefix source/ "$(grep '^[0-9a-f]' .ci/releases | tail -1)" | tar -x -C "$work"
go -C "$work/source" build -trimpath -o "$work/released-issuer" ./issuer
"$work/bench" -dir "$work" "$@"
