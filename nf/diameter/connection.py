"""One connection to a peer: framing, the capabilities exchange, the watchdog and disconnection."""

import asyncio
import functools
import itertools
import math
import random
import secrets
import struct
from collections import defaultdict
from ipaddress import IPv4Address, IPv6Address, ip_address
from time import monotonic
from typing import cast

from nf.base import clock
from nf.base.ports import Idleness
from nf.diameter import codes
from nf.diameter.interfaces import Delegate, Owner
from nf.diameter.load import ORDINARY
from nf.diameter.message import (
    HEADER_LENGTH,
    DiameterError,
    Link,
    Message,
    framed_length,
    identity,
    whole_messages,
)
from nf.diameter.pending import Pending
from nf.store.steps import Steps, Trip, advance, complete, one_step

HANDSHAKE_SECONDS = 5.0
"""How long the capabilities exchange may take, and likewise the TLS handshake before it."""
MESSAGES_PER_WRITE = 64
"""The peer works on one write while we make the next. With a single write, one side would idle."""

_LINGER_SECONDS = 1.0
_MAX_UNSENT = 8 << 20
_LARGE_READ_BYTES = 128 << 10
_BASE_COMMANDS = (codes.CAPABILITIES_EXCHANGE, codes.DEVICE_WATCHDOG, codes.DISCONNECT_PEER)
_ENCODED_BASE_COMMANDS = frozenset(command.to_bytes(3) for command in _BASE_COMMANDS)


class Connection(asyncio.Protocol):
    """A connection that we have accepted or dialled. Requests go both ways on either kind."""

    _transport: asyncio.Transport
    address: IPv4Address | IPv6Address
    port: int

    def __init__(self, owner: Owner, expected: bytes = b"") -> None:
        """`expected` is the identity of the peer that we have dialled, if we have."""
        self.dialled = bool(expected)
        self.peer = expected
        self.realm = self.product = b""
        """The peer's Origin-Realm and Product-Name, once the capabilities are agreed."""
        self.since = 0.0
        """When the capabilities were agreed, in steady time, or 0 until then."""
        self.ended_at = 0.0
        """When the connection ended, in steady time, or 0 until then."""
        self.serving = 0
        """How many of the peer's requests this worker has yet to answer."""
        self.delegate: Delegate | None = None
        self.answered_by: defaultdict[bytes, int] = defaultdict(int)
        """How many of the peer's requests each other peer has answered. Ours have no name."""
        self.is_client = False
        """True once the peer has sent a request that opens or ends a session."""
        self.asked_at = 0.0
        """When we last sent the peer a request, by `time.monotonic`."""
        self.asked_to_stay_away = False
        """True if the peer has asked to disconnect for another cause than a restart."""
        self.link = Link(secrets.randbits(48) + 1)
        self.suspect = False
        """True while a probe is overdue (RFC 3539 clause 3.4). The connection may be half-open."""
        self.ended_in_order = False
        """True if it was disconnected by agreement, with each request of the peer answered."""
        self._owner = owner
        self._application = owner.application
        self._node = owner.node
        self._settings = owner.settings
        self._loop = asyncio.get_running_loop()
        self.handshake: asyncio.Future[str] = self._loop.create_future()
        """Why the connection ended before it opened, or empty once it has opened."""
        self._unread = b""
        self._skip = self._pauses = 0
        self._unsent: list[bytes] = []
        resend = functools.partial(self._application.resend, self)
        self._pending = Pending(
            self._settings.max_in_flight // 2, self._settings.timeout, resend, self._take_late
        )
        numbers = itertools.repeat(range(random.getrandbits(28), 1 << 32))
        self._hop_ids = map(struct.Struct(">I").pack, itertools.chain.from_iterable(numbers))
        self._received_at = self._probed_at = self._made_at = monotonic()
        self._watchdog_seconds = self._settings.watchdog * random.uniform(0.94, 1.06)
        self._close_at = self._received_at + HANDSHAKE_SECONDS
        self._retire_by = math.inf
        self._disconnecting = self._may_close = self._congested = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_MAX_UNSENT // 4)
        # A socket that was reset at once has no addresses.
        host, self.port = (transport.get_extra_info("peername") or ("::", 0))[:2]
        self.address = _unmapped(host)
        self._own_address = _unmapped((transport.get_extra_info("sockname") or ("::",))[0])
        self._owner.connected(self)
        if self.dialled:
            self._send_base_request(self._node.capabilities_request(self._own_address))

    def connection_lost(self, exc: Exception | None) -> None:
        self.end(
            "disconnected" if self._disconnecting else "lost", "the peer closed the connection"
        )

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False

    def data_received(self, data: bytes) -> None:
        if len(data) > _LARGE_READ_BYTES and not self.ended_at:
            # The loop would otherwise go on reading this socket, and keep the others waiting.
            self.pause()
            self._loop.call_soon(self.resume)
        data, at, limit = self._unread + data, self._skip, self._settings.max_message_bytes
        now = monotonic()
        if self.suspect:
            self._set_suspect(False, now)
        while not self.ended_at:
            messages, at = whole_messages(data, at, limit)
            if messages:
                self._received_at = now
                if self.delegate:
                    self._share(self.delegate, messages, now)
                else:
                    self._take(messages, now)
            if len(data) - at < HEADER_LENGTH or self.ended_at:
                break
            try:
                framed_length(data, at, limit)
                break
            except DiameterError as error:
                at += self._refuse_unframed(Message(data[at : at + HEADER_LENGTH]), error)
        self._unread = b"" if self.ended_at else data[at:]
        self._skip = max(0, at - len(data))

    def pause(self) -> None:
        """Stops reading, until `resume` has been called as often as this."""
        self._pauses += 1
        if not self._transport.is_closing():
            self._transport.pause_reading()

    def resume(self) -> None:
        self._pauses -= 1
        if not (self._pauses or self._transport.is_closing()):
            self._transport.resume_reading()

    def request(self, data: bytes) -> Trip:
        """A `Trip` (see `nf.store.steps`) that sends a request.

        The procedure that yields it gets the answer, or DiameterError is raised there.
        """
        return Trip(self._send_request, data)

    async def ask(self, data: bytes) -> Message:
        """Sends a request and returns its answer, as `request` does, but in a coroutine."""
        return await complete(one_step(self.request(data)))

    def _send_request(self, data: bytes, steps: Steps[None]) -> None:
        if self.ended_at:
            raise DiameterError(codes.UNABLE_TO_DELIVER, f"the connection to {self.name} ended")
        pending, now = self._pending, monotonic()
        needed = pending.load.rank_needed(ahead := len(pending.requests), now)
        if self._congested or (
            needed > ORDINARY and self._application.rank(Message(data)) < needed
        ):
            raise DiameterError(codes.TOO_BUSY, f"too many requests wait for {self.name}")
        if len(data) > (limit := self._settings.max_message_bytes):
            # The peer would end the connection over this request, and other sessions need it.
            reason = f"passed on, the request would be over {limit} bytes"
            raise DiameterError(codes.INVALID_MESSAGE_LENGTH, reason)
        hop, self.asked_at = next(self._hop_ids), now
        pending.requests[hop] = steps, data, now, ahead
        self._send(data, hop)
        if self.suspect:
            pending.fail_over(hop)

    def answer(self, request: Message, answer: Message) -> None:
        self._send(answer.data, request.data[12:16])

    def write(self, messages: bytes) -> None:
        """Sends whole messages at once, with the hop-by-hop ids that they have."""
        self._unsent.append(messages)
        self._flush()

    @property
    def name(self) -> str:
        return self.peer.decode()

    @property
    def waiting(self) -> int:
        """How many of our requests the peer has yet to answer."""
        return len(self._pending.requests)

    @property
    def owes_answers(self) -> bool:
        return bool(self.serving or (self.delegate and self.delegate.owes_answers))

    @property
    def idle(self) -> bool:
        return not (self.owes_answers or self.waiting)

    @property
    def is_gone(self) -> bool:
        return bool(self.ended_at)

    def idleness(self) -> Idleness | None:
        """A peer that has named itself never makes room for a stranger."""
        return None if self.since else Idleness(self._made_at, False)

    def make_room(self) -> None:
        self.end("limit", "diameter.max_peers is reached")

    def check_timeouts(self, now: float) -> None:
        """Enforces the time limits and runs the watchdog. The server calls this periodically."""
        self._pending.expire(now, self.peer)
        if not self.since:
            if now > self._close_at:
                self.end("silent", "no capabilities exchange in time")
        elif self._disconnecting:
            if now > self._close_at or (self._may_close and self.idle):
                self.end("disconnected", "disconnected in order")
        elif self._retire_by < math.inf:
            if self.idle or now > self._retire_by:
                self.disconnect()
        elif self._pauses and self.owes_answers:
            # We have stopped reading, so the peer's silence is our own doing.
            self._received_at = now
        else:
            self._watch(now)

    def probe(self) -> None:
        """Sends a watchdog request, unless one is unanswered."""
        if self._probed_at <= self._received_at:
            self._probed_at = monotonic()
            self._send_base_request(self._node.watchdog_request())

    def retire(self) -> None:
        """Takes no more requests of ours, and disconnects once those under way are answered.

        Many peers hang up as soon as they are asked to, so that waits up to `diameter.timeout`.
        """
        if not self.since:
            self.end("disconnected", "the settings have changed")
        else:
            self._retire_by = min(self._retire_by, monotonic() + self._settings.timeout)
            self._owner.closing(self)

    def disconnect(self) -> None:
        """Asks the peer to disconnect (RFC 6733 clause 5.4). Open requests are still answered."""
        if not self.since:
            self.end("disconnected", "shutting down")
        elif not self._disconnecting:
            self._begin_disconnecting()
            self._send_base_request(self._node.disconnect_request())

    def end(self, reason: str, detail: str) -> None:
        """Closes at once. The requests that wait fail over. `reason` is a label of the metrics."""
        if self.ended_at:
            return
        self.ended_at = clock.time()
        self.ended_in_order = reason == "disconnected" and not (self.owes_answers or self.suspect)
        self._flush()
        self._transport.close()
        # A peer that does not read would keep it open.
        self._loop.call_later(_LINGER_SECONDS, self._transport.abort)
        self._owner.closing(self)
        self._owner.ended(self, reason, detail)
        if not self.handshake.done():
            self.handshake.set_result(detail)
        # A request that has caused a malformed answer would end the next connection too.
        why = f"the connection to {self.name} ended: {detail}"
        self._pending.end(why, fail_over=reason != "malformed")

    def _share(self, delegate: Delegate, messages: list[bytes], now: float) -> None:
        """Passes the application's requests to the delegate, and takes the other messages.

        Those go first, since one of them may give the Origin-State-Id of the requests.
        """
        requests: list[bytes] = []
        rest: list[bytes] = []
        for data in messages:
            is_passed = data[4] & codes.REQUEST and data[5:8] not in _ENCODED_BASE_COMMANDS
            (requests if is_passed else rest).append(data)
        self._take(rest, now)
        delegate.send(requests)

    def _take(self, messages: list[bytes], now: float) -> None:
        grouped, link, serve = self._node.grouped, self.link, self._application.serve
        for data in messages:
            if self.ended_at:
                return
            # Groups are checked, as a flawed one might make the next peer end a shared connection.
            message = Message(data, grouped, link)
            if not self.since:
                self._exchange_capabilities(message)
            elif message.flags < codes.REQUEST:
                if not self._pending.take(message, now, self.peer):
                    self._take_other_answer(message)
            elif message.command in _BASE_COMMANDS:
                self._take_base_request(message)
            else:
                advance(serve(self, message))

    def _watch(self, now: float) -> None:
        """Probes a peer that has long been silent, or briefly while an answer is due."""
        late, silence = self._settings.late_seconds, now - self._received_at
        if self._probed_at > self._received_at:
            if now - self._probed_at > self._watchdog_seconds:
                self.end("silent", "no answer to the watchdog")
            elif now - self._probed_at > late and not self.suspect:
                self._set_suspect(True, now)
                self._pending.fail_over_all()
        elif silence > self._watchdog_seconds or (
            silence > late and self.waiting and now - self._pending.oldest > late
        ):
            self.probe()

    def _set_suspect(self, suspect: bool, now: float) -> None:
        self.suspect = suspect
        if not suspect:
            self._received_at = now
        self._owner.altered(self)

    def _note_state(self, message: Message) -> None:
        """Reads the peer's Origin-State-Id, if the message is one of the base protocol."""
        given = message.first(codes.ORIGIN_STATE_ID)
        if (
            message.command in _BASE_COMMANDS
            and len(given) == 4
            and (state := int.from_bytes(given)) > self.link.state
        ):
            self.link.state = state
            self._owner.altered(self)

    def refuse(self, request: Message, error: DiameterError, avps: bytes = b"") -> None:
        """Answers a request that the application does not get to serve, and records that."""
        self.answer(request, refusal := self._node.refusal(request, error, avps))
        self._application.record(self.peer, request, refusal, monotonic())

    def _exchange_capabilities(self, message: Message) -> None:
        """Takes the first message, which must be the peer's CER, or its CEA if we have dialled."""
        asks = bool(message.flags & codes.REQUEST)
        if message.command != codes.CAPABILITIES_EXCHANGE or asks == self.dialled:
            self.end("malformed", "the first message is no capabilities exchange")
            return
        capabilities = self._node.capabilities(self._own_address)
        try:
            self._check_peer(message)
        except DiameterError as error:
            if asks:
                self.refuse(message, error, capabilities)
            self.end("refused", str(error))
            return
        if asks:
            self.answer(message, self._node.answer(message, codes.SUCCESS, capabilities))
        self.since = clock.time()
        self._owner.opened(self)
        if not self.handshake.done():
            self.handshake.set_result("")

    def _check_peer(self, message: Message) -> None:
        if message.flaw:
            raise message.flaw
        if self.dialled and message.result != codes.SUCCESS:
            raise DiameterError(message.result, f"it refused us with result {message.result}")
        peer = message.identity(codes.ORIGIN_HOST)
        if not self.dialled:
            self.peer = peer
            self._owner.admit(self, peer)
        elif peer != self.peer:
            raise DiameterError(codes.UNKNOWN_PEER, f"it calls itself {peer.decode()}")
        self._node.check_capabilities(message)
        self.link.peer = peer
        self.realm = identity(message.first(codes.ORIGIN_REALM))
        self.product = message.first(codes.PRODUCT_NAME)
        self._note_state(message)

    def _take_other_answer(self, message: Message) -> None:
        """Takes an answer for which no procedure waits."""
        if message.command == codes.DISCONNECT_PEER:
            self._may_close = self._disconnecting
        else:
            self._note_state(message)

    def _take_late(self, request: bytes, answer: Message) -> None:
        self._application.take_late(self.peer, Message(request), answer)

    def _take_base_request(self, request: Message) -> None:
        again = request.command == codes.CAPABILITIES_EXCHANGE
        avps = self._node.capabilities(self._own_address) if again else b""
        if request.flaw:
            self.answer(request, self._node.refusal(request, request.flaw, avps))
            return
        self.answer(request, self._node.answer(request, codes.SUCCESS, avps))
        self._note_state(request)
        if request.command == codes.DISCONNECT_PEER and not self._disconnecting:
            self.asked_to_stay_away = any(map(any, request.all(codes.DISCONNECT_CAUSE)))
            self._begin_disconnecting()

    def _refuse_unframed(self, header: Message, error: DiameterError) -> int:
        """Deals with a header whose version or length is wrong. Returns how many bytes to skip.

        An answer that is only too long is skipped. Anything else ends the connection.
        """
        length = int.from_bytes(header.data[1:4])
        too_long = header.data[0] == 1 and length > HEADER_LENGTH and not length & 3
        # An answer repeats parts of its request, so its size may be another peer's doing.
        if too_long and not header.flags & codes.REQUEST and self.since:
            self._pending.fail(header.hop_by_hop, f"the answer of {self.name} is too long")
            return length
        known = self.since or header.command == codes.CAPABILITIES_EXCHANGE
        if known and header.flags & codes.REQUEST:
            self.refuse(header, error)
        advice = "" if known else "; TLS may be on at one end only"
        self.end("malformed", f"{error}{advice}")
        return 0

    def _begin_disconnecting(self) -> None:
        self._disconnecting = True
        self._close_at = monotonic() + self._settings.timeout
        self._owner.closing(self)

    def _send_base_request(self, request: bytes) -> None:
        """Sends a request of the base protocol. No procedure waits for its answer."""
        self._send(request, next(self._hop_ids))

    def _send(self, data: bytes, hop: bytes) -> None:
        if not (unsent := self._unsent):
            self._loop.call_soon(self._flush)
        unsent += (data[:12], hop, data[16:])
        if len(unsent) >= 3 * MESSAGES_PER_WRITE:
            self._flush()

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        if unsent and not self._transport.is_closing():
            self._transport.write(b"".join(unsent))
            if self._transport.get_write_buffer_size() > _MAX_UNSENT:
                self.end("slow", "the peer does not read what it is sent")


def _unmapped(host: str) -> IPv4Address | IPv6Address:
    """Parses a socket's address, and turns an IPv4-mapped IPv6 address into plain IPv4.

    A socket that serves both families reports IPv4 addresses in the mapped form.
    """
    address = ip_address(host)
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
