#!/bin/sh
# The programs hold other people's code, whose licences must go with them. This writes those in a folder.
set -eu
mkdir -p "$1"
cat issuer/internal/web/static/third_party/LICENSE.txt >"$1/hash-wasm.txt"
go=$(go env GOROOT)/LICENSE
[ ! -f "$go" ] || cat "$go" >"$1/go.txt" # Some distributions keep it elsewhere.
modules=$(CGO_ENABLED=0 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./issuer ./caller)
echo "$modules" | sort -u | while read -r module dir; do
  find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'notice*' \) -exec cat {} + >"$1/$(echo "$module" | tr / _).txt"
done
