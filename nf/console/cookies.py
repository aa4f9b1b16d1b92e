"""The cookie that keeps a browser signed in to the console.

It is signed with the role's token. So every replica can check it, none has to store it, and a
change of the token ends it. A browser shares its cookies among all ports of a host, so the name
depends on the token too: consoles with different tokens then keep out of each other's way.
"""

import hmac
import time
from collections.abc import Mapping

from nf.ops.access import Role, Tokens

LIFETIME = 12 * 3600

_PREFIX = "nf_console"


def name_for(role: Role, tokens: Tokens) -> str:
    return f"{_PREFIX}_{hmac.digest(tokens[role].encode(), b'cookie name', 'sha256').hex()[:12]}"


def cookie_for(role: Role, tokens: Tokens) -> str:
    return _signed(str(int(time.time()) + LIFETIME), tokens[role])


def sign_ins(cookies: Mapping[str, str], tokens: Tokens) -> dict[str, Role]:
    """The role of each cookie that is valid here, by its name. Older releases set the bare name."""
    names = (_PREFIX, *(name_for(role, tokens) for role in tokens))
    return {name: role for name in names if (role := role_in(cookies.get(name, ""), tokens))}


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
