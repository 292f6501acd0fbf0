#!/usr/bin/env bash
# Cross-builds release archives and their checksums. Needs Go and tar.
#   scripts/release.sh v1.0.0 [linux/amd64 ...]     DIST names another folder than dist/
set -euo pipefail
cd "$(dirname "$0")/.."
if ! [[ ${1:-} =~ ^v[0-9]+\.[0-9]+\.[0-9]+[-+.0-9A-Za-z]*$ ]]; then
  echo "usage: scripts/release.sh vMAJOR.MINOR.PATCH [OS/ARCH ...]" >&2
  exit 2
fi
version=$1 dist=${DIST:-dist}
shift
[ $# -gt 0 ] || set -- {linux,darwin,windows}/{amd64,arm64}

work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
mkdir -p "$dist"
for target in "$@"; do
  export GOOS=${target%/*} GOARCH=${target#*/} CGO_ENABLED=0
  name=hashback-$version-$GOOS-$GOARCH
  mkdir -p "$work/$name/scripts" "$work/$name/licenses"
  go build -trimpath -ldflags "-s -w -X $(go list -m)/internal/cli.version=$version" -o "$work/$name/" ./issuer ./caller ./caller/hashback
  cp -R README.md docs "$work/$name/"
  cp -R scripts/{clients,Caddyfile,nginx-auth.conf,hashback@.service,alerts.yml} "$work/$name/scripts/"

  # The binaries hold other people's code, whose licences must go with it.
  cp issuer/internal/web/static/third_party/LICENSE.txt "$work/$name/licenses/hash-wasm.txt"
  go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./issuer ./caller | sort -u |
    while read -r module dir; do
      find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'notice*' \) -exec cat {} + >"$work/$name/licenses/${module//\//_}.txt"
    done
  tar -C "$work" -czf "$dist/$name.tar.gz" "$name"
  echo "$dist/$name.tar.gz"
done
cd "$dist"
sum=(sha256sum)
command -v sha256sum >/dev/null || sum=(shasum -a 256)
"${sum[@]}" "hashback-$version"-*.tar.gz >"hashback-$version.sha256"
