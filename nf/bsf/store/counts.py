"""The counters of stored bindings.

Records are spread over all slots, so a counter cannot commit with them. It follows within a moment,
and `procedures.sweep` corrects what a killed worker failed to report.
"""

import asyncio

from nf.bsf.store.keys import COUNTS
from nf.store.client import Store


class Count:
    """Counts the bindings of one kind. Changes go to the store once in each event-loop tick."""

    def __init__(self, store: Store, kind: str) -> None:
        self._store = store
        self._added, self._removed = f"{kind}:added", f"{kind}:removed"
        self._more = self._fewer = 0

    def add(self) -> None:
        if not (self._more or self._fewer):
            asyncio.get_running_loop().call_soon(self._report)
        self._more += 1

    def remove(self) -> None:
        if not (self._more or self._fewer):
            asyncio.get_running_loop().call_soon(self._report)
        self._fewer += 1

    async def totals(self) -> tuple[int, int]:
        """How many bindings were ever added, and how many ever removed."""
        added, removed = await self._store.read("HMGET", COUNTS, self._added, self._removed)
        return int(added or 0), int(removed or 0)

    async def stored(self) -> int:
        added, removed = await self.totals()
        return max(0, added - removed)

    async def correct(self, seen: int, before: tuple[int, int]) -> None:
        """Corrects the count after a sweep that has seen `seen` bindings.

        `before` holds the `totals` from the sweep's start. The sweep may have missed any change
        since then, so the count is only moved into the range that those changes allow.
        """
        added, removed = await self.totals()
        lowest, highest = seen - (removed - before[1]), seen + (added - before[0])
        if error := min(max(added - removed, lowest), highest) - (added - removed):
            await self._store.write("HINCRBY", COUNTS, self._added, error)

    def _report(self) -> None:
        changes = ((self._added, self._more), (self._removed, self._fewer))
        self._store.post([("HINCRBY", COUNTS, field, by) for field, by in changes if by])
        self._more = self._fewer = 0
