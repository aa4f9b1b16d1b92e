"""Signing in and out, and coming back to the page that asked for the sign-in."""

import logging
from collections.abc import Container
from urllib.parse import parse_qsl

from aiohttp import web

from nf.console import cookies
from nf.console.request import PageRequest
from nf.ops.access import Tokens, check_same_site, role_of
from nf.ops.requests import peer_of, read_body

log = logging.getLogger(__name__)


def ask(request: PageRequest) -> web.Response:
    """Sends a browser to the sign-in. After a confirmation, it says that nothing was changed."""
    back = "" if request.incoming.path == "/" else request.incoming.raw_path
    return request.redirect("/sign-in", next=back, done="signed-out" if request.confirmed else "")


async def enter_or_leave(
    request: PageRequest, tokens: Tokens, pages: Container[str]
) -> web.Response:
    """Answers /sign-in and /sign-out. `pages` are the paths that a sign-in may lead to."""
    incoming = request.incoming
    if not tokens:
        return request.redirect("/")
    if not request.confirmed:
        return request.page("sign_in", refused=False)
    check_same_site(incoming)
    if incoming.path == "/sign-out":
        return _signed_out(request.redirect("/sign-in"), incoming, tokens)
    form = dict(parse_qsl((await read_body(incoming, 8192, 10)).decode(errors="replace")))
    if not (role := role_of(form.get("token", "").encode(), tokens)):
        log.warning("a sign-in to the console failed", extra={"peer": peer_of(incoming)})
        return request.page("sign_in", 403, refused=True)
    path, _, query = request["next"].partition("?")
    if path not in pages:
        path, query = "/", ""
    back = request.redirect(path, **dict(parse_qsl(query), done=request["done"]))
    response = _signed_out(back, incoming, tokens)
    response.set_cookie(
        cookies.name_for(role, tokens),
        cookies.cookie_for(role, tokens),
        max_age=cookies.LIFETIME,
        httponly=True,
        # A link from another site carries the cookie, but its form or script does not.
        samesite="Lax",
        secure=incoming.headers.get("origin", "").startswith("https:"),
    )
    return response


def _signed_out(response: web.Response, incoming: web.Request, tokens: Tokens) -> web.Response:
    """Has a response remove this console's cookies, and leave those of other consoles."""
    for name in cookies.sign_ins(incoming.cookies, tokens):
        response.del_cookie(name)
    return response
