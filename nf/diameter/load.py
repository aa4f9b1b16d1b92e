"""How many requests may wait for one peer, and which are refused first when it falls behind."""

from collections.abc import Callable

from nf.diameter.message import Message

ORDINARY, ESTABLISHED, PRIORITY, EMERGENCY = 1, 2, 3, 4
"""The ranks of requests. A request of rank n gets in until n times the usual room is taken."""

Rank = Callable[[Message], int]

# With fewer requests waiting, a slow answer says nothing of a queue.
_QUEUE = 32


class Load:
    """Judges the requests that wait for one peer. `room` is how many ordinary ones may."""

    def __init__(self, room: int, timeout: float) -> None:
        self._room = room
        self._timeout = timeout
        self._seconds_each = 0.0

    def note(self, ahead: int, seconds: float) -> None:
        """Notes that a request took so long, with so many waiting when it was sent."""
        is_queue = ahead >= _QUEUE and seconds > self._timeout / 4
        self._seconds_each = seconds / ahead if is_queue else 0

    def rank_needed(self, waiting: int) -> int:
        """The lowest rank that gets in while so many requests wait.

        An ordinary request is also refused if it would hardly be answered in time. That keeps the
        peer's queue short enough for the urgent ones.
        """
        if waiting >= self._room:
            return waiting // self._room + 1
        is_behind = waiting >= 2 * _QUEUE and waiting * self._seconds_each > 0.75 * self._timeout
        return ESTABLISHED if is_behind else ORDINARY
