"""Which page answers, who may see it, and what a failure looks like."""

import logging
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from nf.base.errors import UserError
from nf.console import cookies
from nf.console.pages import overview, pfds, records, trace, transfers, ues
from nf.console.request import SAFE_HEADERS, Page, Visit
from nf.ops.access import Tokens, check_change, check_same_site, role_of, tokens_in_force
from nf.ops.operations import as_problem
from nf.ops.protocol import read_body
from nf.ops.server import unknown_path
from nf.sbi.message import Request
from nf.sbi.problem import Problem, busy
from nf.sbi.query import query_dict
from nf.services import Services
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

_SHOWING: dict[str, Page] = {
    "/": overview.show,
    "/ues": ues.show,
    "/pfds": pfds.show,
    "/pfds/application": pfds.application,
    "/pfds/export": pfds.export,
    "/transfers": transfers.show,
    "/subscribers": records.subscribers,
    "/audit": records.audit,
    "/trace": trace.show,
    "/trace/events": trace.events,
}
_CHANGING: dict[str, Page] = {
    "/ues/delete": ues.delete,
    "/pfds/delete": pfds.delete,
    "/pfds/upload": pfds.upload,
    "/pfds/apply": pfds.apply,
    "/transfers/degrade": transfers.degrade,
    "/transfers/restore": transfers.restore,
    "/transfers/delete": transfers.delete,
    "/subscribers/delete": records.unsubscribe,
}
_STATIC = {
    "/static/console.css": "text/css",
    "/static/console.js": "text/javascript",
    "/static/icon.svg": "image/svg+xml",
}
_SIGNING = ("/sign-in", "/sign-out")
_MOST_AT_ONCE = 32


class Site:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._busy = 0

    async def answer(
        self, incoming: web.BaseRequest, request: Request, listening_on: str
    ) -> web.StreamResponse:
        path, visit = incoming.path, Visit(self._services, incoming, request, {})
        if path in _STATIC and incoming.method == "GET":
            body = (Path(__file__).parent / path[1:]).read_bytes()
            return web.Response(body=body, content_type=_STATIC[path], headers=SAFE_HEADERS)
        known = path in _SHOWING or path in _CHANGING or path in _SIGNING
        if not known and "text/html" not in incoming.headers.get("accept", ""):
            raise unknown_path()
        try:
            return await self._guarded(visit, listening_on)
        except UserError as error:
            problem = as_problem(error)
        except StoreError as error:
            problem = Problem(503, "", f"the store cannot be used, so peers get 503 too: {error}")
        except Problem as refusal:
            problem = refusal
        except Exception:
            log.exception("a page of the console failed")
            problem = Problem(500, "", "this page has failed, and the log says why")
        return visit.page("problem", problem.status, problem=problem)

    async def _guarded(self, visit: Visit, listening_on: str) -> web.StreamResponse:
        request, path = visit.request, visit.incoming.path
        tokens = tokens_in_force(request, self._services.settings.ops, listening_on)
        visit.query = query_dict(request.query)
        if path in _SIGNING:
            return await _sign(visit, tokens)
        cookie = visit.incoming.cookies.get(cookies.COOKIE, "")
        visit.role = cookies.role_in(cookie, tokens) if tokens else "admin"
        if not visit.role:
            back = visit.incoming.raw_path if path in _SHOWING and path != "/" else ""
            return visit.redirect("/sign-in", next=back)
        visit.signed_in = bool(tokens)
        if not (page := _SHOWING.get(path) or _CHANGING.get(path)):
            raise Problem(404, "", "the console has no such page")
        if request.method not in (b"GET", b"HEAD", b"POST" if path in _CHANGING else b"GET"):
            raise Problem(405, "", "this page does not take that method")
        check_change(request, visit.role)
        if self._busy >= _MOST_AT_ONCE:
            raise busy("too many pages are being made; try again in a moment")
        self._busy += 1
        try:
            return await page(visit)
        finally:
            self._busy -= 1


async def _sign(visit: Visit, tokens: Tokens) -> web.StreamResponse:
    if not tokens:
        return visit.redirect("/")
    if not visit.confirmed:
        return visit.page("sign_in", refused=False)
    check_same_site(visit.request)
    if visit.incoming.path == "/sign-out":
        response = visit.redirect("/sign-in")
        response.del_cookie(cookies.COOKIE)
        return response
    form = dict(parse_qsl((await read_body(visit.incoming, 8192, 10)).decode(errors="replace")))
    if not (role := role_of(form.get("token", "").encode(), tokens)):
        log.warning("a sign-in to the console failed", extra={"peer": visit.request.origin.peer})
        return visit.page("sign_in", 403, refused=True)
    path, _, query = visit["next"].partition("?")
    response = visit.redirect(path if path in _SHOWING else "/")
    if path in _SHOWING and query:
        response.headers["location"] += f"?{urlencode(parse_qsl(query))}"
    response.set_cookie(
        cookies.COOKIE,
        cookies.cookie_for(role, tokens),
        max_age=cookies.LIFETIME,
        httponly=True,
        samesite="Strict",
        secure=visit.incoming.headers.get("origin", "").startswith("https:"),
    )
    return response
