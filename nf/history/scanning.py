"""Reading the latest events that pass a test from some chunks."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from nf.events.model import Event, Subject
from nf.events.store import EventStore, Listed
from nf.history.documents import EventDocument, document
from nf.history.positions import LATEST, Position

# To look for more texts in a chunk takes longer than to decode it.
_MOST_NEEDLES = 32

Test = Callable[[Subject], object]


class Found(NamedTuple):
    """A stored event, and where it is. The first three members are its `Position`."""

    time: float
    chunk: bytes
    place: int
    process: str
    event: Event

    def document(self) -> EventDocument:
        return document(self.process, self.event)


async def newest_in(
    stored: EventStore,
    listed: Sequence[Listed],
    admits: Test,
    needles: Collection[bytes],
    limit: int,
    before: Position = LATEST,
) -> list[Found]:
    """The latest events that pass the test. A chunk with none of the `needles` has no such."""
    found: list[Found] = []
    oldest_needed, needles = 0.0, needles if len(needles) <= _MOST_NEEDLES else ()
    async with contextlib.aclosing(stored.read(listed)) as reading:
        async for entry, chunk in reading:
            if entry.last < oldest_needed:
                break
            if needles and not any(needle in chunk.plain for needle in needles):
                continue
            if places := [at for at, each in enumerate(chunk.subjects()) if admits(each)]:
                process, events = chunk.contents()
                more = [Found(events[n].time, chunk.name, n, process, events[n]) for n in places]
                found += [each for each in more if each[:3] < before]
            if len(found) >= 2 * limit or (len(found) >= limit and not oldest_needed):
                found = sorted(found, key=order_of, reverse=True)[:limit]
                oldest_needed = found[-1].time
    return sorted(found, key=order_of, reverse=True)[:limit]


def order_of(found: Found) -> tuple[float, bytes, int]:
    return found[:3]
