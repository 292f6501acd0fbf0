#!/usr/bin/env bash
# Starts both servers on loopback, walks through a real exchange, and stops them.
# With --keep they stay up. Needs only Go.
set -euo pipefail
cd "$(dirname "$0")/.."
case "${1:-}" in
  "" | --keep) keep=${1:-} ;;
  *) echo "usage: scripts/demo.sh [--keep]" >&2; exit 2 ;;
esac

work=$(mktemp -d)
pids=()
stop() {
  if [ ${#pids[@]} -gt 0 ]; then
    kill "${pids[@]}" 2>/dev/null || true
    wait
  fi
  rm -rf "$work"
}
trap stop EXIT

echo "Building..."
go build -o "$work/" ./issuer ./caller/hashback ./scripts/demo
for server in issuer hashback; do
  "$work/$server" serve --dev </dev/null >"$work/$server.log" 2>&1 &
  pids+=($!)
  # Its own word is awaited, since another process could be answering on the port.
  for _ in $(seq 200); do
    grep -qs '"msg":"listening"' "$work/$server.log" && continue 2
    kill -0 $! 2>/dev/null || break
    sleep 0.1
  done
  cat "$work/$server.log" >&2
  echo "$server serve did not start. HASHBACK_DEV_PORT=9443 moves the demo to other ports." >&2
  exit 1
done

"$work/demo"

if [ -n "$keep" ]; then
  trap - EXIT
  echo
  echo "Both servers are still up, with their logs in $work."
  echo "  Get a token:  $work/hashback token --dev"
  echo "  Stop them:    kill ${pids[*]}"
fi
