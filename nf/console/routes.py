"""The console's routing: which page answers a path, who may see it, and how a failure is shown."""

import logging
from pathlib import Path

from aiohttp import web

from nf.base.confirmations import OvertakenError
from nf.base.errors import UserError
from nf.console import cookies
from nf.console.pages import (
    calls,
    overview,
    pfd_changes,
    pfds,
    records,
    sign_in,
    trace,
    transfer_changes,
    transfers,
    ues,
)
from nf.console.request import SAFE_HEADERS, Page, PageRequest
from nf.ops.access import READING, check_change, tokens_in_force
from nf.ops.operations import as_problem
from nf.ops.requests import LISTENING_ON, defer_continue, raw_target
from nf.sbi.problem import Problem, busy
from nf.sbi.query import query_dict
from nf.services import Services
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

SHOWING_PAGES: dict[str, Page] = {
    "/": overview.show,
    "/ues": ues.show,
    "/calls": calls.show,
    "/calls/call": calls.call,
    "/pfds": pfds.show,
    "/pfds/application": pfds.application,
    "/pfds/export": pfds.export,
    "/transfers": transfers.show,
    "/subscribers": records.subscribers,
    "/audit": records.audit,
    "/trace": trace.show,
    "/trace/events": trace.events,
}
"""The pages that only read, by path."""
CHANGING_PAGES: dict[str, Page] = {
    "/ues/delete": ues.delete,
    "/calls/end": calls.end,
    "/pfds/delete": pfds.delete,
    "/transfers/degrade": transfer_changes.degrade,
    "/transfers/restore": transfer_changes.restore,
    "/transfers/delete": transfer_changes.delete,
    "/pfds/upload": pfd_changes.upload,
    "/pfds/import": pfd_changes.import_list,
    "/pfds/edit": pfd_changes.edit,
    "/pfds/apply": pfd_changes.apply,
    "/subscribers/delete": records.unsubscribe,
}
"""The pages that also take a POST, which needs the admin role."""
_STATIC = {
    "/static/console.css": "text/css",
    "/static/history.css": "text/css",
    "/static/console.js": "text/javascript",
    "/static/icon.svg": "image/svg+xml",
}
_SIGN_IN_AND_OUT = ("/sign-in", "/sign-out")
_MOST_AT_ONCE = 32


def add_console(application: web.Application, services: Services) -> None:
    """Serves the console at every path that the application does not have otherwise."""
    for path in _STATIC:
        application.router.add_get(path, _static, allow_head=False, expect_handler=defer_continue)
    answer = _Console(services).answer
    application.router.add_route("*", r"/{path:[\s\S]*}", answer, expect_handler=defer_continue)


async def _static(incoming: web.Request) -> web.Response:
    body = (Path(__file__).parent / incoming.path[1:]).read_bytes()
    return web.Response(body=body, content_type=_STATIC[incoming.path], headers=SAFE_HEADERS)


class _Console:
    """Checks the sign-in of each request for a page, and shows a failure as a page too."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._in_progress = 0

    async def answer(self, incoming: web.Request) -> web.StreamResponse:
        path, request = incoming.path, PageRequest(self._services, incoming, {})
        known = path in SHOWING_PAGES or path in CHANGING_PAGES or path in _SIGN_IN_AND_OUT
        if not known and "text/html" not in incoming.headers.get("accept", ""):
            raise web.HTTPNotFound
        try:
            return await self._guarded(request)
        except UserError as error:
            problem = as_problem(error)
        except StoreError as error:
            problem = Problem(503, "", f"the store cannot be used, so peers get 503 too: {error}")
        except Problem as refusal:
            problem = refusal
        except Exception:
            log.exception("a page of the console failed")
            problem = Problem(500, "", "this page has failed, and the log says why")
        return request.page("problem", problem.status, problem=problem)

    async def _guarded(self, request: PageRequest) -> web.StreamResponse:
        incoming, path = request.incoming, request.incoming.path
        host, _ = incoming.config_dict[LISTENING_ON]
        tokens = tokens_in_force(incoming, self._services.settings.ops, host)
        request.query = query_dict(raw_target(incoming)[1])
        if path in _SIGN_IN_AND_OUT:
            return await sign_in.enter_or_leave(request, tokens, SHOWING_PAGES | CHANGING_PAGES)
        roles = cookies.sign_ins(incoming.cookies, tokens).values()
        request.role = "admin" if "admin" in roles or not tokens else next(iter(roles), None)
        if not request.role:
            return sign_in.ask(request)
        request.signed_in = bool(tokens)
        if not (page := SHOWING_PAGES.get(path) or CHANGING_PAGES.get(path)):
            raise Problem(404, "", "the console has no such page")
        if incoming.method not in READING and not (request.confirmed and path in CHANGING_PAGES):
            raise Problem(405, "", "this page does not take that method")
        check_change(incoming, request.role)
        if self._in_progress >= _MOST_AT_ONCE:
            raise busy("too many pages are being made; try again in a moment")
        self._in_progress += 1
        try:
            return await page(request)
        except OvertakenError:
            return request.redirect(path, **request.query | {"seen": "", "done": "overtaken"})
        finally:
            self._in_progress -= 1
