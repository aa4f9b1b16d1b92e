"""The cookie that keeps a browser signed in to the console.

It is signed with the role's token. So every replica can check it, none has to store it, and a
change of the token ends it.
"""

import hmac
import time

from nf.ops.access import Role, Tokens

COOKIE = "nf_console"
LIFETIME = 12 * 3600


def cookie_for(role: Role, tokens: Tokens) -> str:
    return _signed(str(int(time.time()) + LIFETIME), tokens[role])


def role_in(cookie: str, tokens: Tokens) -> Role | None:
    expiry = cookie.partition(".")[0]
    if not (
        cookie.isascii() and expiry.isdigit() and len(expiry) < 12 and int(expiry) > time.time()
    ):
        return None
    valid = (
        r for r, token in tokens.items() if hmac.compare_digest(cookie, _signed(expiry, token))
    )
    return next(valid, None)


def _signed(expiry: str, token: str) -> str:
    return f"{expiry}.{hmac.digest(token.encode(), f'console {expiry}'.encode(), 'sha256').hex()}"
