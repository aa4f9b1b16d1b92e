"""Whether the store is reachable and fit for use."""

import asyncio
import logging
from typing import NoReturn

from nf.store import metrics
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers import health
from nf.store.version import FORMAT_KEY

log = logging.getLogger(__name__)


class StoreMonitor:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._up: bool | None = None

    async def check(self) -> bool:
        """Raises FormatError for a store that this release must not touch."""
        try:
            await self._store.open()
            await self._store.read("EXISTS", FORMAT_KEY)
        except StoreError as error:
            if self._up is not False:
                log.error("the store is unreachable", extra={"reason": str(error)})
            self._up = False
        else:
            before, self._up = self._up, True
            if before is False:
                log.info("the store is reachable")
            if not before:
                await self._warn_of_eviction()
        metrics.UP.set(self._up)
        return self._up

    async def watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(1)
            await self.check()

    async def _warn_of_eviction(self) -> None:
        try:
            nodes = await health.inspect(self._store)
        except StoreError:
            return
        for node in nodes:
            if node.may_evict:
                log.warning(
                    "Redis may drop data when it is full: set maxmemory-policy to noeviction",
                    extra={"node": node.address, "policy": node.eviction_policy},
                )
