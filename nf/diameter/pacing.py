"""Making the requests of a storm wait their turn, and slowing their sender down."""

import functools
from collections.abc import Callable

from nf.base.lanes import Lane
from nf.diameter import codes, metrics
from nf.diameter.interfaces import Requester
from nf.diameter.load import PRIORITY, Rank
from nf.diameter.message import Message
from nf.store.steps import Steps, Trip, advance

# A peer that floods a worker leaves each of the others this many requests.
_OWN_SHARE = 16
_PER_TICK = 128
# The memory of a waiting request beyond its own bytes, and what each of `max_in_flight` allows.
_OVERHEAD_BYTES, _ALLOWED_BYTES = 1024, 4096

Turns = Lane[tuple[bytes, Steps[None]]]
"""Its requests are the Session-Id and the procedure."""


class Pacing:
    """One worker's two lanes, so that a storm of hang-ups does not queue in front of new calls.

    A connection is read until much waits, since it also brings urgent requests, watchdogs, and the
    answers to our own requests. Requests of one session never overtake each other.
    """

    def __init__(self, max_in_flight: int, rank: Rank, working: Callable[[], int]) -> None:
        """`working` gives the number of requests in flight that do not wait for a peer."""
        self._limit, self._rank, self._working = max_in_flight, rank, working
        self._share = min(_OWN_SHARE, max_in_flight)
        # Far fewer places than may wait for a PCF, so that a storm goes at the PCF's pace.
        places = max(self._share, max_in_flight // 8)
        self.endings: Turns = Lane(places, _PER_TICK, self._start, self._may_grow)
        self.others: Turns = Lane(places, _PER_TICK, self._start, self._may_grow)
        self.sessions: dict[bytes, tuple[Turns, Requester, int]] = {}
        """For each session with waiting requests: their lane, whose queue, and their number."""
        self._paused: set[tuple[Requester, Requester]] = set()
        """Each connection that is not read, with the one whose queues it has found full."""
        metrics.WAITING.set_function(lambda: self.endings.waiting + self.others.waiting)

    def turn(self, lane: Turns, connection: Requester, request: Message) -> Trip | None:
        """What a request yields to wait for its turn, or None if it may begin now."""
        session = request.first(codes.SESSION_ID)
        if session not in self.sessions and (
            lane.taken < lane.free_below
            or connection.serving <= self._share
            or (lane is self.others and self._is_urgent(request))
        ):
            return None
        return Trip(functools.partial(self._queue, lane, connection, session), request.data)

    def _is_urgent(self, request: Message) -> bool:
        rank = self._rank(request)
        return rank >= PRIORITY and self._working() < rank * self._limit

    def _may_grow(self) -> bool:
        return self._working() < self._limit

    def _fullness(self, connection: Requester) -> float:
        waiting = self.endings.weight_of(connection) + self.others.weight_of(connection)
        return waiting / (self._limit * _ALLOWED_BYTES)

    def _queue(
        self, lane: Turns, connection: Requester, session: bytes, data: bytes, steps: Steps[None]
    ) -> None:
        lane, owner, count = self.sessions.get(session, (lane, connection, 0))
        self.sessions[session] = lane, owner, count + 1
        lane.add(owner, _OVERHEAD_BYTES + len(data), (session, steps))
        if (connection, owner) not in self._paused and self._fullness(owner) >= 1:
            self._paused.add((connection, owner))
            connection.pause()

    def _start(self, requests: list[tuple[bytes, Steps[None]]]) -> None:
        for session, steps in requests:
            lane, owner, count = self.sessions.pop(session)
            if count > 1:
                self.sessions[session] = lane, owner, count - 1
            advance(steps)
        for connection, owner in [each for each in self._paused if self._fullness(each[1]) < 0.9]:
            self._paused.remove((connection, owner))
            connection.resume()
