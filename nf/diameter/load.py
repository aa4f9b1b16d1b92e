"""How many requests may wait for one peer, and which are refused first when it falls behind."""

from collections.abc import Callable

from nf.diameter.message import Message

ORDINARY, ESTABLISHED, PRIORITY, EMERGENCY = 1, 2, 3, 4
"""The ranks of requests. A request of rank n gets in until n times the usual room is taken."""

Rank = Callable[[Message], int]

# An answer shows a peer's own latency if few requests were waiting, and its pace if a queue was.
_FEW, _QUEUE = 8, 32
_TRIAL_SECONDS = 0.1


class Load:
    """Judges the requests that wait for one peer. `room` is how many ordinary ones may."""

    def __init__(self, room: int, timeout: float) -> None:
        self._room = room
        self._timeout = timeout
        self._latency = self._seconds_each = self._tried_at = 0.0
        self._is_slow = False

    def note(self, ahead: int, seconds: float) -> None:
        """Notes that a request took so long, with so many waiting when it was sent."""
        self._is_slow = ahead >= _QUEUE and seconds > self._timeout / 4
        if self._is_slow:
            self._seconds_each = max(0, seconds - self._latency) / ahead
        elif ahead < _FEW:
            self._latency = seconds

    def rank_needed(self, waiting: int, now: float) -> int:
        """The lowest rank that gets in while so many requests wait.

        An ordinary request is also refused if it would hardly be answered in time. That keeps the
        peer's queue short enough for the urgent ones. A few still get in, to show a recovery.
        """
        if waiting >= self._room:
            return waiting // self._room + 1
        if not self._is_slow or waiting < 2 * _QUEUE:
            return ORDINARY
        if self._latency + waiting * self._seconds_each <= 0.75 * self._timeout:
            return ORDINARY
        if now - self._tried_at > _TRIAL_SECONDS:
            self._tried_at = now
            return ORDINARY
        return ESTABLISHED
