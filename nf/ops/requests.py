"""Reading aiohttp's requests within our limits, and making its responses, on the ops port."""

import asyncio
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from nf.http.http1 import CONTINUE
from nf.http.settings import ServerSettings
from nf.sbi.message import Response, authority_of, caller_of, join_fields, root_of
from nf.sbi.problem import malformed, too_large, too_slow

LIMITS = ServerSettings(idle_timeout=30, max_connections=1024)
"""Otherwise the ops port has the default limits of the service port, whatever the settings say."""
MAX_UPLOAD_BYTES = 16 << 20
UPLOAD_SECONDS = 60

LISTENING_ON = web.AppKey("listening_on", tuple[str, int])
"""The address and the port that the ops port is bound to."""


def header_fields(request: web.Request) -> dict[bytes, bytes]:
    """The header fields as on the service port: names in lower case, repeated fields joined."""
    return join_fields((name.lower(), value) for name, value in request.raw_headers)


def raw_target(request: web.Request) -> tuple[bytes, bytes]:
    """The path and the query, still percent-encoded. aiohttp's decoding would hide a bad escape."""
    path, _, query = request.rel_url.raw_path_qs.encode(errors="surrogateescape").partition(b"?")
    return path, query


def peer_of(request: web.Request) -> str:
    return (request.remote or "").removeprefix("::ffff:")


def who(request: web.Request, has_token: bool) -> str:
    """Names a request's sender for the audit record, by address, since a token names nobody."""
    caller = caller_of(peer_of(request), header_fields(request))
    return f"{'admin token' if has_token else 'local user'} at {caller}"


async def defer_continue(request: web.Request) -> None:
    """An `expect_handler` that does nothing, so that aiohttp sends no `100 Continue`.

    `read_body` sends it instead, once access has been checked.
    """


async def read_body(request: web.Request, limit: int, timeout: float) -> bytes:
    """Reads a body of at most `limit` bytes within `timeout` seconds, or raises a Problem."""
    if (request.content_length or 0) > limit:
        raise too_large(limit)
    if request.headers.get("expect", "").lower() == "100-continue" and request.transport:
        request.transport.write(CONTINUE)
    body = bytearray()
    try:
        async with asyncio.timeout(timeout):
            while chunk := await request.content.readany():
                body += chunk
                if len(body) > limit:
                    raise too_large(limit)
    except TimeoutError:
        raise too_slow(timeout) from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
        raise malformed("the body is cut short or wrongly framed") from None
    return bytes(body)


def json_response(value: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value)
    return web.Response(status=status, body=body, content_type="application/json")


def created(request: web.Request, path: str, resource: Any) -> web.Response:
    """The 201 for a new resource at this path, with an absolute Location."""
    host, own = header_fields(request).get(b"host", b""), request.config_dict[LISTENING_ON]
    response = json_response(resource, 201)
    response.headers["location"] = root_of("http", host, authority_of(*own)) + path
    return response


def error_response(error: Response) -> web.Response:
    """Converts an error response from the service port's `Response` type to aiohttp's."""
    headers = [(name.decode(), value.decode()) for name, value in error.headers]
    return web.Response(status=error.status, body=error.body, headers=headers)
