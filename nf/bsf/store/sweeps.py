"""When the last sweep ended, and whether another is wanted sooner than usual."""

import time

from nf.bsf.rules.record import token
from nf.bsf.store.keys import SWEEP_WANTED, SWEPT
from nf.store.client import Store
from nf.store.patterns.full import write_anyway
from nf.store.patterns.hashes import delete_if
from nf.store.servers.pipeline import Reply


class SweepSchedule:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def last_finished(self) -> float:
        return float(await self._store.read("GET", SWEPT) or 0)

    def wish(self) -> Reply:
        return write_anyway(self._store, "HSET", SWEEP_WANTED, "wish", token())

    async def wished(self) -> bytes | None:
        """The latest wish, if no sweep has begun and finished since."""
        wish: bytes | None = await self._store.read("HGET", SWEEP_WANTED, "wish")
        return wish

    async def finish(self, wish: bytes | None) -> None:
        await write_anyway(self._store, "SET", SWEPT, time.time())
        if wish:
            await delete_if(self._store, SWEEP_WANTED, b"wish", wish)
