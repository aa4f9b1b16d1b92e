"""The supervisor's check of the store, which feeds the readiness probe, the log and the gauges."""

import asyncio
import logging
from collections.abc import Collection
from typing import NoReturn

from nf.store import metrics
from nf.store.client import Store
from nf.store.data_loss import DataLossDetector, emptied_at
from nf.store.errors import ReplyError, StoreError
from nf.store.files import disk
from nf.store.servers import health
from nf.store.servers.abilities import UnfitStoreError, find_lacks
from nf.store.servers.url import Address, format_address
from nf.store.usability import RESTORING

log = logging.getLogger(__name__)

_PROBE_SECONDS = 0.5
_UNREACHABLE = "the store is unreachable"


class StoreMonitor:
    """Checks whether the store can serve, and logs each outage, recovery and loss of data."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._directory = store.dialer.directory
        self._loss_detector = DataLossDetector(store)
        self._outage: str | None = None
        self._problem = _UNREACHABLE
        self._down: set[Address | None] = set()
        self._fit: set[Address] = set()
        """The primaries that were found to have every command that we cannot do without."""
        self._unfit = ""
        self._faults: list[str] = []
        self._short_of_room = False
        self._running_check: asyncio.Task[str] | None = None

    async def start(self) -> None:
        """Makes the first check. Raises UnfitStoreError if the store answers, and is of no use."""
        await self.check()
        if self._unfit:
            raise UnfitStoreError(self._unfit)

    async def check(self) -> str:
        """Returns why this replica should get no requests, or "" if the store can serve.

        Raises FormatError if the store has the format of a later release.
        """
        # Probes share a check that is under way, which may be waiting for a silent shard.
        if not self._running_check or self._running_check.done():
            self._running_check = asyncio.create_task(self._check())
        return await asyncio.shield(self._running_check)

    async def why_unready(self) -> str:
        """The result of `check`, for the readiness probe.

        A primary that is away does not count while its replica stands in. A probe cannot wait for
        one of several servers, so if the check is then slow, the previous one counts.
        """
        store, has_several = self._store, len(self._store.topology.servers) > 1
        try:
            async with asyncio.timeout(_PROBE_SECONDS if has_several else None):
                problem = await self.check()
            serves = store.is_failing_over()
        except TimeoutError:
            problem, serves = self._problem, store.is_failing_over() or store.outages.just_ended
        return "" if serves and problem == _UNREACHABLE else problem

    async def _check(self) -> str:
        before, self._outage = self._outage, await self._find_outage()
        if self._outage == RESTORING != before:
            log.warning(RESTORING)
        elif self._outage not in ("", RESTORING) and before in (None, "", RESTORING):
            log.error(_UNREACHABLE, extra={"reason": self._outage})
        elif before and not self._outage:
            log.info("the store is reachable")
        nodes = [] if self._outage else self._store.topology.primaries
        nodes = [node for node in nodes if node not in self._down]
        if nodes:
            await self._check_commands(nodes)
        if nodes or self._directory:
            await self._check_disks(nodes)
        # Every replica shares an outside Redis. If its disk made them unready, discovery would end.
        own_fault = "".join(self._faults) if self._directory else ""
        self._problem = self._unfit or own_fault or (_UNREACHABLE if self._outage else "")
        metrics.UP.set(not self._problem)
        if before != "" and not self._outage:
            await self._warn_of_settings()
        return self._problem

    async def watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(1)
            await self.check()

    async def refresh_gauges(self) -> None:
        metrics.EMPTIED.set(await emptied_at(self._store))
        await health.refresh_gauges(self._store)

    async def _find_outage(self) -> str:
        try:
            await self._store.open()
        except StoreError as error:
            if isinstance(error, ReplyError):
                await self._check_commands(self._store.topology.primaries)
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

    async def _check_commands(self, nodes: Collection[Address]) -> None:
        """Examines each primary when it is first reached, and again for as long as it is unfit."""
        fatal = []
        for node in set(nodes) - self._fit:
            try:
                lacks = await find_lacks(self._store, node)
            except StoreError:
                return
            fatal += lacks.fatal
            if not lacks.fatal:
                self._fit.add(node)
                for lack in lacks.lesser:
                    log.warning("the store lacks a command", extra={"reason": lack})
        before, self._unfit = self._unfit, "; ".join(sorted(fatal))
        if self._unfit and self._unfit != before:
            log.error("the store cannot be used", extra={"reason": self._unfit})
        elif before and not self._unfit:
            log.info("the store has every command that nf needs")

    async def _check_disks(self, nodes: list[Address]) -> None:
        before = self._faults
        self._faults = await health.disk_faults(self._store, nodes)
        for fault in self._faults:
            if fault not in before:
                log.error("the store takes no writes", extra={"reason": fault})
        if before and not self._faults:
            log.info("the store's disk takes writes again")
        if self._directory and not self._faults and (room := await disk.measure(self._directory)):
            if room.warning and not self._short_of_room:
                log.warning("the store is short of room", extra={"reason": room.warning})
            self._short_of_room = bool(room.warning)

    async def _warn_of_settings(self) -> None:
        for node in (await health.inspect(self._store)).primaries:
            if node.may_evict:
                log.warning(
                    "Redis may drop data when it is full: set maxmemory-policy to noeviction",
                    extra={"node": node.address, "policy": node.eviction_policy},
                )
