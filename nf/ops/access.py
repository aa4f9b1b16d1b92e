"""Who may use the admin API and the console."""

import hmac
from collections.abc import Mapping
from typing import Literal

from nf.base.errors import UserError
from nf.base.hosts import is_loopback
from nf.base.settings import read_secret
from nf.ops.settings import OpsSettings
from nf.sbi.message import Request
from nf.sbi.problem import Problem

Role = Literal["admin", "reader"]
Tokens = Mapping[Role, str]

READING = (b"GET", b"HEAD")


def check_admin(request: Request, settings: OpsSettings, listening_on: str) -> None:
    """With a token, it also sets `request.claims`."""
    role: Role | None = "admin"
    if tokens := tokens_in_force(request, settings, listening_on):
        scheme, _, given = request.headers.get(b"authorization", b"").partition(b" ")
        role = role_of(given, tokens) if scheme.lower() == b"bearer" else None
        request.claims = {"role": role}
    if not role:
        challenge = ((b"www-authenticate", b'Bearer realm="nf admin"'),)
        raise Problem(401, "", "the admin API needs its bearer token", headers=challenge)
    check_change(request, role)


def tokens_in_force(request: Request, settings: OpsSettings, listening_on: str) -> Tokens:
    """Empty if this request needs none. Raises a Problem if no token would let it in."""
    sources: dict[Role, tuple[str, str, str]] = {
        # If the two are the same, the first counts: that slip must not give more rights.
        "reader": ("read", settings.read_token, settings.read_token_file),
        "admin": ("admin", settings.admin_token, settings.admin_token_file),
    }
    tokens: dict[Role, str] = {}
    for role, (name, value, file) in sources.items():
        try:
            if token := read_secret(value, file):
                tokens[role] = token
        except UserError:
            raise Problem(503, "SYSTEM_FAILURE", f"ops.{name}_token_file cannot be read") from None
    if tokens:
        return tokens
    if settings.admin_token_file or settings.read_token_file or not is_loopback(listening_on):
        detail = "the admin API and the console are off: set ops.admin_token to turn them on"
        raise Problem(403, "", detail)
    # A web page can reach loopback through a name that it controls.
    authority = request.headers.get(b"host", b"").decode(errors="replace")
    if not (is_loopback(authority) or is_loopback(authority.rpartition(":")[0])):
        detail = "without a token, the admin API and the console answer only as localhost"
        raise Problem(403, "", detail)
    return tokens


def role_of(given: bytes, tokens: Tokens) -> Role | None:
    matching = (r for r, t in tokens.items() if hmac.compare_digest(given.strip(), t.encode()))
    return next(matching, None)


def check_change(request: Request, role: Role) -> None:
    if request.method not in READING:
        check_same_site(request)
        if role != "admin":
            raise Problem(403, "", "the read-only token cannot make a change")


def check_same_site(request: Request) -> None:
    """A browser says which site's page has sent a request, and no page can say otherwise."""
    headers = request.headers
    if site := headers.get(b"sec-fetch-site"):
        own = site in (b"same-origin", b"none")
    else:
        origin, host = headers.get(b"origin"), headers.get(b"host", b"").lower()
        own = origin is None or origin.lower() in (b"http://" + host, b"https://" + host)
    if not own:
        raise Problem(403, "", "a page of another site cannot make this request")


def who(peer: str, has_token: bool) -> str:
    """For the audit record. A token has no name, so its address is all that tells people apart."""
    return f"{'admin token' if has_token else 'local user'} at {peer}"
