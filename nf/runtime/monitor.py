"""The supervisor's check of the store, which feeds the readiness probe, the log and the gauges."""

import asyncio
import contextlib
import logging
from typing import NoReturn

from nf.store import metrics
from nf.store.client import Store
from nf.store.data_loss import DataLossDetector, emptied_at
from nf.store.errors import StoreError
from nf.store.servers import health
from nf.store.servers.url import Address, format_address

log = logging.getLogger(__name__)

_PROBE_SECONDS = 0.5


class StoreMonitor:
    """Checks whether the store is reachable, and logs each outage, recovery and loss of data."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loss_detector = DataLossDetector(store)
        self._problem: str | None = None
        self._down: set[Address | None] = set()
        self._running_check: asyncio.Task[str] | None = None

    async def check(self) -> str:
        """Returns why the store can serve no request, or "" if it can serve.

        Raises FormatError if the store has the format of a later release.
        """
        # Probes share a check that is under way, which may be waiting for a silent shard.
        if not self._running_check or self._running_check.done():
            self._running_check = asyncio.create_task(self._check())
        return await asyncio.shield(self._running_check)

    async def usable(self) -> bool:
        """Whether the store can serve, for the readiness probe.

        It does while a replica stands in for its primary. A probe cannot wait for one of several
        servers that does not answer, so if the check is then slow, the previous one counts.
        """
        has_several = len(self._store.topology.servers) > 1
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PROBE_SECONDS if has_several else None):
                await self.check()
        return self._problem == "" or self._store.is_failing_over()

    async def _check(self) -> str:
        before, self._problem = self._problem, await self._find_problem()
        metrics.UP.set(not self._problem)
        if self._problem and not before:
            log.error("the store is unreachable", extra={"reason": self._problem})
        elif before and not self._problem:
            log.info("the store is reachable")
        if before != "" and not self._problem:
            await self._warn_of_settings()
        return self._problem

    async def watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(1)
            await self.check()

    async def refresh_gauges(self) -> None:
        metrics.EMPTIED.set(await emptied_at(self._store))
        await health.refresh_gauges(self._store)

    async def _find_problem(self) -> str:
        try:
            await self._store.open()
        except StoreError as error:
            metrics.PRIMARIES_DOWN.set(1)
            return str(error)
        survey = await self._loss_detector.survey()
        metrics.PRIMARIES_DOWN.set(len(survey.down))
        if survey.emptied:
            log.error(
                "the store, or one of its shards, has lost all its data: restore a backup, or let"
                " the peers register and subscribe again"
            )
        if not survey.up:
            return str(next(iter(survey.down.values())))
        for node in survey.down.keys() - self._down:
            about = {"node": format_address(node) if node else "", "reason": str(survey.down[node])}
            log.error("a shard is unreachable; the others go on serving", extra=about)
        if self._down and not survey.down:
            log.info("every shard is reachable")
        self._down = set(survey.down)
        return ""

    async def _warn_of_settings(self) -> None:
        for node in (await health.inspect(self._store)).primaries:
            if node.may_evict:
                log.warning(
                    "Redis may drop data when it is full: set maxmemory-policy to noeviction",
                    extra={"node": node.address, "policy": node.eviction_policy},
                )
