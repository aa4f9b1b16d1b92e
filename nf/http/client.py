"""The HTTP client: HTTP/2 on reused connections, and HTTP/1.1 for peers that speak only that."""

import asyncio
import functools
import math
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import cast

import aiohttp
import msgspec
from msgspec.structs import replace
from yarl import URL

from nf.base import clock
from nf.base.tasks import spawn
from nf.http.client_errors import (
    ClientError,
    NewConnectionError,
    NotConnectedError,
    NotProcessedError,
)
from nf.http.http2_client import Answered, Exchange, Http2Channel
from nf.http.origin import CONNECT_SECONDS, Origin
from nf.http.resending import first_answer
from nf.http.resolver import Resolver
from nf.http.urls import Endpoint, Url, parse_url
from nf.sbi.message import Headers, Response, authority_of

__all__ = [
    "AddressCheck",
    "Answered",
    "Client",
    "ClientError",
    "Credentials",
    "NewConnectionError",
    "NotConnectedError",
    "Outgoing",
    "no_credentials",
    "until",
]

AddressCheck = Callable[[str, str], None]
"""Given a host and an address it resolved to, raises ClientError to forbid connecting."""

Credentials = Callable[[str, str], Awaitable[Headers]]
"""Given a target NF type and a scope, the headers that say who calls. Raises ClientError."""

_MAX_ORIGINS = 4096
_MAX_HTTP1_REQUESTS = 512
_MAX_REPEATS = 2
_RESEND_SECONDS = 2.0
# A connection that proves nothing about the peer's process counts as opened this long ago.
_ASSUMED_AGE_SECONDS = 1.0


async def no_credentials(nf_type: str, scope: str) -> Headers:
    return ()


class Outgoing(msgspec.Struct, frozen=True):
    """A request, and the terms on which it is sent."""

    method: str
    url: Url
    headers: Headers = ()
    body: bytes = b""
    max_reply_bytes: int = 1 << 20
    deadline: float = math.inf
    """When it must have been answered, by `time.monotonic`. Else: TimeoutError."""
    connected_by: float = math.inf
    """The steady time by which its connection must have been opened. Else: NewConnectionError."""
    spare: Callable[[Answered], None] | None = None
    """If set, it may be sent again when its connection is half-open. This gets a second reply."""
    proxied: bool = False
    """True if `url` is a proxy's, so that the connection's age says nothing about the peer."""
    send_by: float = math.inf
    """The steady time by which it must have a connection to go over. Else: NewConnectionError."""


class Client:
    """Sends requests, and keeps each peer's connections for reuse. It follows no redirect.

    It resolves names itself, so that it connects only to addresses that passed `check_address`.
    """

    def __init__(
        self, tls: Callable[[], ssl.SSLContext], check_address: AddressCheck | None = None
    ) -> None:
        self._tls = tls
        self._check_address = check_address
        self._origins: dict[Endpoint, Origin] = {}
        self._session: aiohttp.ClientSession | None = None
        self._resolver = Resolver()
        self._copies: set[asyncio.Task[Answered]] = set()

    async def request(
        self,
        method: str,
        url: str,
        *,
        headers: Headers = (),
        body: bytes = b"",
        timeout: float | None = 5.0,
        max_reply_bytes: int = 1 << 20,
    ) -> Response:
        """Sends a request and returns the reply, or raises ClientError.

        Header names must be given in lower case, and those of the reply are in lower case too.
        """
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        request = Outgoing(method, parse_url(url), headers, body, max_reply_bytes, deadline)
        try:
            return (await self.exchange(request)).reply
        except TimeoutError:
            raise ClientError(f"no reply within {timeout:g} s") from None

    async def exchange(self, request: Outgoing) -> Answered:
        """Sends a request and waits for its reply. Raises ClientError or TimeoutError."""
        origin, repeats = self._origin(request.url), 0
        connected_by = math.inf if request.proxied else request.connected_by
        while True:
            try:
                if not (channel := origin.ready_channel(connected_by)):
                    async with until(request.deadline):
                        if not (channel := await origin.channel(connected_by)):
                            return await self._exchange_http1(origin, request)
                if answered := await self._exchange_http2(channel, request):
                    return answered
                origin.fall_back(channel)
            except NotProcessedError:
                # A request that the peer has not acted on is safe to repeat.
                if (repeats := repeats + 1) > _MAX_REPEATS:
                    raise

    async def probe(self, url: Url) -> float | None:
        """Proves a peer alive, and returns the steady time of its oldest live connection's opening.

        The result is None for an HTTP/1.1 peer. This has no time limit, and raises ClientError.
        """
        origin = self._origin(url)
        if channel := await origin.oldest_alive():
            return channel.opened_at
        if not origin.http1_proven:
            # A TCP proxy with nothing behind it hangs up too.
            origin.http1_until = 0
            raise NotConnectedError("the peer closed the new connection")
        try:
            _, writer = await asyncio.open_connection(origin.http1_address, url.endpoint.port)
        except OSError as error:
            origin.http1_until = 0
            raise NotConnectedError(f"cannot connect: {error}") from None
        writer.close()
        return None

    async def resolve(self, host: str) -> list[str]:
        """The addresses of a host, which may itself be an address. Raises NotConnectedError."""
        return await self._resolver.resolve(host)

    def keep_only(self, is_allowed: Callable[[str, str], bool]) -> None:
        """Gives up each connection whose host and address are no longer allowed."""
        for endpoint, origin in self._origins.items():
            origin.keep_only(functools.partial(is_allowed, endpoint.host))

    async def close(self) -> None:
        for origin in self._origins.values():
            origin.close()
        if self._session:
            await self._session.close()
        self._resolver.close()

    async def _exchange_http2(self, channel: Http2Channel, request: Outgoing) -> Answered | None:
        """The reply, or None if the connection shows that the peer lacks HTTP/2."""
        _check_not_late(request)
        if request.proxied:
            _check_assumed_age(request)
        limit, spare = request.max_reply_bytes, request.spare
        try:
            exchange = channel.send(
                _fields(request), request.body, limit, request.deadline, repeatable=bool(spare)
            )
            try:
                answered = await exchange.reply
            except asyncio.CancelledError:
                channel.abandon(exchange)
                raise
            if spare and not answered:
                async with until(request.deadline):
                    return await self._resend(request, channel, exchange, spare)
        except ClientError:
            if not channel.lacks_http2:
                raise
            return None
        return answered

    async def _exchange_http1(self, origin: Origin, request: Outgoing) -> Answered:
        _check_not_late(request)
        _check_assumed_age(request)
        if origin.http1_load >= _MAX_HTTP1_REQUESTS:
            # Each takes a file descriptor, and all peers share those.
            raise NotConnectedError(f"the peer has {origin.http1_load} requests unanswered")
        origin.http1_load += 1
        try:
            sent_at = clock.time()
            return Answered(await self._send_http1(origin, request), sent_at)
        finally:
            origin.http1_load -= 1

    async def _resend(
        self,
        request: Outgoing,
        channel: Http2Channel,
        exchange: Exchange,
        spare: Callable[[Answered], None],
    ) -> Answered:
        """Sends a request again, if it may be, because its connection seems to be dead."""
        reply = cast(asyncio.Future[Answered], exchange.reply)
        reply.add_done_callback(lambda _: channel.abandon(exchange))
        if reply.done():
            return reply.result()
        if request.connected_by < math.inf:
            reply.cancel()
            raise NewConnectionError("the connection has gone silent, and a new one works")
        if clock.time() - exchange.sent_at > _RESEND_SECONDS:
            return await reply
        copy = spawn(self.exchange(replace(request, spare=None, deadline=math.inf)), self._copies)
        return await first_answer(reply, copy, spare)

    def _origin(self, url: Url) -> Origin:
        key = url.endpoint
        origin = self._origins.pop(key, None) or Origin(functools.partial(self._connect, *key))
        self._origins[key] = origin
        if len(self._origins) > _MAX_ORIGINS:
            # The one unused for longest is forgotten. Its connections close when they fall idle.
            del self._origins[next(iter(self._origins))]
        return origin

    async def _connect(
        self, scheme: str, host: str, port: int, changed: Callable[[], None]
    ) -> Http2Channel:
        tls = self._tls() if scheme == "https" else None
        reason = "the name has no address"
        addresses = await self.resolve(host)
        if self._check_address:
            for address in addresses:
                self._check_address(host, address)
        for address in addresses:
            try:
                async with asyncio.timeout(CONNECT_SECONDS):
                    _, channel = await asyncio.get_running_loop().create_connection(
                        functools.partial(Http2Channel, address, changed),
                        address,
                        port,
                        ssl=tls,
                        server_hostname=host if tls else None,
                    )
            except OSError as error:
                reason = str(error) or "timed out"
            else:
                return channel
        raise NotConnectedError(f"cannot connect: {reason}")

    async def _send_http1(self, origin: Origin, request: Outgoing) -> Response:
        url, limit = request.url, request.max_reply_bytes
        scheme, host, port = url.endpoint
        self._session = self._session or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("accept-encoding", "user-agent", "content-type"),
        )
        secure, address = scheme == "https", authority_of(origin.http1_address, port)
        try:
            async with self._session.request(
                request.method,
                URL(f"{scheme}://{address}{url.path}", encoded=True),
                headers=[
                    ("host", url.authority),
                    *((k.decode(), v.decode()) for k, v in request.headers),
                ],
                data=request.body or None,
                allow_redirects=False,
                ssl=self._tls() if secure else True,
                server_hostname=host if secure else None,
            ) as reply:
                origin.http1_proven = True
                content = bytearray()
                async for chunk in reply.content.iter_any():
                    content += chunk
                    if len(content) > limit:
                        raise ClientError(f"the reply is over {limit} bytes")
                fields = tuple((name.lower(), value) for name, value in reply.raw_headers)
                return Response(reply.status, bytes(content), fields)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            origin.http1_until = 0
            raise ClientError(f"HTTP/1.1 request failed: {type(error).__name__}") from None
        except asyncio.CancelledError:
            origin.http1_until = 0
            raise


def until(deadline: float) -> asyncio.Timeout:
    """Limits a block to a deadline by `time.monotonic`."""
    return asyncio.timeout(deadline - time.monotonic())


def _fields(request: Outgoing) -> Headers:
    url, body = request.url, request.body
    fields = (
        (b":method", request.method.encode()),
        (b":scheme", url.endpoint.scheme.encode()),
        (b":authority", url.authority.encode()),
        (b":path", url.path.encode()),
        *request.headers,
    )
    return (*fields, (b"content-length", b"%d" % len(body))) if body else fields


def _check_not_late(request: Outgoing) -> None:
    if clock.time() > request.send_by:
        raise NewConnectionError("connecting took so long that the peer may have restarted")


def _check_assumed_age(request: Outgoing) -> None:
    if request.connected_by < clock.time() - _ASSUMED_AGE_SECONDS:
        raise NewConnectionError("the connection cannot show that the peer is still the same")
