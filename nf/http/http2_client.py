"""One outbound HTTP/2 connection, over libnghttp2."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import cast

import msgspec
import ngh2

from nf.base import clock
from nf.http.client_errors import ClientError, NotProcessedError
from nf.http.liveness import Liveness
from nf.sbi.message import Headers, Response

_IDLE_SECONDS = 120.0
_DEADLINE_STEP_SECONDS = 0.01
_SETTINGS_FRAME = b"\x04"


class Answered(msgspec.Struct, frozen=True, gc=False):
    """A reply, and the steady time at which its request was handed to an open connection."""

    reply: Response
    sent_at: float


class Exchange(msgspec.Struct):
    """A request under way, and what has arrived of its reply. `limit` bounds the body.

    `reply` fails with TimeoutError at the `deadline`, which is by `time.monotonic`. A sender that
    stops waiting must call `Http2Channel.abandon`.
    """

    stream: int
    reply: asyncio.Future[Answered | None]
    limit: int
    sent_at: float
    deadline: float
    repeatable: bool
    """If the connection seems dead, `reply` gives None, and is replaced by one with no deadline."""
    headers: Headers = ()
    body: bytearray = msgspec.field(default_factory=bytearray)


class Http2Channel(asyncio.Protocol):
    """A connection that we have opened. It also finds out whether the peer speaks HTTP/2."""

    _transport: asyncio.Transport

    def __init__(self, address: str, changed: Callable[[], None]) -> None:
        """`changed` is called when the connection answers a PING, becomes suspect or closes."""
        self.address = address
        self.opened_at = 0.0
        """The steady time at which the connection was opened."""
        self._loop = asyncio.get_running_loop()
        self.speaks_http2: asyncio.Future[bool] = self._loop.create_future()
        self.first_heard: asyncio.Future[None] = self._loop.create_future()
        """Ends when the peer has sent its first bytes, or the connection is lost."""
        self.liveness = Liveness(self, self._liveness_changed)
        self.hung_up = False
        """True if the connection was lost before the peer had shown which protocol it speaks."""
        self.stranded = False
        """True if the connection is taken for dead, and its requests have been told so."""
        self.closed = False
        self._changed = changed
        self.open = True
        """True until either side has begun to close the connection."""
        self._h2 = ngh2.Connection(ngh2.Role.CLIENT)
        self._exchanges: dict[int, Exchange] = {}
        self._deadline_timer: asyncio.TimerHandle | None = None
        self._next_deadline = math.inf
        self._max_streams = 100
        self._first_bytes = b""
        self._reads = 0
        self._flush_due = False
        self._paused = False

    @property
    def usable(self) -> bool:
        """True while the connection takes new requests."""
        return self.open and not self.liveness.suspect

    @property
    def has_room(self) -> bool:
        return self.open and len(self._exchanges) < self._max_streams

    @property
    def load(self) -> int:
        return len(self._exchanges)

    @property
    def lacks_http2(self) -> bool:
        """True if the peer answered in another protocol, or closed before it sent anything."""
        return self.speaks_http2.done() and not self.speaks_http2.result()

    def send(
        self, headers: Headers, body: bytes, limit: int, deadline: float, *, repeatable: bool
    ) -> Exchange:
        """Sends a request. `Exchange` explains the terms."""
        try:
            stream = self._h2.send_request(headers, end_stream=not body)
            if body:
                self._h2.send_data(stream, body, end_stream=True)
        except ngh2.NGH2Error:
            self.open = False
            raise NotProcessedError("the connection is closing") from None
        sent_at = max(clock.time(), self.opened_at)
        reply = self._loop.create_future()
        exchange = Exchange(stream, reply, limit, sent_at, deadline, repeatable)
        self._exchanges[stream] = exchange
        if deadline < self._next_deadline:
            self._watch_deadline(deadline)
        self.liveness.sent()
        self._flush_soon()
        return exchange

    def abandon(self, exchange: Exchange) -> None:
        """Resets a request's stream, unless it has ended."""
        if exchange.stream in self._exchanges:
            self._reset(exchange.stream)
            self._end(exchange.stream)

    def send_ping(self) -> None:
        with contextlib.suppress(ngh2.NGH2Error):
            self._h2.ping(bytes(8))
        self._flush_soon()

    def strand_requests(self) -> None:
        """Tells the requests that may be repeated that no reply is likely to come here."""
        self.stranded = True
        for exchange in self._exchanges.values():
            if exchange.repeatable and not exchange.reply.done():
                exchange.reply.set_result(None)
                exchange.reply = self._loop.create_future()
                exchange.repeatable, exchange.deadline = False, math.inf

    def close(self) -> None:
        self.open = False
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.opened_at = clock.time()
        self._transport = cast(asyncio.Transport, transport)
        self._idle_timer = self._loop.call_later(_IDLE_SECONDS, self._close_if_idle, 0)
        session = transport.get_extra_info("ssl_object")
        if session:
            self.speaks_http2.set_result(session.selected_alpn_protocol() == "h2")
        if not session or self.speaks_http2.result():
            self._h2.initiate_connection({ngh2.Setting.ENABLE_PUSH: 0})
            self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self.open, self.closed = False, True
        self._idle_timer.cancel()
        if self._deadline_timer:
            self._deadline_timer.cancel()
        self.liveness.stop()
        if not self.speaks_http2.done():
            self.hung_up = True
            self.speaks_http2.set_result(False)
        if not self.first_heard.done():
            self.first_heard.set_result(None)
        for stream in list(self._exchanges):
            self._fail(stream, ClientError(f"the connection was closed: {exc or 'by the peer'}"))
        self._changed()

    def data_received(self, data: bytes) -> None:
        self._reads += 1
        self.stranded = False
        self.liveness.heard()
        if not self.speaks_http2.done():
            # An HTTP/2 server begins with SETTINGS; the frame's type is its fourth byte.
            self._first_bytes += data[:4]
            if len(self._first_bytes) >= 4:
                self.speaks_http2.set_result(self._first_bytes[3:4] == _SETTINGS_FRAME)
        if not self.first_heard.done() and self.speaks_http2.done():
            self.first_heard.set_result(None)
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

    def _end(self, stream: int) -> Exchange:
        exchange = self._exchanges.pop(stream)
        if not self._exchanges:
            self._close_if_useless()
        return exchange

    def _watch_deadline(self, deadline: float) -> None:
        """Sets the one timer that serves the deadlines of all requests."""
        if self._deadline_timer:
            self._deadline_timer.cancel()
        seconds = max(_DEADLINE_STEP_SECONDS, deadline - time.monotonic())
        self._deadline_timer = self._loop.call_later(seconds, self._fail_overdue)
        self._next_deadline = deadline

    def _fail_overdue(self) -> None:
        now, self._next_deadline = time.monotonic(), math.inf
        for stream in [n for n, each in self._exchanges.items() if each.deadline <= now]:
            self._reset(stream)
            self._fail(stream, TimeoutError())
        if self._exchanges:
            self._watch_deadline(min(each.deadline for each in self._exchanges.values()))

    def _liveness_changed(self) -> None:
        self._close_if_useless()
        self._changed()

    def _close_if_useless(self) -> None:
        """Closes a connection without requests that is closing, or that has never answered."""
        never_answered = self.liveness.suspect and not self.liveness.heard_at
        if not (self._exchanges or self.closed) and (never_answered or not self.open):
            self.close()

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
            case ngh2.StreamClosed():
                if event.stream_id in self._exchanges:
                    refused = event.error_code == ngh2.ErrorCode.REFUSED_STREAM
                    kind = NotProcessedError if refused else ClientError
                    reason = f"the stream was reset with code {event.error_code}"
                    self._fail(event.stream_id, kind(reason))
            case ngh2.ResponseReceived():
                if exchange := self._exchanges.get(event.stream_id):
                    exchange.headers = event.headers
                    if event.end_stream:
                        self._complete(exchange)
            case ngh2.DataReceived():
                if exchange := self._exchanges.get(event.stream_id):
                    self._receive(exchange, event.data, event.end_stream)
            case ngh2.TrailersReceived(stream) if stream in self._exchanges:
                self._complete(self._exchanges[stream])
            case ngh2.SettingsReceived(settings):
                limit = settings.get(ngh2.Setting.MAX_CONCURRENT_STREAMS, self._max_streams)
                self._max_streams = max(1, limit)
            case ngh2.GoAwayReceived():
                self.open = False
                self._close_if_useless()
                self._changed()
            case ngh2.ConnectionClosed():
                self.close()

    def _receive(self, exchange: Exchange, data: bytes, last: bool) -> None:
        exchange.body += data
        if len(exchange.body) > exchange.limit:
            self._reset(exchange.stream)
            self._fail(exchange.stream, ClientError(f"the reply is over {exchange.limit} bytes"))
        elif last:
            self._complete(exchange)

    def _complete(self, exchange: Exchange) -> None:
        if not self._end(exchange.stream).reply.done():
            # nghttp2 has checked that :status is there, is three digits, and comes first.
            status, headers = int(exchange.headers[0][1]), exchange.headers[1:]
            reply = Response(status, bytes(exchange.body), headers)
            exchange.reply.set_result(Answered(reply, exchange.sent_at))

    def _reset(self, stream: int) -> None:
        with contextlib.suppress(ngh2.NGH2Error):
            self._h2.reset_stream(stream)
        self._flush_soon()

    def _fail(self, stream: int, error: ClientError | TimeoutError) -> None:
        if not (reply := self._end(stream).reply).done():
            reply.set_exception(error)
