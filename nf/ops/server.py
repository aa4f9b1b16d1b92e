"""The ops port: an aiohttp application with the probes and the metrics.

`nf serve` adds the admin API and the console to it.
"""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, cast

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.log import server_logger
from aiohttp.typedefs import Handler

from nf.base.ports import Port
from nf.http import metrics
from nf.http.http1 import MAX_FIELD_BYTES, longest_line, unparsable
from nf.ops.connection import Connection, note_use
from nf.ops.requests import LIMITS, LISTENING_ON, defer_continue, error_response
from nf.sbi.problem import RETRY_AFTER, Problem

_SERVER = "nf-cluster"
_METRICS_HEADERS = {"content-type": "text/plain; version=0.0.4; charset=utf-8"}
_LINGER_SECONDS = _SHUTDOWN_SECONDS = 2.0


def ops_application(
    why_unready: Callable[[], Awaitable[str]], scrape: Callable[[], Awaitable[bytes]]
) -> web.Application:
    """Builds the application that serves `/healthz`, `/readyz` and `/metrics`.

    `why_unready` returns why the replica is not ready, or "". `scrape` returns the metrics page.
    """

    async def probe(request: web.Request) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            allow = ((b"allow", b"GET, HEAD"),)
            raise Problem(405, "METHOD_NOT_ALLOWED", "this resource allows GET", headers=allow)
        if request.path == "/metrics":
            return web.Response(body=await scrape(), headers=_METRICS_HEADERS)
        if request.path == "/readyz" and (reason := await why_unready()):
            raise Problem(503, "", reason, headers=RETRY_AFTER)
        return web.Response(text="ok\n")

    application = web.Application(middlewares=[note_use, _answer_problems])
    application.on_response_prepare.append(_name_server)
    for path in ("/healthz", "/readyz", "/metrics"):
        application.router.add_route("*", path, probe, expect_handler=defer_continue)
    return application


@contextlib.asynccontextmanager
async def serving_ops(listener: socket.socket, application: web.Application) -> AsyncIterator[None]:
    """Serves the application on this socket until the block ends."""
    application[LISTENING_ON] = listener.getsockname()[:2]
    runner = web.AppRunner(
        application,
        logger=_ParserErrors(server_logger),
        access_log=None,
        keepalive_timeout=LIMITS.idle_timeout,
        max_line_size=longest_line(LIMITS.max_uri_bytes),
        max_field_size=MAX_FIELD_BYTES,
        lingering_time=_LINGER_SECONDS,
        shutdown_timeout=_SHUTDOWN_SECONDS,
        auto_decompress=False,
    )
    await runner.setup()
    server = cast(web.Server, runner.server)
    port = Port("ops", listener, lambda: Connection(server()), LIMITS.max_connections)
    try:
        yield
    finally:
        port.close()
        await runner.cleanup()


@web.middleware
async def _answer_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPNotFound:
        detail = (
            "this port has /healthz, /readyz, /metrics, and in nf serve /admin/ and the console"
        )
        return error_response(Problem(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", detail).response())
    except Problem as problem:
        return error_response(problem.response())


async def _name_server(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["server"] = _SERVER


class _ParserErrors(logging.LoggerAdapter[logging.Logger]):
    """A logger for aiohttp that replaces its answer to a request that its parser rejects.

    No middleware sees such a request, so the logger is the only hook. aiohttp would log the error
    and answer with it, and the error quotes the request, including any token. Raising our own
    answer from the logger prevents both.
    """

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        error = options.get("exc_info")
        if not (isinstance(error, HttpProcessingError) and "handling request" in str(msg)):
            return super().log(level, msg, *args, **options)
        problem = unparsable(error, LIMITS.max_uri_bytes)
        metrics.UNROUTED[problem.status] += 1
        answer = web.HTTPBadRequest(text=problem.response().body.decode())
        answer.set_status(problem.status)
        answer.headers.update({"content-type": "application/problem+json", "server": _SERVER})
        answer.force_close()
        raise answer from None
