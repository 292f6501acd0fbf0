#!/bin/sh
# Gets a HashBack token with curl and openssl, and prints the issuer's reply.
#   ISSUER   the issuer's token route
#   RANGE    the folder where the hash is published
#   WEBROOT  that folder on this machine; without it the hash is sent with PUT
#   CA_FILE  a CA to trust, if the servers' is not a public one
set -eu
ISSUER=${ISSUER:-https://issuer.example/api/bearer_token}
RANGE=${RANGE:-https://caller.example/hash/}

https() { curl --silent --show-error --fail-with-body ${CA_FILE:+--cacert "$CA_FILE"} "$@"; }

host=${ISSUER#https://}
host=${host%%[:/]*}
r() { openssl rand -hex "$1"; }
name=$(r 4)-$(r 2)-$(r 2)-$(r 2)-$(r 6)${WEBROOT:+.txt}
claim=$(printf '{"Version":"BILLPG_DRAFT_4.2","Host":"%s","Now":%s,"Unus":"%s","Verify":"%s"}' \
  "$host" "$(date +%s)" "$(openssl rand -base64 16)" "$RANGE$name")

# The hash covers draft 4.2's fixed salt, then exactly the bytes that the header holds.
hash=$({
  echo MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw= | openssl base64 -d
  printf %s "$claim"
} | openssl dgst -sha256 -binary | openssl base64 -A)

if [ -n "${WEBROOT:-}" ]; then
  trap 'rm -f "$WEBROOT/$name"' EXIT
  trap 'exit 1' INT TERM
  (umask 022 && echo "$hash" >"$WEBROOT/$name")
else
  reply=$(https -X PUT -H 'Content-Type: text/plain' --data "$hash" "$RANGE$name") || { echo "$reply" >&2; exit 1; }
fi

https -H "Authorization: HashBack $(printf %s "$claim" | openssl base64 -A)" "$ISSUER"
