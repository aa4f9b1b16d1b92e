"""The ops port, served by aiohttp."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple

from aiohttp import web

from nf.http.dispatch import Dispatcher
from nf.http.settings import OverloadSettings, ServerSettings
from nf.ops.access import check_admin
from nf.ops.operations import MAX_UPLOAD_BYTES, UPLOAD_SECONDS
from nf.ops.protocol import OpsProtocol, from_aiohttp, read_body, to_aiohttp
from nf.ops.settings import OpsSettings
from nf.sbi.message import Origin, Request, Response, authority_of
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.routing import Api

_OK = Response(200, b"ok\n", ((b"content-type", b"text/plain; charset=utf-8"),))
_METRICS_HEADERS = ((b"content-type", b"text/plain; version=0.0.4; charset=utf-8"),)
_OPEN = ("/healthz", "/readyz", "/metrics")


class Doors(NamedTuple):
    """What the port offers an operator."""

    admin: Sequence[Api] = ()
    uploads: Sequence[str] = ()
    """The paths of the admin API whose body is a file."""
    console: Callable[[web.BaseRequest, Request, str], Awaitable[web.StreamResponse]] | None = None
    """Gets every other request, in both forms, and the address that the port listens on."""


@contextlib.asynccontextmanager
async def serving_ops(
    listener: socket.socket,
    settings: OpsSettings,
    *,
    doors: Doors,
    why_unready: Callable[[], Awaitable[str]],
    scrape: Callable[[], Awaitable[bytes]],
) -> AsyncIterator[None]:
    host, port = listener.getsockname()[:2]
    limits = ServerSettings(idle_timeout=30)
    dispatcher = Dispatcher(doors.admin, OverloadSettings(max_in_flight=64), limits.max_uri_bytes)

    async def probe(incoming: web.BaseRequest) -> Response:
        if incoming.method not in ("GET", "HEAD"):
            allow = ((b"allow", b"GET, HEAD"),)
            raise Problem(405, "METHOD_NOT_ALLOWED", "this resource allows GET", headers=allow)
        if incoming.path == "/metrics":
            return Response(200, await scrape(), _METRICS_HEADERS)
        if incoming.path == "/readyz" and (reason := await why_unready()):
            raise Problem(503, "", reason, headers=RETRY_AFTER)
        return _OK

    async def administer(incoming: web.BaseRequest, request: Request) -> Response:
        check_admin(request, settings, host)
        if incoming.path in doors.uploads:
            request.body = await read_body(incoming, MAX_UPLOAD_BYTES, UPLOAD_SECONDS)
        else:
            request.body = await read_body(incoming, limits.max_body_bytes, limits.request_timeout)
        return await dispatcher.answer(request)

    async def handle(incoming: web.BaseRequest) -> web.StreamResponse:
        peer = (incoming.remote or "").removeprefix("::ffff:")
        try:
            if incoming.path in _OPEN:
                return to_aiohttp(await probe(incoming))
            request = from_aiohttp(incoming, Origin("http", authority_of(host, port), "", peer))
            if incoming.path.startswith("/admin/"):
                return to_aiohttp(await administer(incoming, request))
            if doors.console:
                return await doors.console(incoming, request, host)
            raise unknown_path()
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


def unknown_path() -> Problem:
    detail = "this port has /healthz, /readyz, /metrics, and in nf serve /admin/ and the console"
    return Problem(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", detail)
