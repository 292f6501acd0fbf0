"""Logs in with Python's own Digest client: urllib_digest.py URL NAME PASSWORD."""

import sys
import urllib.request


def login(url: str, name: str, password: str) -> str:
    passwords = urllib.request.HTTPPasswordMgrWithDefaultRealm()
    passwords.add_password(None, url, name, password)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPDigestAuthHandler(passwords))
    return str(opener.open(url).read().decode())


print(login(*sys.argv[1:]))
