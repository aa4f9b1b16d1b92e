"""One outbound HTTP/2 connection, over libnghttp2."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from typing import cast

import ngh2

from nf.sbi.message import Headers, Response

_IDLE_SECONDS = 120.0
_SETTINGS_FRAME = b"\x04"


class ClientError(Exception):
    """A request got no response. The message omits the URI, which may identify a subscriber."""


class NotProcessedError(ClientError):
    """The peer is known not to have acted on the request."""


@dataclass(slots=True)
class _Exchange:
    """A request under way, and what has arrived of its reply. `limit` bounds the body."""

    reply: asyncio.Future[Response]
    limit: int
    headers: Headers = ()
    body: bytearray = field(default_factory=bytearray)


class Http2Channel(asyncio.Protocol):
    """A connection that we have opened. It also finds out whether the peer speaks HTTP/2."""

    _transport: asyncio.Transport

    def __init__(self, address: str) -> None:
        self.address = address
        self._loop = asyncio.get_running_loop()
        self.speaks_http2: asyncio.Future[bool] = self._loop.create_future()
        self.open = True
        """True while the connection takes new requests."""
        self._h2 = ngh2.Connection(ngh2.Role.CLIENT)
        self._exchanges: dict[int, _Exchange] = {}
        self._max_streams = 100
        self._first_bytes = b""
        self._reads = 0
        self._flush_due = False
        self._paused = False

    @property
    def has_room(self) -> bool:
        return self.open and self.load < self._max_streams

    @property
    def load(self) -> int:
        return len(self._exchanges)

    @property
    def lacks_http2(self) -> bool:
        """True if the peer answered in another protocol, or closed before it sent anything."""
        return self.speaks_http2.done() and not self.speaks_http2.result()

    async def exchange(self, headers: Headers, body: bytes, limit: int) -> Response:
        """Sends a request and returns its reply, whose body may have up to `limit` bytes."""
        try:
            stream = self._h2.send_request(headers, end_stream=not body)
            if body:
                self._h2.send_data(stream, body, end_stream=True)
        except ngh2.NGH2Error:
            self.open = False
            raise NotProcessedError("the connection is closing") from None
        exchange = self._exchanges[stream] = _Exchange(self._loop.create_future(), limit)
        reads = self._reads
        self._flush_soon()
        try:
            return await exchange.reply
        except asyncio.CancelledError:
            # If no byte came during the whole wait, the connection may be half-open.
            self.open = self.open and self._reads != reads
            self._reset(stream)
            raise
        finally:
            del self._exchanges[stream]
            if not (self.open or self._exchanges):
                self.close()

    def close(self) -> None:
        self.open = False
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._idle_timer = self._loop.call_later(_IDLE_SECONDS, self._close_if_idle, 0)
        session = transport.get_extra_info("ssl_object")
        if session:
            self.speaks_http2.set_result(session.selected_alpn_protocol() == "h2")
        if not session or self.speaks_http2.result():
            self._h2.initiate_connection({ngh2.Setting.ENABLE_PUSH: 0})
            self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self.open = False
        self._idle_timer.cancel()
        if not self.speaks_http2.done():
            self.speaks_http2.set_result(False)
        for stream in self._exchanges:
            self._fail(stream, ClientError(f"the connection was closed: {exc or 'by the peer'}"))

    def data_received(self, data: bytes) -> None:
        self._reads += 1
        if not self.speaks_http2.done():
            # An HTTP/2 server begins with SETTINGS; the frame's type is its fourth byte.
            self._first_bytes += data[:4]
            if len(self._first_bytes) >= 4:
                self.speaks_http2.set_result(self._first_bytes[3:4] == _SETTINGS_FRAME)
        if self.lacks_http2:
            self.close()
            return
        try:
            self._h2.receive_data(data)
        except ngh2.NGH2Error:
            self.close()
            return
        self._flush()

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._flush_soon()

    def _close_if_idle(self, reads: int) -> None:
        if reads == self._reads and not self._exchanges:
            self.close()
        else:
            self._idle_timer = self._loop.call_later(
                _IDLE_SECONDS, self._close_if_idle, self._reads
            )

    def _flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_due = False
        try:
            while not (self._paused or self._transport.is_closing()):
                if not (data := self._h2.data_to_send(256 * 1024)):
                    break
                self._transport.write(data)
        except ngh2.NGH2Error:
            self.close()
        for event in self._h2.events():
            self._handle(event)

    def _handle(self, event: object) -> None:
        match event:
            case ngh2.ResponseReceived(stream, headers, last) if stream in self._exchanges:
                self._exchanges[stream].headers = headers
                self._receive(stream, b"", last)
            case ngh2.DataReceived(stream, data, last) if stream in self._exchanges:
                self._receive(stream, data, last)
            case ngh2.TrailersReceived(stream) if stream in self._exchanges:
                self._receive(stream, b"", True)
            case ngh2.StreamClosed(stream, code) if stream in self._exchanges:
                refused = code == ngh2.ErrorCode.REFUSED_STREAM
                kind = NotProcessedError if refused else ClientError
                self._fail(stream, kind(f"the stream was reset with code {code}"))
            case ngh2.SettingsReceived(settings):
                limit = settings.get(ngh2.Setting.MAX_CONCURRENT_STREAMS, self._max_streams)
                self._max_streams = max(1, limit)
            case ngh2.GoAwayReceived():
                self.open = False
                if not self._exchanges:
                    self.close()
            case ngh2.ConnectionClosed():
                self.close()

    def _receive(self, stream: int, data: bytes, last: bool) -> None:
        exchange = self._exchanges[stream]
        if exchange.reply.done():
            return
        exchange.body += data
        if len(exchange.body) > exchange.limit:
            self._fail(stream, ClientError(f"the reply is over {exchange.limit} bytes"))
            self._reset(stream)
        elif last:
            # nghttp2 has checked that :status is there, is three digits, and comes first.
            (_, status), *headers = exchange.headers
            exchange.reply.set_result(Response(int(status), bytes(exchange.body), tuple(headers)))

    def _reset(self, stream: int) -> None:
        with contextlib.suppress(ngh2.NGH2Error):
            self._h2.reset_stream(stream)
        self._flush_soon()

    def _fail(self, stream: int, error: ClientError) -> None:
        if not (reply := self._exchanges[stream].reply).done():
            reply.set_exception(error)
