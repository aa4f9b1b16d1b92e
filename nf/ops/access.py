"""Who may use the admin API and the console."""

import hmac
from collections.abc import Mapping
from typing import Literal

from aiohttp import web

from nf.base.errors import UserError
from nf.base.hosts import is_loopback
from nf.base.settings import read_secret
from nf.ops.requests import header_fields, who
from nf.ops.settings import OpsSettings
from nf.sbi.problem import Problem

Role = Literal["admin", "reader"]
Tokens = Mapping[Role, str]

READING = ("GET", "HEAD")


def check_admin(request: web.Request, settings: OpsSettings, listening_on: str) -> str:
    """Raises a Problem unless the request may use the admin API.

    Returns the sender's name for the audit record.
    """
    role: Role | None = "admin"
    if tokens := tokens_in_force(request, settings, listening_on):
        scheme, _, given = header_fields(request).get(b"authorization", b"").partition(b" ")
        role = role_of(given, tokens) if scheme.lower() == b"bearer" else None
    if not role:
        challenge = ((b"www-authenticate", b'Bearer realm="nf admin"'),)
        raise Problem(401, "", "the admin API needs its bearer token", headers=challenge)
    check_change(request, role)
    return who(request, bool(tokens))


def tokens_in_force(request: web.Request, settings: OpsSettings, listening_on: str) -> Tokens:
    """The configured tokens, by role. The request must present one of them.

    If no token is configured, the result is empty and the request needs none. That is allowed only
    if the port listens on loopback and the `Host` header names loopback. Otherwise this raises a
    403 Problem, as it does if the token files are empty. An unreadable file raises a 503.
    """
    sources: dict[Role, tuple[str, str, str]] = {
        # If both tokens are the same by mistake, the first counts, which has fewer rights.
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
    authority = request.headers.get("host", "")
    if not (is_loopback(authority) or is_loopback(authority.rpartition(":")[0])):
        detail = "without a token, the admin API and the console answer only as localhost"
        raise Problem(403, "", detail)
    return tokens


def role_of(given: bytes, tokens: Tokens) -> Role | None:
    """The role whose token was given, if any."""
    matching = (r for r, t in tokens.items() if hmac.compare_digest(given.strip(), t.encode()))
    return next(matching, None)


def check_change(request: web.Request, role: Role) -> None:
    """Refuses a request for a change, unless it is an admin's and comes from our own site."""
    if request.method not in READING:
        check_same_site(request)
        if role != "admin":
            raise Problem(403, "", "the read-only token cannot make a change")


def check_same_site(request: web.Request) -> None:
    """Refuses a cross-site request: one that another site's page has made a browser send.

    The browser reveals this in `Sec-Fetch-Site` or `Origin`, which no page can forge. A request
    with neither header is allowed.
    """
    headers = header_fields(request)
    if site := headers.get(b"sec-fetch-site"):
        own = site in (b"same-origin", b"none")
    else:
        origin, host = headers.get(b"origin"), headers.get(b"host", b"").lower()
        own = origin is None or origin.lower() in (b"http://" + host, b"https://" + host)
    if not own:
        raise Problem(403, "", "a page of another site cannot make this request")
