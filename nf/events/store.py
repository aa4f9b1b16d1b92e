"""The history in Redis: for each part, its chunks by time, and what it has dropped."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec

from nf.base import clock
from nf.events import chunks
from nf.events.chunks import Unpacked
from nf.events.model import Event
from nf.events.parts import PARTS, Part
from nf.events.settings import HistorySettings
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.steps import Argument, all_replies

_WRITE = Script(lua(__file__, "part"), lua(__file__, "write"))
_EDIT = Script(lua(__file__, "part"), lua(__file__, "edit"))
_READ_TOGETHER = 32
_FACTS = ("bytes", "max_age", "dropped", "dropped_until", "dropped_for")


@dataclass(slots=True)
class Chunk:
    """A chunk on its way to the store. Its writer may add events, and write it again."""

    name: bytes
    data: bytes = b""
    count: int = 0
    last: float = 0
    stored: int = 0
    """How many of its events the store is known to have taken."""


class Gap(msgspec.Struct):
    """Events that were never written. The store joins neighbours once it has many gaps."""

    process: str
    cause: Literal["flood", "outage"]
    first: float
    last: float
    count: int = 0


@dataclass(frozen=True, slots=True)
class Extent:
    """What a part holds, and what it lacks. Times are on the steady clock."""

    size: int
    max_age: float
    """The age limit that the replicas have set, or 0 if the part is empty."""
    dropped: int
    """How many events were dropped for want of room. The latest was at `dropped_until`."""
    dropped_until: float
    dropped_for: str
    """The limit that was last reached: `max_bytes` or `maxmemory`."""
    gaps: list[Gap]


@dataclass(frozen=True, slots=True)
class Listed:
    """A stored chunk, and the time of its last event."""

    part: Part
    name: bytes
    last: float

    def overlaps(self, since: float, until: float) -> bool:
        return since <= self.last and chunks.start_of(self.name) <= until


class EventStore:
    """Writes, reads and edits chunks. A write waits for no replica of Redis."""

    def __init__(self, store: Store, settings: HistorySettings) -> None:
        self._store = store
        self._settings = settings
        self.sets_limits = False
        """Only a replica's settings become the limits. A command may not have been given them."""

    async def write(self, part: Part, chunk: Chunk) -> int | None:
        """Stores a chunk in place of its earlier form.

        If that was dropped or edited, nothing is written. This then returns how many events it had.
        """
        given = (chunk.name, repr(chunk.last), chunk.count, chunk.stored, chunk.data)
        stored = await self._write(part, b"", *given)
        return stored if stored >= 0 else None

    async def write_gap(self, part: Part, gap: Gap) -> None:
        await self._write(part, msgspec.json.encode(gap))

    async def trim(self, part: Part) -> None:
        await self._write(part, b"")

    async def sizes(self) -> dict[Part, int]:
        """The bytes that each part takes."""
        reads = [self._store.read("HGET", part.keys[1], "bytes") for part in PARTS]
        sizes = await all_replies(reads)
        return {part: int(size or 0) for part, size in zip(PARTS, sizes, strict=True)}

    async def extent(self, part: Part) -> Extent:
        _, facts, gaps = part.keys
        read = self._store.read
        values, noted = await all_replies(
            [read("HMGET", facts, *_FACTS), read("ZRANGE", gaps, 0, -1)]
        )
        size, max_age, dropped, until = (float(value or 0) for value in values[:4])
        found = [msgspec.json.decode(gap, type=Gap) for gap in noted]
        return Extent(int(size), max_age, int(dropped), until, (values[4] or b"").decode(), found)

    async def listing(self, parts: Sequence[Part], since: float, until: float) -> list[Listed]:
        """The chunks that may have events of this period, the one that ends last first."""
        asked = (repr(since), "+inf", "WITHSCORES")
        reads = [self._store.read("ZRANGEBYSCORE", part.keys[0], *asked) for part in parts]
        listed = [
            Listed(part, name, float(last))
            for part, reply in zip(parts, await all_replies(reads), strict=True)
            for name, last in pairs(reply).items()
        ]
        return sorted(
            (each for each in listed if each.overlaps(since, until)),
            key=lambda each: each.last,
            reverse=True,
        )

    async def read(self, listed: Sequence[Listed]) -> AsyncGenerator[tuple[Listed, Unpacked], None]:
        """Yields those of the chunks that still exist, in this order, with a turn for requests."""
        for start in range(0, len(listed), _READ_TOGETHER):
            some = listed[start : start + _READ_TOGETHER]
            reads = [self._store.read("HGET", each.part.keys[1], each.name) for each in some]
            for each, packed in zip(some, await all_replies(reads), strict=True):
                if packed:
                    yield each, Unpacked(each.name, packed)
                    await asyncio.sleep(0)

    async def edit(self, chunk: Listed, change: Callable[[list[Event]], list[Event]]) -> None:
        """Replaces a chunk's events by what `change` makes of them. That may be called again."""
        keys = chunk.part.keys
        while packed := await self._store.read("HGET", keys[1], chunk.name):
            process, events = Unpacked(chunk.name, packed).contents()
            digest = hashlib.sha1(packed, usedforsecurity=False).hexdigest()
            edited = chunks.pack(process, change(events))
            if await self._store.run(_EDIT, keys, (chunk.name, digest, edited)):
                return

    async def _write(self, part: Part, *given: Argument) -> int:
        settings = self._settings
        about = (repr(clock.time()), repr(part.share), int(part.is_routine))
        limits = (repr(settings.max_age), settings.max_bytes, int(self.sets_limits))
        reply: int = await self._store.run(
            _WRITE, part.keys, (*about, *limits, *given), write=False
        )
        return reply
