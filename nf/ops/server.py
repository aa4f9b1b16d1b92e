"""The ops port, served by aiohttp."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from aiohttp import web

from nf.http.dispatch import Dispatcher
from nf.http.settings import OverloadSettings, ServerSettings
from nf.ops.admin import check_admin
from nf.ops.protocol import OpsProtocol, from_aiohttp, read_body, to_aiohttp
from nf.ops.settings import OpsSettings
from nf.sbi.message import Origin, Response, authority_of
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.routing import Api

_OK = Response(200, b"ok\n", ((b"content-type", b"text/plain; charset=utf-8"),))
_METRICS_HEADERS = ((b"content-type", b"text/plain; version=0.0.4; charset=utf-8"),)


@contextlib.asynccontextmanager
async def serving_ops(
    listener: socket.socket,
    settings: OpsSettings,
    *,
    admin: Sequence[Api],
    why_unready: Callable[[], Awaitable[str]],
    scrape: Callable[[], Awaitable[bytes]],
) -> AsyncIterator[None]:
    host, port = listener.getsockname()[:2]
    origin = Origin("http", authority_of(host, port), "")
    limits = ServerSettings(idle_timeout=30)
    dispatcher = Dispatcher(admin, OverloadSettings(max_in_flight=64), limits.max_uri_bytes)

    async def answer(incoming: web.BaseRequest) -> Response:
        match incoming.path:
            case "/healthz" | "/readyz" | "/metrics" if incoming.method not in ("GET", "HEAD"):
                allow = ((b"allow", b"GET, HEAD"),)
                raise Problem(405, "METHOD_NOT_ALLOWED", "this resource allows GET", headers=allow)
            case "/healthz":
                return _OK
            case "/readyz":
                if reason := await why_unready():
                    raise Problem(503, "", reason, headers=RETRY_AFTER)
                return _OK
            case "/metrics":
                return Response(200, await scrape(), _METRICS_HEADERS)
            case path if not path.startswith("/admin/"):
                detail = "this port has /healthz, /readyz, /metrics and /admin/"
                raise Problem(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", detail)
        request = from_aiohttp(incoming, origin)
        check_admin(request, settings, host)
        request.body = await read_body(incoming, limits.max_body_bytes, limits.request_timeout)
        return await dispatcher.answer(request)

    async def handle(incoming: web.BaseRequest) -> web.StreamResponse:
        try:
            return to_aiohttp(await answer(incoming))
        except Problem as problem:
            return to_aiohttp(problem.response())

    protocols = web.Server(handle)
    server = await asyncio.get_running_loop().create_server(
        lambda: OpsProtocol(protocols, limits), sock=listener
    )
    try:
        yield
    finally:
        server.close()
        protocols.pre_shutdown()
        await protocols.shutdown(2)
