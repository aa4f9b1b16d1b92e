"""The HTTP client: HTTP/2 on reused connections, and HTTP/1.1 for peers that speak only that."""

import asyncio
import contextlib
import functools
import socket
import ssl
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from ipaddress import ip_address
from time import monotonic

import aiohttp
from yarl import URL

from nf.base.tasks import overlook_failure
from nf.http.http2_client import ClientError, Http2Channel, NotProcessedError
from nf.sbi.message import Headers, Response

__all__ = [
    "AddressCheck",
    "Client",
    "ClientError",
    "Credentials",
    "NotConnectedError",
    "no_credentials",
    "parse_url",
]

AddressCheck = Callable[[str, str], None]
"""Given a host and an address it resolved to, raises ClientError to forbid connecting."""

Credentials = Callable[[str, str], Awaitable[Headers]]
"""Given a target NF type and a scope, the headers that say who calls. Raises ClientError."""

PREFACE_SECONDS = 1.0
"""How long a new connection waits for the server to show whether it speaks HTTP/2."""

_MAX_CHANNELS = 64
_MAX_PEERS = 4096
_CONNECT_SECONDS = 3.0
_HTTP1_MEMORY_SECONDS = 300.0


class NotConnectedError(ClientError):
    """The request was never sent, so the peer cannot have acted on it."""


async def no_credentials(nf_type: str, scope: str) -> Headers:
    return ()


@dataclass(slots=True)
class _Peer:
    """The connections to one scheme, host and port, and whether to use HTTP/1.1 there for now."""

    channels: list[Http2Channel] = field(default_factory=list)
    connecting: asyncio.Task[None] | None = None
    http1_address: str = ""
    http1_until: float = 0.0

    def fall_back(self, channel: Http2Channel) -> None:
        channel.close()
        self.http1_address = channel.address
        self.http1_until = monotonic() + _HTTP1_MEMORY_SECONDS


class Client:
    """Sends requests, and keeps each peer's connections for reuse. It follows no redirect.

    It resolves names itself, so that it connects only to addresses that passed `check_address`.
    """

    def __init__(
        self, tls: Callable[[], ssl.SSLContext], check_address: AddressCheck | None = None
    ) -> None:
        self._tls = tls
        self._check_address = check_address
        self._peers: dict[tuple[str, str, int], _Peer] = {}
        self._session: aiohttp.ClientSession | None = None
        # The loop's own resolver has few threads, and a dead name would hold up the others.
        self._resolver = ThreadPoolExecutor(256, "resolve")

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
        target = parse_url(url)
        try:
            async with asyncio.timeout(timeout):
                for _ in range(2):
                    # A request that the peer has not acted on is safe to repeat.
                    with contextlib.suppress(NotProcessedError):
                        return await self._send(method, target, headers, body, max_reply_bytes)
                return await self._send(method, target, headers, body, max_reply_bytes)
        except TimeoutError:
            raise ClientError(f"no reply within {timeout:g} s") from None

    async def close(self) -> None:
        for peer in self._peers.values():
            if peer.connecting:
                peer.connecting.cancel()
            for channel in peer.channels:
                channel.close()
        if self._session:
            await self._session.close()
        self._resolver.shutdown(wait=False, cancel_futures=True)

    async def _send(
        self, method: str, url: URL, headers: Headers, body: bytes, limit: int
    ) -> Response:
        peer = self._peer(url)
        while monotonic() >= peer.http1_until:
            peer.channels = [channel for channel in peer.channels if channel.open]
            channel = next((channel for channel in peer.channels if channel.has_room), None)
            if not channel and len(peer.channels) >= _MAX_CHANNELS:
                # nghttp2 queues what exceeds the peer's limit.
                channel = min(peer.channels, key=lambda channel: channel.load)
            if channel:
                fields = (
                    (b":method", method.encode()),
                    (b":scheme", url.scheme.encode()),
                    (b":authority", url.raw_authority.encode()),
                    (b":path", url.raw_path_qs.encode()),
                    *headers,
                    *([(b"content-length", b"%d" % len(body))] if body else []),
                )
                try:
                    return await channel.exchange(fields, body, limit)
                except ClientError:
                    if not channel.lacks_http2:
                        raise
                    peer.fall_back(channel)
                    continue
            if not peer.connecting or peer.connecting.done():
                peer.connecting = asyncio.create_task(self._connect(peer, url))
                peer.connecting.add_done_callback(overlook_failure)
            await asyncio.shield(peer.connecting)
        return await self._send_http1(peer, method, url, headers, body, limit)

    def _peer(self, url: URL) -> _Peer:
        key = (url.scheme, url.raw_host or "", url.port or 0)
        self._peers[key] = peer = self._peers.pop(key, None) or _Peer()
        if len(self._peers) > _MAX_PEERS:
            # The peer unused for longest is forgotten. Its connections close when they fall idle.
            del self._peers[next(iter(self._peers))]
        return peer

    async def _connect(self, peer: _Peer, url: URL) -> None:
        loop, host = asyncio.get_running_loop(), url.raw_host or ""
        tls = self._tls() if url.scheme == "https" else None
        reason = "the name has no address"
        addresses = await self.resolve(host)
        if self._check_address:
            for address in addresses:
                self._check_address(host, address)
        for address in addresses:
            try:
                async with asyncio.timeout(_CONNECT_SECONDS):
                    _, channel = await loop.create_connection(
                        functools.partial(Http2Channel, address),
                        address,
                        url.port or 0,
                        ssl=tls,
                        server_hostname=host if tls else None,
                    )
            except OSError as error:
                reason = str(error) or "timed out"
                continue
            # A server that stays silent may be waiting for a request; one that speaks only
            # HTTP/1.1 answers the preface with an error or hangs up.
            await asyncio.wait([channel.speaks_http2], timeout=PREFACE_SECONDS)
            if channel.lacks_http2:
                peer.fall_back(channel)
            elif channel.open:
                peer.channels.append(channel)
            else:
                raise NotProcessedError("the peer closed the new connection")
            return
        raise NotConnectedError(f"cannot connect: {reason}")

    async def resolve(self, host: str) -> list[str]:
        """The addresses of a host, which may itself be an address. Raises NotConnectedError."""
        with contextlib.suppress(ValueError):
            return [str(ip_address(host))]
        try:
            found = await asyncio.get_running_loop().run_in_executor(
                self._resolver, lambda: socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            )
        except (OSError, UnicodeError) as error:
            raise NotConnectedError(f"cannot resolve the host: {error}") from None
        return list(dict.fromkeys(str(entry[4][0]) for entry in found))

    async def _send_http1(
        self, peer: _Peer, method: str, url: URL, headers: Headers, body: bytes, limit: int
    ) -> Response:
        self._session = self._session or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("accept-encoding", "user-agent", "content-type"),
        )
        secure = url.scheme == "https"
        try:
            async with self._session.request(
                method,
                url.with_host(peer.http1_address),
                headers=[
                    ("host", url.raw_authority),
                    *((k.decode(), v.decode()) for k, v in headers),
                ],
                data=body or None,
                allow_redirects=False,
                ssl=self._tls() if secure else True,
                server_hostname=url.raw_host if secure else None,
            ) as reply:
                content = bytearray()
                async for chunk in reply.content.iter_any():
                    content += chunk
                    if len(content) > limit:
                        raise ClientError(f"the reply is over {limit} bytes")
                fields = tuple((name.lower(), value) for name, value in reply.raw_headers)
                return Response(reply.status, bytes(content), fields)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            peer.http1_until = 0
            raise ClientError(f"HTTP/1.1 request failed: {type(error).__name__}") from None
        except asyncio.CancelledError:
            peer.http1_until = 0
            raise


def parse_url(url: str) -> URL:
    """An absolute http or https URL, without its user and fragment. Raises ClientError."""
    try:
        parsed = URL(url, encoded=True) if url.isascii() else URL(url)
        if parsed.scheme in ("http", "https") and parsed.raw_host and parsed.port:
            return parsed.with_user(None).with_fragment(None)
    except ValueError:
        pass
    raise ClientError("the URI is not an absolute http or https URI")
