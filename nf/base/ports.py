"""Accepting the connections of a listening port, and making room for them when it is full."""

import asyncio
import contextlib
import errno
import logging
import math
import resource
import socket
import ssl
from collections import Counter as Tally
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple, Protocol, cast

from prometheus_client import Counter

from nf.base.tasks import spawn

log = logging.getLogger(__name__)

SHARE_OF_DESCRIPTORS = 0.75
"""One port takes no more than this, so that the process can still reach Redis and its peers."""

_FULL = Counter(
    "nf_port_full_total",
    "Times that a port had no room for a new connection, by what came of it.",
    ["port", "outcome"],
)
_WARNINGS = {
    "made_room": "a port is full, so idle connections are closed to make room",
    "refused": "a port is full of connections in use, so new ones are refused",
    "no_descriptors": "file descriptors have run out, so new connections wait; raise ulimit -n",
}
_WARNING_SECONDS = 60
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_REST_SECONDS = 0.1
_BATCH = 32
_TIDY_SECONDS_EACH = 10e-6
# A new connection has this long for its first request, before it counts as silent.
_GRACE_SECONDS = 1.0


class Idleness(NamedTuple):
    since: float
    """By `time.monotonic`."""
    has_asked: bool


class Guest(Protocol):
    """What a port needs from the protocol of each of its connections."""

    def idleness(self) -> Idleness | None:
        """None while the connection must not be closed."""

    def make_room(self) -> None:
        """Says goodbye, if the protocol has a way to. The port then closes the transport."""


@dataclass(eq=False, slots=True)
class _Seat:
    socket: socket.socket
    address: str
    since: float
    transport: asyncio.Transport | None = None
    """None until any TLS handshake is over."""

    @property
    def is_vacated(self) -> bool:
        return self.socket.fileno() < 0 or bool(self.transport and self.transport.is_closing())

    def idleness(self) -> Idleness | None:
        if self.transport:
            return cast(Guest, self.transport.get_protocol()).idleness()
        return Idleness(self.since, False)

    def vacate(self) -> None:
        if transport := self.transport:
            cast(Guest, transport.get_protocol()).make_room()
            transport.close()
            # A peer that does not read, or does not end TLS, would keep the descriptor.
            asyncio.get_running_loop().call_later(_REST_SECONDS, transport.abort)
        else:
            with contextlib.suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)


class Port:
    """Accepts connections until it is closed, and keeps at most `limit` of them.

    The event loop's own server would not show a connection before its TLS handshake is over.
    """

    def __init__(
        self,
        name: str,
        listener: socket.socket,
        guest: Callable[[], asyncio.Protocol],
        limit: int,
        *,
        on_refusal: Callable[[], None] = lambda: None,
        tls: ssl.SSLContext | None = None,
        handshake_seconds: float | None = None,
    ) -> None:
        """`name` is a label of the metrics. `guest` makes a protocol that is also a `Guest`."""
        self._name, self._listener, self._guest = name, listener, guest
        self._on_refusal = on_refusal
        self._tls, self._handshake_seconds = tls, handshake_seconds if tls else None
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._limit = (
            min(limit, int(SHARE_OF_DESCRIPTORS * descriptors)) if descriptors > 0 else limit
        )
        self._seats: set[_Seat] = set()
        self._tidy_at = 0.0
        self._next_to_go: list[tuple[_Seat, Idleness]] = []
        self._chosen_at = self._busy_until = 0.0
        self._crowding: set[str] = set()
        """The address that held over half of the port at the last search, if any did."""
        self._opening: set[asyncio.Task[None]] = set()
        self._counts = {outcome: _FULL.labels(name, outcome) for outcome in _WARNINGS}
        self._warned = dict.fromkeys(_WARNINGS, -math.inf)
        self._loop = asyncio.get_running_loop()
        listener.setblocking(False)
        self._listen()

    def close(self) -> None:
        """Stops listening. The connections stay."""
        self._loop.remove_reader(self._listener.fileno())
        self._listener.close()

    @property
    def _has_room(self) -> bool:
        return len(self._seats) < self._limit

    def _listen(self) -> None:
        if (descriptor := self._listener.fileno()) >= 0:
            self._loop.add_reader(descriptor, self._accept)

    def _accept(self) -> None:
        if monotonic() > self._tidy_at:
            self._tidy()
        for _ in range(_BATCH):
            try:
                accepted, address = self._listener.accept()
            except OSError as error:
                if error.errno in _SHORTAGES:
                    self._rest()
                return
            if self._has_room or self._make_room(address[0]) or self._has_room:
                self._seats.add(seat := _Seat(accepted, address[0], monotonic()))
                spawn(self._open(seat), self._opening)
            else:
                accepted.close()
                self._note("refused")
                self._on_refusal()

    async def _open(self, seat: _Seat) -> None:
        try:
            seat.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            seat.transport, _ = await self._loop.connect_accepted_socket(
                self._guest,
                seat.socket,
                ssl=self._tls,
                ssl_handshake_timeout=self._handshake_seconds,
            )
        except OSError:
            self._seats.discard(seat)

    def _tidy(self) -> None:
        """Forgets the connections that have ended. The more there are, the rarer this is done."""
        self._seats = {seat for seat in self._seats if not seat.is_vacated}
        self._tidy_at = monotonic() + _TIDY_SECONDS_EACH * len(self._seats)

    def _rest(self) -> None:
        """Frees some descriptors. The listener stays readable meanwhile, so it is not watched."""
        self._note("no_descriptors")
        self._loop.remove_reader(self._listener.fileno())
        self._loop.call_later(_REST_SECONDS, self._listen)
        for _ in range(min(_BATCH, 1 + len(self._seats) // 8)):
            self._make_room()

    def _make_room(self, newcomer: str = "") -> bool:
        """Closes an idle connection, or returns False if none may go for this address."""
        if monotonic() - self._chosen_at > _REST_SECONDS:
            self._next_to_go.clear()
        while self._next_to_go or self._choose():
            seat, idleness = self._next_to_go[-1]
            if newcomer in self._crowding and seat.address != newcomer and idleness.has_asked:
                return False
            self._next_to_go.pop()
            if seat in self._seats and not seat.is_vacated and seat.idleness() == idleness:
                self._seats.remove(seat)
                seat.vacate()
                self._note("made_room", address=seat.address)
                return True
        return False

    def _choose(self) -> bool:
        """Lists the next few connections to close, since a search for each would take too long.

        They are silent ones if there are any, of the address that holds most, and idle for longest.
        """
        if (now := monotonic()) < self._busy_until:
            return False
        self._chosen_at = now
        self._tidy()
        seats = self._seats
        if not (idle := [(seat, how) for seat in seats if (how := seat.idleness())]):
            self._busy_until = self._tidy_at
            return False
        silent = [each for each in idle if not each[1].has_asked]
        if 2 * len(silent) < len(seats):
            silent = [each for each in silent if now - each[0].since > _GRACE_SECONDS]
        idle, held = silent or idle, Tally(seat.address for seat in seats)
        self._crowding = {address for address in held if 2 * held[address] > len(seats)}
        most = max(held[seat.address] for seat, _ in idle)
        idle = [each for each in idle if held[each[0].address] == most]
        idle.sort(key=lambda each: each[1].since)
        self._next_to_go = idle[: min(_BATCH, 1 + len(idle) // 8)][::-1]
        return True

    def _note(self, outcome: str, **about: str) -> None:
        self._counts[outcome].inc()
        if (now := monotonic()) - self._warned[outcome] > _WARNING_SECONDS:
            self._warned[outcome] = now
            extra = {"port": self._name, "limit": self._limit, **about}
            log.warning(_WARNINGS[outcome], extra=extra)
