"""How old the data of a replica is. There is no I/O here.

A server's replication id and offset say how much of a primary's history it holds. So a replica that
has reached the offset which the primary had at some moment holds all that was written by then. Only
our own monotonic clock is involved.
"""

from collections import deque
from collections.abc import Mapping
from math import inf
from typing import NamedTuple


class Position(NamedTuple):
    histories: tuple[str, str]
    """The replication id, and the one before the server was last promoted or followed another."""
    offset: int


def position_in(info: Mapping[str, str]) -> Position | None:
    """Reads the fields of INFO REPLICATION."""
    offset = info.get("master_repl_offset", "")
    histories = info.get("master_replid", ""), info.get("master_replid2", "")
    return Position(histories, int(offset)) if offset.isdigit() else None


class Freshness:
    """Remembers where the primaries have stood in the last `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._samples: dict[str, deque[tuple[float, int]]] = {}

    def note(self, asked: float, primary: Position) -> None:
        """Takes the position that a primary has given to a question of the time `asked`."""
        self._samples.setdefault(primary.histories[0], deque()).append((asked, primary.offset))
        for history, samples in list(self._samples.items()):
            while samples and samples[0][0] < asked - self._seconds:
                samples.popleft()
            if not samples:
                del self._samples[history]

    def complete_until(self, replica: Position) -> float:
        """The last time up to which a server is known to hold every write."""
        samples = (each for history in replica.histories for each in self._samples.get(history, ()))
        return max((asked for asked, offset in samples if offset <= replica.offset), default=-inf)
