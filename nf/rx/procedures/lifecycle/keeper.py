"""The background work of the life cycle. One worker at a time does it for the whole cluster.

Each peer's work is a task of its own, so a peer that hangs holds up nobody else's.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable
from typing import Any, NoReturn

from nf.base.clock import time
from nf.rx.procedures.lifecycle.audit import Audit
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.checks import Checks
from nf.rx.procedures.lifecycle.duties import Duties
from nf.rx.procedures.lifecycle.sweep import Sweep
from nf.rx.procedures.lifecycle.witness import LOST_SECONDS
from nf.rx.store.lists import Between
from nf.rx.store.peers import Link, PeerRecords
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.lease import Lease

log = logging.getLogger(__name__)

_LEASE_SECONDS = 5
_LOOK_SECONDS = 0.25
_RETRY_SECONDS = 1
# After an outage of the store, the workers need a moment to say that their connections live.
_SETTLE_SECONDS = 4


class Keeper:
    """Starts whatever work is due, for as long as this worker holds the lease."""

    def __init__(
        self,
        store: Store,
        book: SessionBook,
        records: PeerRecords,
        duties: Duties,
        checks: Checks,
        sweep: Sweep,
        new_audit: Callable[[], Audit],
    ) -> None:
        self._lease = Lease(store, "rx-keeper")
        self._book = book
        self._records = records
        self._duties = duties
        self._checks = checks
        self._sweep = sweep
        self._new_audit = new_audit
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    async def run(self) -> NoReturn:
        started = time()
        try:
            while True:
                if not await self._lease.hold(_LEASE_SECONDS):
                    await self._stop()
                    await asyncio.sleep(_RETRY_SECONDS)
                    continue
                renewed = time()
                while time() - renewed < _RETRY_SECONDS:
                    await self._start_due(audits=time() - started > _SETTLE_SECONDS)
                    await asyncio.sleep(_LOOK_SECONDS)
        finally:
            await self._stop()
            await self._lease.release()

    async def _start_due(self, *, audits: bool) -> None:
        self._start("sweep", self._sweep.run_and_pause)
        lists, restarts, links = await asyncio.gather(
            self._book.lists.all(), self._records.restarts(), self._records.links()
        )
        with_n5: dict[bytes, list[Between]] = defaultdict(list)
        for between in lists:
            work = self._checks.review_due if all(between) else self._duties.work_off
            self._start(between, work, between)
            if between.af and b"://" in between.pcf:
                with_n5[between.pcf].append(between)
        for pcf, own in with_n5.items():
            self._start(("n5", pcf), self._checks.watch_n5, pcf, own)
        for restart in restarts:
            self._start(restart, self._checks.after_restart, restart)
        lost: dict[bytes, list[Link]] = defaultdict(list)
        for link in links if audits else ():
            if time() - link.at > LOST_SECONDS:
                lost[link.af].append(link)
        for af, each in lost.items():
            self._start(("audit", af), self._new_audit().run, af, each)

    def _start(self, key: Hashable, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        """Starts a piece of work, unless the same is still running."""
        if key not in self._tasks:
            self._tasks[key] = task = asyncio.create_task(_guarded(work, arguments))
            task.add_done_callback(lambda _: self._tasks.pop(key))

    async def _stop(self) -> None:
        for task in (tasks := list(self._tasks.values())):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _guarded(work: Callable[..., Awaitable[None]], arguments: tuple[Any, ...]) -> None:
    try:
        await work(*arguments)
        return
    except StoreError as error:
        log.debug("a background job lost the store", extra={"reason": str(error)})
    except Exception:
        log.exception("a background job failed, and will start again")
    await asyncio.sleep(_RETRY_SECONDS)
