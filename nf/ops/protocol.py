"""aiohttp's server for the ops port, with our limits, requests and responses."""

import asyncio

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from nf.http import metrics
from nf.http.http1 import CONTINUE, MAX_FIELD_BYTES, longest_line, unparsable
from nf.http.settings import ServerSettings
from nf.sbi.message import Origin, Request, Response, join_fields
from nf.sbi.problem import malformed, too_large, too_slow


class OpsProtocol(web.RequestHandler):
    def __init__(self, server: web.Server, settings: ServerSettings) -> None:
        self._max_uri_bytes = settings.max_uri_bytes
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=settings.idle_timeout,
            max_line_size=longest_line(settings.max_uri_bytes),
            max_field_size=MAX_FIELD_BYTES,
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
        problem = unparsable(exc, self._max_uri_bytes)
        metrics.UNROUTED[problem.status] += 1
        response = to_aiohttp(problem.response())
        response.force_close()
        return response


def from_aiohttp(incoming: web.BaseRequest, origin: Origin) -> Request:
    headers = join_fields([(name.lower(), value) for name, value in incoming.raw_headers])
    target = incoming.rel_url.raw_path_qs.encode(errors="surrogateescape")
    path, _, query = target.partition(b"?")
    return Request(incoming.method.encode(), path, query, headers, origin)


def to_aiohttp(response: Response) -> web.Response:
    headers = [(name.decode(), value.decode()) for name, value in response.headers]
    headers.append(("server", "nf-cluster"))
    return web.Response(status=response.status, body=response.body or None, headers=headers)


async def read_body(incoming: web.BaseRequest, limit: int, timeout: float) -> bytes:
    if (incoming.content_length or 0) > limit:
        raise too_large(limit)
    if incoming.headers.get("expect", "").lower() == "100-continue" and incoming.transport:
        incoming.transport.write(CONTINUE)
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
