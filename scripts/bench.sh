#!/usr/bin/env bash
# Measures the issuer against a bare server, on loopback. Needs Linux.
# docs/performance.md has the method; -h lists the options.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
CGO_ENABLED=0 go build -o "$work/" ./issuer ./scripts/bench
"$work/bench" -dir "$work" "$@"
