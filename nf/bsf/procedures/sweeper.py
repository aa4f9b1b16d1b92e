"""When to sweep: at intervals, and after the store may have lost its last writes.

A shard that fails over may lose hints whose records another shard has kept, and changes of which
subscribers have yet to hear.
"""

import asyncio
import time
from collections.abc import Callable
from typing import NoReturn

from nf.bsf.procedures.sweep import Sweep
from nf.bsf.store.sweeps import SweepSchedule
from nf.store.client import Store
from nf.store.patterns.lease import Lease

_LEASE_SECONDS = 10
_POLL_SECONDS = 1.0
# The sweep rests this many times as long as it works.
_REST = 3


class Sweeper:
    def __init__(self, store: Store, sweep: Callable[[], Sweep], interval: float) -> None:
        self._store = store
        self._schedule = SweepSchedule(store)
        self._lease = Lease(store, "bsf-sweep")
        self._sweep = sweep
        self._interval = interval
        self._heeded = 0

    async def run(self) -> NoReturn:
        while True:
            if (disruptions := self._store.disruptions) != self._heeded:
                await self._schedule.wish()
                self._heeded = disruptions
            wish = await self._schedule.wished()
            due = abs(time.time() - await self._schedule.last_finished()) >= self._interval
            if (wish or due) and await self._lease.hold(_LEASE_SECONDS):
                await self._pass(wish)
            await asyncio.sleep(min(self._interval / 4, _POLL_SECONDS))

    async def _pass(self, wish: bytes | None) -> None:
        passing = asyncio.create_task(self._sweep().run(rest=_REST, subscribers_first=bool(wish)))
        try:
            while not (await asyncio.wait([passing], timeout=_LEASE_SECONDS / 3))[0]:
                await self._lease.hold(_LEASE_SECONDS)
            passing.result()
            await self._schedule.finish(wish)
        finally:
            passing.cancel()
            await self._lease.release()
