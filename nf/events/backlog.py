"""The events of one part that a process has yet to write."""

import math

from nf.events import chunks, metrics
from nf.events.chunks import Unpacked
from nf.events.model import Event
from nf.events.parts import Part
from nf.events.store import Chunk, EventStore, Gap

MOST_WAITING_BYTES = 8 << 20
"""The chunks of one part that may wait for the store. That is some 200,000 events."""

# A smaller chunk takes the next events too. A quiet day would otherwise leave thousands of chunks
# with one event each, which neither compress nor are quick to read.
_ENOUGH_EVENTS = 128
# A chunk is kept until its last event is too old, so it must not span much time.
_LONGEST_SPAN, _SPANS_PER_AGE = 600, 10


class Backlog:
    """Packs events into chunks, and keeps those until the store has taken them."""

    def __init__(self, part: Part, store: EventStore, process: str, max_age: float) -> None:
        self._part = part
        self._store = store
        self._process = process
        self._span = min(_LONGEST_SPAN, max_age / _SPANS_PER_AGE)
        self._open: tuple[Chunk, list[Event]] | None = None
        """The chunk that takes further events, and those that it has."""
        self._waiting: dict[bytes, Chunk] = {}
        self._waiting_bytes = 0
        self._gaps: dict[str, Gap] = {}
        self._unwritten = metrics.UNWRITTEN.labels(part.name)

    @property
    def unwritten(self) -> int:
        """How many events wait for the store."""
        return sum(chunk.count - chunk.stored for chunk in self._waiting.values())

    @property
    def is_empty(self) -> bool:
        return not (self._waiting or self._gaps)

    def add(self, events: list[Event]) -> None:
        """Takes events that are in the order of their times."""
        first, last = events[0].time, events[-1].time
        if self._waiting_bytes > MOST_WAITING_BYTES:
            self.note_gap(Gap(self._process, "outage", first, last, len(events)))
            return
        if self._open and self._open[0].last <= first <= self._open[1][0].time + self._span:
            chunk, events = self._open[0], self._open[1] + events
            self._take_off(chunk)
        else:
            chunk = Chunk(chunks.new_name(first))
        chunk.data, chunk.count, chunk.last = chunks.pack(self._process, events), len(events), last
        self._open = (chunk, events) if chunk.count < _ENOUGH_EVENTS else None
        self._waiting[chunk.name] = chunk
        self._waiting_bytes += len(chunk.data)

    def note_gap(self, gap: Gap) -> None:
        self._unwritten.inc(gap.count)
        self._keep_gap(gap)

    async def write(self) -> None:
        """Writes what waits now. If this raises StoreError, the rest goes on waiting."""
        for chunk in list(self._waiting.values()):
            count = chunk.count
            if (stored := await self._store.write(self._part, chunk)) is not None:
                self._carry_on(chunk, stored)
                continue
            chunk.stored = count
            if chunk.count == count:
                self._take_off(chunk)
        for cause in list(self._gaps):
            gap = self._gaps.pop(cause)
            try:
                await self._store.write_gap(self._part, gap)
            except BaseException:
                self._keep_gap(gap)
                raise

    def _carry_on(self, closed: Chunk, stored: int) -> None:
        """Moves to a new chunk the events that a dropped or edited one has not had."""
        self._take_off(closed)
        if self._open and self._open[0] is closed:
            self._open = None
        if rest := Unpacked(closed.name, closed.data).contents()[1][stored:]:
            self.add(rest)

    def _take_off(self, chunk: Chunk) -> None:
        if self._waiting.pop(chunk.name, None):
            self._waiting_bytes -= len(chunk.data)

    def _keep_gap(self, gap: Gap) -> None:
        kept = self._gaps.setdefault(gap.cause, Gap(gap.process, gap.cause, math.inf, 0))
        kept.first, kept.last = min(kept.first, gap.first), max(kept.last, gap.last)
        kept.count += gap.count
