"""The HTTP/1.1 server: an asyncio protocol over aiohttp's parser."""

import functools
from collections import deque
from email.utils import formatdate
from http import HTTPStatus
from time import monotonic, time

from aiohttp import StreamReader
from aiohttp.base_protocol import BaseProtocol
from aiohttp.http import HttpProcessingError, HttpRequestParser, HttpVersion11, RawRequestMessage
from aiohttp.http_exceptions import LineTooLong

from nf.base.ports import Idleness
from nf.http.connection import Connection, ServerState
from nf.sbi.message import Headers, Origin, Request, Response, join_fields
from nf.sbi.problem import Problem, malformed, too_large, too_long, too_slow
from nf.store.steps import advance

MAX_FIELD_BYTES = 16384
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

_CLOSE = b"connection: close\r\n"
# The parser gets this much at a time, which bounds the queue of parsed requests.
_PIECE_BYTES = 16384
# A retiring connection waits this long for a request that may be on its way.
_LINGER_SECONDS = 1.0
# A client whose request was refused half-way has this long to finish sending it.
_DISCARD_SECONDS = 2.0


class _Unthrottled(BaseProtocol):
    """Ignores the parser's calls for flow control, which `Http1Connection` does itself."""

    def pause_reading(self) -> None:
        pass

    def resume_reading(self, resume_parser: bool = True) -> None:
        pass


class Http1Connection(Connection):
    """An accepted HTTP/1.1 connection. It answers one request at a time, in order of arrival."""

    protocol = "http1"

    def __init__(self, server: ServerState, origin: Origin) -> None:
        super().__init__(server)
        self._origin = origin
        self._parser = HttpRequestParser(
            _Unthrottled(self._loop),
            self._loop,
            _PIECE_BYTES,
            max_line_size=longest_line(server.settings.max_uri_bytes),
            max_field_size=MAX_FIELD_BYTES,
            auto_decompress=False,
        )
        self._unparsed = b""
        self._parsed: deque[tuple[RawRequestMessage, StreamReader]] = deque()
        self._upload: Request | None = None
        """The first request of `_parsed`, while its body arrives."""
        self._body = bytearray()
        self._upgraded = False
        self._paused = False
        # When a request began to arrive, the client stopped reading, and `retire` was called.
        self._arriving: float | None = None
        self._blocked: float | None = None
        self._retiring: float | None = None

    def data_received(self, data: bytes) -> None:
        if not self._closed:
            self._unparsed += data
            self._proceed()

    def pause_writing(self) -> None:
        self._blocked = monotonic()

    def resume_writing(self) -> None:
        self._blocked = None
        self._loop.call_soon(self._proceed)

    def check_timeouts(self, now: float) -> None:
        timeout, waiting = self._settings.request_timeout, self._blocked or self._arriving
        if self._closed:
            if now - self._active > timeout + _DISCARD_SECONDS:
                self.abort()
        elif waiting and now - waiting > timeout:
            if self._upload:
                self._refuse(too_slow(timeout))
            else:
                self._end("slow")
        elif not (self._working or waiting or self._parsed or self._unparsed):
            retired = self._retiring and now - self._retiring > _LINGER_SECONDS
            if retired or now - self._active > self._settings.idle_timeout:
                self._close(linger=False)

    def retire(self) -> None:
        self._retiring = self._retiring or monotonic()

    def idleness(self) -> Idleness | None:
        is_busy = self._upload or self._parsed or self._blocked
        return None if is_busy and not self._closed else super().idleness()

    def _proceed(self) -> None:
        """Starts on the next request, if it has all arrived and the one before is answered."""
        if self._closed:
            return
        if not (self._working or self._blocked):
            try:
                if request := self._next_request():
                    self._working, self._arriving, self._has_asked = 1, None, True
                    message = self._parsed.popleft()[0]
                    advance(self._server.dispatcher.serve(request, self._respond, message))
            except (HttpProcessingError, ValueError) as error:
                self._refuse(unparsable(error, self._settings.max_uri_bytes))
            except Problem as problem:
                self._refuse(problem)
        if self._paused != (len(self._unparsed) > _PIECE_BYTES):
            self._toggle_reading()

    def _toggle_reading(self) -> None:
        self._paused = not self._paused
        if not self._transport.is_closing():
            (self._transport.pause_reading if self._paused else self._transport.resume_reading)()

    def _next_request(self) -> Request | None:
        while True:
            if self._parsed and (request := self._completed(*self._parsed[0])):
                return request
            if not self._unparsed:
                return None
            piece, self._unparsed = self._unparsed[:_PIECE_BYTES], self._unparsed[_PIECE_BYTES:]
            messages, self._upgraded, _ = self._parser.feed_data(piece)
            self._parsed += messages
            if not (self._arriving or piece.isspace()):
                self._arriving = monotonic()

    def _completed(self, message: RawRequestMessage, payload: StreamReader) -> Request | None:
        """The request with its body, or None while some of the body has yet to arrive."""
        limit = self._settings.max_body_bytes
        if not (request := self._upload):
            request = _request_of(message, self._origin)
            if payload.at_eof():
                return request
            self._upload, self._arriving = request, monotonic()
            if int(request.headers.get(b"content-length", 0)) > limit:
                raise too_large(limit)
            if request.headers.get(b"expect", b"").lower() == b"100-continue":
                self._transport.write(CONTINUE)
        self._body += payload.read_nowait()
        if len(self._body) > limit:
            raise too_large(limit)
        if not payload.is_eof():
            return None
        request.body, self._upload = bytes(self._body), None
        self._body.clear()
        return request

    def _respond(self, message: RawRequestMessage, response: Response) -> None:
        self._working, self._active = 0, monotonic()
        # What follows a request for another protocol is not HTTP.
        last = message.should_close or self._retiring or (self._upgraded and not self._parsed)
        connection = b"" if message.version == HttpVersion11 else b"connection: keep-alive\r\n"
        self._write(response, _CLOSE if last else connection, message.method != "HEAD")
        if last:
            self._close(linger=bool(self._parsed or self._unparsed))
        elif self._parsed or self._unparsed:
            self._loop.call_soon(self._proceed)

    def _refuse(self, problem: Problem) -> None:
        self._write(self._server.dispatcher.refuse(problem, self._upload), _CLOSE, True)
        self._close(linger=True)

    def _write(self, response: Response, connection: bytes, with_body: bool) -> None:
        if self._closed or self._transport.is_closing():
            return
        status, body = response.status, response.body
        head = _head(status, response.headers, int(time()))
        length = b"" if status == 204 else b"content-length: %d\r\n" % len(body)
        self._transport.write(b"".join((head, length, connection, b"\r\n", body * with_body)))

    def _close(self, *, linger: bool) -> None:
        """Closes the connection. With `linger`, it first discards input for a while.

        Closing with unread input would reset the connection, and could lose the response.
        """
        if self._closed:
            return
        self._closed, self._active, self._unparsed = True, monotonic(), b""
        if not linger:
            self._transport.close()
            return
        if self._paused:
            self._toggle_reading()
        if self._transport.can_write_eof() and not self._transport.is_closing():
            self._transport.write_eof()
        self._loop.call_later(_DISCARD_SECONDS, self._transport.close)


def longest_line(max_uri_bytes: int) -> int:
    """The parser's limit for the request line.

    It exceeds the limit for a header field, which is how `unparsable` tells the two apart.
    """
    return max_uri_bytes + MAX_FIELD_BYTES


def unparsable(error: BaseException | None, max_uri_bytes: int) -> Problem:
    """The Problem for an error of the parser.

    The parser's own message is not used, because it quotes the request.
    """
    if not isinstance(error, LineTooLong):
        return malformed("this is not a valid HTTP request")
    if int(error.args[1]) == MAX_FIELD_BYTES:
        detail = f"a header field is over the limit of {MAX_FIELD_BYTES} bytes"
        return Problem(431, "INVALID_MSG_FORMAT", detail)
    return too_long(max_uri_bytes)


def _request_of(message: RawRequestMessage, origin: Origin) -> Request:
    fields = [(name.lower(), value) for name, value in message.raw_headers]
    headers = dict(fields)
    if len(headers) != len(fields):
        headers = join_fields(fields)
    target = message.path if message.path.startswith("/") else message.url.raw_path_qs
    path, _, query = target.encode(errors="surrogateescape").partition(b"?")
    return Request(message.method.encode(), path, query, headers, origin)


@functools.lru_cache(maxsize=64)
def _head(status: int, headers: Headers, second: int) -> bytes:
    """The status line and header fields of a response, with `Date` and `Server` added."""
    fields = [*headers, (b"date", _date(second))]
    if not any(name == b"server" for name, _ in headers):
        fields.append((b"server", b"nf-cluster"))
    lines = [b"HTTP/1.1 %d %b" % (status, HTTPStatus(status).phrase.encode())]
    lines += (b"%b: %b" % (name, value.translate(None, b"\r\n")) for name, value in fields)
    return b"\r\n".join(lines) + b"\r\n"


@functools.lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()
