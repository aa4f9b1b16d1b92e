"""The HTTP/1.1 server: aiohttp's protocol in front of the same dispatcher."""

import asyncio
from time import monotonic
from typing import cast

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong

from nf.http import metrics
from nf.http.connection import Site
from nf.http.dispatch import Held
from nf.http.overload import hold_seconds
from nf.http.router import Endpoint
from nf.http.settings import ServerSettings
from nf.sbi.message import Origin, Request, Response, join_fields
from nf.sbi.problem import Problem, malformed, too_large, too_long, too_slow

_MAX_FIELD_BYTES = 16384
# A retiring connection waits this long for a request that may be on its way.
_LINGER_SECONDS = 1.0


class Http1Protocol(web.RequestHandler):
    """aiohttp's protocol with our limits, and our answers to what it cannot parse."""

    def __init__(self, server: web.Server, settings: ServerSettings) -> None:
        self._max_uri_bytes = settings.max_uri_bytes
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=settings.idle_timeout,
            # Longer than a field, which is how `handle_error` tells the two limits apart.
            max_line_size=settings.max_uri_bytes + _MAX_FIELD_BYTES,
            max_field_size=_MAX_FIELD_BYTES,
            lingering_time=2.0,
            auto_decompress=False,
        )

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """What the parser rejects. Its own message would quote the request into the log."""
        if status >= 500:
            return super().handle_error(request, status, exc, message)
        if not isinstance(exc, LineTooLong):
            problem = malformed("this is not a valid HTTP request")
        elif int(exc.args[1]) == _MAX_FIELD_BYTES:
            detail = f"a header field is over the limit of {_MAX_FIELD_BYTES} bytes"
            problem = Problem(431, "INVALID_MSG_FORMAT", detail)
        else:
            problem = too_long(self._max_uri_bytes)
        return to_aiohttp(self._refusal(problem), close=True)

    def _refusal(self, problem: Problem) -> Response:
        metrics.UNROUTED[problem.status] += 1
        return problem.response()


class Http1Connection(Http1Protocol):
    def __init__(self, site: Site, origin: Origin) -> None:
        self._site = site
        self._origin = origin
        self._working = False
        self._arriving: float | None = None
        self._blocked: float | None = None
        self._retiring: float | None = None
        super().__init__(web.Server(self._handle), site.settings)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._socket = cast(asyncio.Transport, transport)
        metrics.CONNECTIONS.labels("http1").inc()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._site.connections.pop(self, None)
        metrics.CONNECTIONS.labels("http1").dec()

    def data_received(self, data: bytes) -> None:
        if data and self._arriving is None and not self._working:
            self._arriving = monotonic()
        super().data_received(data)

    def inspect(self, now: float) -> None:
        if not self.writing_paused:
            self._blocked = None
        elif self._blocked is None:
            self._blocked = now
        waiting = self._blocked or self._arriving
        busy = self._working or waiting
        if waiting and now - waiting > self._site.settings.request_timeout:
            metrics.CONNECTIONS_ENDED.labels("slow").inc()
            self.abort()
        elif self._retiring and now - self._retiring > _LINGER_SECONDS and not busy:
            self.force_close()

    def retire(self) -> None:
        self._retiring = self._retiring or monotonic()

    def abort(self) -> None:
        self._socket.abort()

    def _refusal(self, problem: Problem) -> Response:
        return self._site.dispatcher.refuse(problem, None)

    async def _handle(self, incoming: web.BaseRequest) -> web.StreamResponse:
        request, dispatcher = from_aiohttp(incoming, self._origin), self._site.dispatcher
        self._working, self._arriving = True, None
        try:
            if incoming.body_exists:
                settings = self._site.settings
                request.body = await read_body(
                    incoming, settings.max_body_bytes, settings.request_timeout
                )
            response = dispatcher.admit(request)
            if isinstance(response, Endpoint):
                response = await dispatcher.serve(response, request)
            elif isinstance(response, Held):
                await asyncio.sleep(hold_seconds())
        except Problem as problem:
            return to_aiohttp(dispatcher.refuse(problem, request), close=True)
        finally:
            self._working = False
        return to_aiohttp(response, close=self._retiring is not None)


def from_aiohttp(incoming: web.BaseRequest, origin: Origin) -> Request:
    headers = join_fields(tuple([(name.lower(), value) for name, value in incoming.raw_headers]))
    target = incoming.raw_path
    if not target.startswith("/"):
        target = incoming.rel_url.raw_path_qs
    encoded = target.encode(errors="surrogateescape")
    return Request(incoming.method.encode(), encoded, headers, origin)


def to_aiohttp(response: Response, *, close: bool = False) -> web.Response:
    headers = [(name.decode(), value.decode()) for name, value in response.headers]
    if response.status < 400 or not response.header(b"server"):
        headers.append(("server", "nf-cluster"))
    outgoing = web.Response(status=response.status, body=response.body or None, headers=headers)
    if close:
        outgoing.force_close()
    return outgoing


async def read_body(incoming: web.BaseRequest, limit: int, timeout: float) -> bytes:
    if (incoming.content_length or 0) > limit:
        raise too_large(limit)
    if incoming.headers.get("expect", "").lower() == "100-continue" and incoming.transport:
        incoming.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = bytearray()
    try:
        async with asyncio.timeout(timeout):
            while chunk := await incoming.content.readany():
                body += chunk
                if len(body) > limit:
                    raise too_large(limit)
    except TimeoutError:
        raise too_slow(timeout) from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
        raise malformed("the body is cut short or wrongly framed") from None
    return bytes(body)
