"""The HTTP/2 server: an asyncio protocol over libnghttp2.

The requests of one event-loop tick are all parsed before any is served, and responses are framed
together. A processor runs several short loops faster than one long one, since each fits its caches.
That saves about a tenth of a worker's time. Requests that are open at the same time may therefore
take effect in another order than they came in, but a deregistration never falls behind a later
registration. A connection is written to when its last open request is answered, or once a tick.
"""

import asyncio
import contextlib
from collections.abc import Callable
from time import monotonic

import msgspec
import ngh2

from nf.base.ports import Idleness
from nf.http import metrics
from nf.http.connection import Connection, ServerState
from nf.sbi.message import Origin, Request, Response, join_fields
from nf.sbi.problem import Problem, busy, too_large, too_slow
from nf.store.steps import Steps, advance

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

_STATUS = {status: (b":status", b"%d" % status) for status in range(200, 600)}
_WRITE_SIZE = 256 * 1024
_MAX_UNSENT = 64 << 20
# Unfinished request bodies on one connection, as a multiple of the largest body.
_MAX_UPLOADS = 8
_GOAWAY_PING = b"draining"
_GOAWAY_SECONDS = 2.0
_LINGER_SECONDS = 1.0
_FEW = 8
_WIDER = 16


class _Upload(msgspec.Struct, gc=False):
    """A request whose body is still arriving."""

    request: Request
    started: float
    body: bytearray | None = None
    """The body so far. A body that comes in one piece needs no such buffer."""


class Http2Connection(Connection):
    """An accepted HTTP/2 connection. It serves its streams concurrently."""

    protocol = "http2"

    def __init__(self, server: ServerState, origin: Origin) -> None:
        super().__init__(server)
        self._dispatcher = server.dispatcher
        self._origin = origin
        self._h2 = ngh2.Connection(ngh2.Role.SERVER)
        self._uploads: dict[int, _Upload] = {}
        self._uploaded = 0
        self._answered: list[tuple[int, Response]] = []
        self._start: Callable[[Steps[None]], None] = advance
        self._max_streams = self._settings.max_streams
        self._unanswered = 0
        """The requests that were open at the last check, less all answers since."""
        self._flush_due = False
        self._paused = False
        self._sent = monotonic()
        self._retiring: float | None = None
        self._last_goaway: float | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._h2.initiate_connection(
            {
                ngh2.Setting.MAX_CONCURRENT_STREAMS: self._max_streams,
                ngh2.Setting.INITIAL_WINDOW_SIZE: 256 * 1024,
            }
        )
        self._h2.set_local_window_size(1 << 20)

    def data_received(self, data: bytes) -> None:
        if self._closed:
            return
        try:
            self._h2.receive_data(data)
        except ngh2.NGH2Error:
            self._end("protocol")
            return
        self._active = monotonic()
        # This read counts as work, so that a refusal is not flushed in the middle of its events.
        self._working += 1
        self._handle_events()
        self._working -= 1
        if self._h2.want_write:
            self._flush()

    def pause_writing(self) -> None:
        self._paused = True
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._paused = False
        self._transport.resume_reading()
        self._flush_soon()

    def check_timeouts(self, now: float) -> None:
        if self._closed:
            if now - self._active > self._settings.request_timeout:
                self.abort()
            return
        timeout = self._settings.request_timeout
        for stream, upload in list(self._uploads.items()):
            if now - upload.started > timeout:
                self._refuse(stream, upload.request, too_slow(timeout))
        self._fit_streams()
        unsent = self._h2.queued_body_size()
        if not (unsent or self._paused):
            self._sent = now
        if now - self._sent > timeout or unsent > _MAX_UNSENT:
            self._end("slow")
        elif self._last_goaway is not None:
            # Lingering lets the peer read our last frames before a reset could discard them.
            done = not (self._working or self._uploads or unsent)
            if done and now - max(self._last_goaway, self._active) > _LINGER_SECONDS:
                self._close()
        elif self._retiring is not None:
            if now - self._retiring > _GOAWAY_SECONDS:
                self._send_last_goaway()
        elif not self._working and now - self._active > self._settings.idle_timeout:
            metrics.CONNECTIONS_ENDED.labels("idle").inc()
            self.retire()

    def retire(self) -> None:
        """Begins the graceful shutdown of RFC 9113 clause 6.8.

        A first GOAWAY warns the client. The final GOAWAY follows after a ping's round trip, which
        gives the requests already on their way the time to arrive.
        """
        if self._retiring is None and not self._closed:
            self._retiring = monotonic()
            self._h2.send_shutdown_notice()
            self._flush()
            if not self._closed:
                self._h2.ping(_GOAWAY_PING)
                self._flush()

    def idleness(self) -> Idleness | None:
        is_busy = self._uploads or self._answered or self._paused or self._h2.queued_body_size()
        return None if is_busy and not self._closed else super().idleness()

    def make_room(self) -> None:
        if not self._closed:
            with contextlib.suppress(ngh2.NGH2Error):
                self._h2.send_goaway()
            self._flush()
        super().make_room()

    def _fit_streams(self) -> None:
        """Allows more streams while many are taken by requests that wait for long.

        The client could otherwise send no discovery during a failover. In a storm, when requests
        wait for their turn, the limit stays: it is what slows the client down.
        """
        usual = limit = self._settings.max_streams
        if 2 * self._unanswered > usual and not self._dispatcher.waiting:
            limit *= _WIDER
        elif self._working or -2 * self._unanswered > usual:
            # A lower limit would refuse the streams beyond it that are already on their way.
            limit = self._max_streams
        self._unanswered = self._working
        if limit != self._max_streams:
            self._max_streams = limit
            with contextlib.suppress(ngh2.NGH2Error):
                self._h2.update_settings({ngh2.Setting.MAX_CONCURRENT_STREAMS: limit})
            self._flush_soon()

    def _handle_events(self) -> None:
        events, arrived = self._h2.events(), self._server.arrived
        # Under a light load, waiting for other requests would only add to the latency.
        is_light = len(events) + self._dispatcher.in_flight <= _FEW and not arrived.items
        self._start = advance if is_light else arrived.add
        for event in events:
            if type(event) is ngh2.StreamClosed:
                if self._uploads:
                    self._drop_upload(event.stream_id)
            elif type(event) is ngh2.RequestReceived:
                self._begin(event)
            elif type(event) is ngh2.DataReceived:
                self._receive(event.stream_id, event.data, event.end_stream)
            elif isinstance(event, ngh2.TrailersReceived):
                self._receive(event.stream_id, b"", True)
            elif isinstance(event, ngh2.PingAcknowledged) and self._retiring is not None:
                self._send_last_goaway()
            elif isinstance(event, ngh2.ConnectionClosed):
                if event.error_code:
                    metrics.CONNECTIONS_ENDED.labels("protocol").inc()
                self._loop.call_soon(self._close)

    def _begin(self, event: ngh2.RequestReceived) -> None:
        fields = event.headers
        headers = dict(fields)
        if len(headers) != len(fields):
            headers = join_fields(fields)
        path, _, query = headers.get(b":path", b"").partition(b"?")
        request = Request(headers[b":method"], path, query, headers, self._origin)
        if event.end_stream:
            self._dispatch(event.stream_id, request)
        elif int(headers.get(b"content-length", 0)) > self._settings.max_body_bytes:
            self._refuse(event.stream_id, request, too_large(self._settings.max_body_bytes))
        else:
            self._uploads[event.stream_id] = _Upload(request, self._active)

    def _receive(self, stream: int, data: bytes, last: bool) -> None:
        if not (upload := self._uploads.get(stream)):
            return
        limit = self._settings.max_body_bytes
        if last and upload.body is None and len(data) <= limit:
            del self._uploads[stream]
            upload.request.body = data
            self._dispatch(stream, upload.request)
            return
        upload.body = upload.body or bytearray()
        upload.body += data
        self._uploaded += len(data)
        if len(upload.body) > limit:
            self._refuse(stream, upload.request, too_large(limit))
        elif last:
            self._drop_upload(stream)
            upload.request.body = bytes(upload.body)
            self._dispatch(stream, upload.request)
        elif self._uploaded > _MAX_UPLOADS * limit:
            problem = busy("too many bodies are arriving on this connection")
            self._refuse(stream, upload.request, problem)

    def _drop_upload(self, stream: int) -> None:
        if upload := self._uploads.pop(stream, None):
            self._uploaded -= len(upload.body or b"")

    def _refuse(self, stream: int, request: Request, problem: Problem) -> None:
        """Answers before the request has ended; what still arrives of it is discarded."""
        self._drop_upload(stream)
        self._working += 1
        self._respond(stream, self._dispatcher.refuse(problem, request))

    def _dispatch(self, stream: int, request: Request) -> None:
        self._working += 1
        respond = self._respond_to_head if request.method == b"HEAD" else self._respond
        self._start(self._dispatcher.serve(request, respond, stream))

    def _respond_to_head(self, stream: int, response: Response) -> None:
        self._respond(stream, Response(response.status, b"", response.headers))

    def _respond(self, stream: int, response: Response) -> None:
        self._working -= 1
        if self._closed:
            return
        self._answered.append((stream, response))
        if not self._working:
            # The client can make its next requests while we answer the other connections.
            self._flush()
        elif not self._flush_due:
            self._flush_soon()

    def _frame_answered(self) -> None:
        answered, self._answered = self._answered, []
        if not answered:
            return
        self._has_asked = True
        self._unanswered -= len(answered)
        send_response, send_data = self._h2.send_response, self._h2.send_data
        for stream, response in answered:
            status = _STATUS[response.status]
            try:
                if body := response.body:
                    length = (b"content-length", b"%d" % len(body))
                    send_response(stream, (status, *response.headers, length))
                    send_data(stream, body, end_stream=True)
                else:
                    send_response(stream, (status, *response.headers), end_stream=True)
            except ngh2.NGH2Error:
                continue  # The client has reset the stream.

    def _send_last_goaway(self) -> None:
        if self._last_goaway is None:
            self._last_goaway = monotonic()
            with contextlib.suppress(ngh2.ConnectionStateError):
                self._h2.send_goaway()
            self._flush_soon()

    def _flush_soon(self) -> None:
        self._flush_due = True
        self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_due = False
        if self._closed or self._transport.is_closing():
            return
        self._frame_answered()
        try:
            while not self._paused and (data := self._h2.data_to_send(_WRITE_SIZE)):
                self._transport.write(data)
                # A ping's acknowledgement is no progress, or pings could put off the time-out.
                if len(data) > 64:
                    self._sent = monotonic()
                if len(data) < _WRITE_SIZE:
                    break
        except ngh2.NGH2Error:
            self._end("protocol")
            return
        self._handle_events()

    def _close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._active = monotonic()
        with contextlib.suppress(ngh2.NGH2Error, RuntimeError):
            self._frame_answered()
            self._transport.write(self._h2.data_to_send())
        if self._transport.can_write_eof() and not self._transport.is_closing():
            # Closing with unread input would reset the connection, and the peer could lose our
            # last responses. So it is told first, and has a moment to close its side.
            self._transport.write_eof()
            self._loop.call_later(_LINGER_SECONDS, self._transport.close)
        else:
            self._transport.close()
