"""The counters of stored bindings.

Records are spread over all slots, so a counter cannot commit with them. It follows within a moment,
and `procedures.sweep` corrects what a killed worker failed to report.
"""

import asyncio

from nf.bsf.store.keys import COUNTS, SUBNET_COUNTS
from nf.store.client import Store


class Count:
    """Counts the bindings of one kind. Changes go to the store once in each event-loop tick.

    With `by_subnet`, each binding added is also counted as one that has the terms of its /64s. The
    difference between the two counts shows what replicas without that setting have added.
    """

    def __init__(self, store: Store, kind: str, *, by_subnet: bool = False) -> None:
        self._store = store
        self._by_subnet = by_subnet
        self._added, self._removed = f"{kind}:added", f"{kind}:removed"
        self._more = self._fewer = 0

    def add(self) -> None:
        if not (self._more or self._fewer):
            asyncio.get_running_loop().call_soon(self._report)
        self._more += 1

    def remove(self, number: int) -> None:
        if not (self._more or self._fewer):
            asyncio.get_running_loop().call_soon(self._report)
        self._fewer += number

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

    async def without_subnets(self) -> int:
        """How many added bindings may lack the terms of their /64s. It is 0 without `by_subnet`.

        A correction of the count also changes this number, and can make it negative.
        """
        if not self._by_subnet:
            return 0
        reads = [self._store.read("HGET", key, self._added) for key in (COUNTS, SUBNET_COUNTS)]
        added, complete = await asyncio.gather(*reads)
        return int(added or 0) - int(complete or 0)

    async def subnets_added(self, number: int) -> None:
        """Records that a sweep has dealt with what `without_subnets` gave at its start."""
        if number:
            await self._store.write("HINCRBY", SUBNET_COUNTS, self._added, number)

    def _report(self) -> None:
        changes = [(COUNTS, self._added, self._more), (COUNTS, self._removed, self._fewer)]
        if self._by_subnet:
            changes.insert(0, (SUBNET_COUNTS, self._added, self._more))
        self._store.post([("HINCRBY", key, field, by) for key, field, by in changes if by])
        self._more = self._fewer = 0
