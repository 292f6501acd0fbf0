#!/usr/bin/env python3
"""Gets a HashBack token with Python's standard library, and prints the issuer's reply.

The environment may set ISSUER, RANGE (where the hash is sent with PUT) and CA_FILE.
"""

import base64
import hashlib
import json
import os
import socket
import ssl
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid

ISSUER: str = os.environ.get("ISSUER", "https://issuer.example/api/bearer_token")
RANGE: str = os.environ.get("RANGE", "https://caller.example/hash/")
SALT: bytes = base64.b64decode("MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw=")  # fixed by draft 4.2

# Only for development servers: not every resolver knows names under .localhost.
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda host, *rest: resolve("127.0.0.1" if host.endswith(".localhost") else host, *rest)


def send(method: str, url: str, headers: dict[str, str], body: bytes | None = None) -> str:
    request = urllib.request.Request(url, body, method=method)
    for name, value in headers.items():
        request.add_unredirected_header(name, value)  # A claim must never follow a redirect.
    tls = ssl.create_default_context(cafile=os.environ.get("CA_FILE"))
    try:
        return str(urllib.request.urlopen(request, context=tls, timeout=30).read().decode())
    except urllib.error.HTTPError as refusal:
        sys.exit(f"{method} {url}: {refusal.code} {refusal.read().decode()}")


verify = RANGE + str(uuid.uuid4())
claim = json.dumps({
    "Version": "BILLPG_DRAFT_4.2",
    "Host": urllib.parse.urlsplit(ISSUER).hostname,
    "Now": int(time.time()),
    "Unus": base64.b64encode(os.urandom(16)).decode(),
    "Verify": verify,
}).encode()

# The hash covers the salt, then exactly the bytes that the header holds.
send("PUT", verify, {"Content-Type": "text/plain"}, base64.b64encode(hashlib.sha256(SALT + claim).digest()))
print(send("GET", ISSUER, {"Authorization": "HashBack " + base64.b64encode(claim).decode()}))
