"""The two ends of the local socket over which one worker serves another's Diameter connection.

The peer's requests and their answers cross it unchanged. Between them go notes, which are framed
like a Diameter message of version 0.
"""

import asyncio
import select
from collections import defaultdict
from math import inf
from typing import cast

import msgspec

from nf.base.clock import time
from nf.diameter import codes, metrics
from nf.diameter.connection import MESSAGES_PER_WRITE, Connection
from nf.diameter.message import DiameterError, Link, Message, avp, encode, identity, retransmitted
from nf.diameter.peers import Peers
from nf.store.steps import advance

_NOTE = 0
_MOST_ORIGINS = 1024
_STR = codes.SESSION_TERMINATION.to_bytes(3)

_link_in = msgspec.msgpack.Decoder(Link).decode
_counts_in = msgspec.msgpack.Decoder(dict[bytes, int]).decode


class _End(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, peers: Peers) -> None:
        self._application = peers.application
        self._grouped = peers.node.grouped
        self._unread = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def _frames(self, data: bytes) -> list[bytes]:
        data, at, frames = self._unread + data, 0, []
        size = len(data)
        while at + 4 <= size and (end := at + int.from_bytes(data[at + 1 : at + 4])) <= size:
            frames.append(data[at:end])
            at = end
        self._unread = data[at:]
        return frames

    def _write(self, frames: list[bytes]) -> None:
        if frames and not self.transport.is_closing():
            self.transport.write(b"".join(frames))

    def _write_note(self, content: object) -> None:
        encoded = msgspec.msgpack.encode(content)
        self._write([(4 + len(encoded)).to_bytes(4), encoded])


class ToSibling(_End):
    """The end of the worker that has the connection. It reads nothing but the messages' headers.

    It keeps each request until that is answered. If the sibling goes, it serves those itself.
    """

    def __init__(self, peers: Peers, connection: Connection, worker: str) -> None:
        super().__init__(peers)
        self.connection = connection
        self.worker = worker
        self.silent_checks = 0
        self._requests: dict[bytes, tuple[bytes, float]] = {}
        """By hop-by-hop id and oldest first: each unanswered request, and when it was passed on."""
        self._hang_ups: list[tuple[bytes, float]] = []
        """Likewise the answered STRs, for as long as an earlier request may be unanswered."""
        self._origins: set[bytes] = set()
        self._told_state: int | None = None
        self._congested = self._aborted = False

    @property
    def owes_answers(self) -> bool:
        return bool(self._requests)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        metrics.DELEGATED.inc()

    def send(self, requests: list[bytes]) -> None:
        if (link := self.connection.link).state != self._told_state:
            self._told_state = link.state
            self._write_note(link)
        now = time()
        for request in requests:
            self._requests[request[12:16]] = request, now
        self._write(requests)

    def data_received(self, data: bytes) -> None:
        self.silent_checks, connection, answers = 0, self.connection, []
        for frame in self._frames(data):
            if frame[0] == _NOTE:
                for peer, count in _counts_in(frame[4:]).items():
                    connection.answered_by[peer] += count
                _, oldest = next(iter(self._requests.values()), (b"", inf))
                self._hang_ups = [each for each in self._hang_ups if each[1] >= oldest]
            elif frame[4] & codes.REQUEST:
                first = Message(frame, link=connection.link)
                self._origins.add(identity(first.first(codes.ORIGIN_HOST)) or connection.peer)
                self._application.note_origin(first)
            else:
                if (asked := self._requests.pop(frame[12:16], None)) and frame[5:8] == _STR:
                    self._hang_ups.append(asked)
                answers.append(frame)
        if answers:
            connection.write(b"".join(answers))

    def abort(self) -> None:
        self._aborted = True
        self.transport.abort()

    def pause_writing(self) -> None:
        self._congested = True
        self.connection.pause()

    def resume_writing(self) -> None:
        if self._congested:
            self._congested = False
            self.connection.resume()

    def connection_lost(self, exc: Exception | None) -> None:
        metrics.DELEGATED.dec()
        if not self._aborted:
            self._application.pass_over(self.worker)
        connection = self.connection
        if connection.delegate is self:
            connection.delegate = None
            connection.answered_by.clear()
            for origin in () if connection.ended_at else self._origins:
                self._application.audit(origin)
        self.resume_writing()
        self._serve_again()

    def _serve_again(self) -> None:
        """Serves the unanswered requests, except an AAR that would open an ended session anew."""
        connection = self.connection
        ended = {Message(data).first(codes.SESSION_ID): at for data, at in self._hang_ups}
        for request, passed_at in self._requests.values():
            # The sibling may have acted on it.
            copy = Message(retransmitted(request), self._grouped, connection.link)
            copy.delegated_at = passed_at
            if copy.command == codes.AA and passed_at <= ended.get(copy.first(codes.SESSION_ID), 0):
                error = DiameterError(codes.UNKNOWN_SESSION_ID, "the session has ended meanwhile")
                connection.refuse(copy, error)
            else:
                advance(self._application.serve(connection, copy))


class FromSibling(_End):
    """The end of the worker that serves the requests. To the application, it is their connection.

    It names each new Origin-Host to the other end, in a request that has no other AVP, since that
    end answers for what is lost with the connection.
    """

    def __init__(self, peers: Peers) -> None:
        super().__init__(peers)
        self.peer = b""
        self.serving = 0
        self.is_client = True
        self.answered_by: defaultdict[bytes, int] = defaultdict(int)
        self._link = Link()
        self._origins: set[bytes] = set()
        self._unsent: list[bytes] = []
        self._loop = asyncio.get_running_loop()
        self._hang_up = select.poll()
        self._pauses = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._hang_up.register(transport.get_extra_info("socket").fileno(), select.POLLHUP)

    def data_received(self, data: bytes) -> None:
        if self.is_gone:
            self.transport.abort()
            return
        serve, grouped, origins = self._application.serve, self._grouped, self._origins
        for frame in self._frames(data):
            if frame[0] == _NOTE:
                self._link = _link_in(frame[4:])
                self.peer = self._link.peer
                continue
            request = Message(frame, grouped, self._link)
            origin = request.first(codes.ORIGIN_HOST)
            if origin not in origins and len(origins) < _MOST_ORIGINS and len(origin) < 256:
                origins.add(origin)
                self._write([encode(codes.REQUEST, 0, 0, 0, avp(codes.ORIGIN_HOST, origin))])
            advance(serve(self, request))

    def answer(self, request: Message, answer: Message) -> None:
        if not self._unsent:
            self._loop.call_soon(self._flush)
        self._unsent += (answer.data[:12], request.data[12:16], answer.data[16:])
        if len(self._unsent) >= 3 * MESSAGES_PER_WRITE:
            self._flush()

    @property
    def is_gone(self) -> bool:
        """Whether the other end has given up on us, and has served the open requests itself."""
        return self.transport.is_closing() or bool(self._hang_up.poll(0))

    def pause(self) -> None:
        """Stops reading, until `resume` has been called as often as this."""
        self._pauses += 1
        if not self.transport.is_closing():
            self.transport.pause_reading()

    def resume(self) -> None:
        self._pauses -= 1
        if not (self._pauses or self.transport.is_closing()):
            self.transport.resume_reading()

    def report(self) -> None:
        """Tells the other end who has answered since the last report, and so that we are alive."""
        self._write_note(self.answered_by)
        self.answered_by.clear()

    def close(self) -> None:
        self._flush()
        self.transport.close()

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        self._write(unsent)
        if unsent and not self.serving and self.transport.is_closing():
            # The AF may have been refused what we have opened since, after the other end's audit.
            for origin in self._origins:
                self._application.audit(identity(origin) or self.peer)
