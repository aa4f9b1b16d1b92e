"""Seeing to it that subscribers hear of a change whose worker dies or loses the store.

Bindings and subscriptions are in different Redis slots, so they cannot change together. The duty to
update the subscriptions is therefore stored before the change, in one of two ways:

- A recheck names one subscription. It is for changes whose subscribers are known beforehand.
- A worker's entry stands for all its changes, so that the usual ones need not look first. The
  worker renews it each second. It abandons the entry if it cannot tell whether a change was made.

A background job updates the subscription of each recheck. For an abandoned entry it updates all
subscriptions, and asks for a sweep, since a binding may have been left without its hints.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Mapping, Sequence
from time import monotonic
from typing import NoReturn, TypeVar

from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.record import SETTLE_SECONDS, token
from nf.bsf.store.maintenance import SweepSchedule
from nf.bsf.store.subscriptions import read_subscribers
from nf.bsf.store.writers import WriterStore
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError
from nf.store.steps import complete, one_step

T = TypeVar("T")

_GATHER_SECONDS = 0.02
_LEASE_SECONDS = 10
_LEAVE_SECONDS = 1.0
_MOST_ABANDONED = 64


class Writer:
    """One worker's entry, and what it still owes for the requests that it has answered."""

    def __init__(self, store: Store, subscriptions: Subscriptions) -> None:
        self._store = store
        self._subscriptions = subscriptions
        self._entries = WriterStore(store)
        self._in_doubt = False
        self._is_running = False
        self._removed: dict[str, list[str]] = {}
        """The ids of the bindings whose removal is still to be reported, by SUPI."""
        self._reporter: asyncio.Task[None] | None = None

    def removed(self, supi: str, binding_id: bytes) -> None:
        """Tells this UE's subscribers, in a moment, that one of its bindings is gone."""
        self._removed.setdefault(supi, []).append(binding_id.decode())
        if not self._reporter:
            self._reporter = asyncio.create_task(self._keep_reporting())

    def doubt(self) -> None:
        """Notes that a binding may have changed without its subscribers being told."""
        self._in_doubt = True

    async def unless_away(self, work: Awaitable[T], otherwise: T) -> T:
        """Does what a worker's entry makes up for, so that a change need not wait for its shard."""
        try:
            return await work
        except OutageError:
            if not self._is_running:
                raise
            self.doubt()
            return otherwise

    async def run(self) -> NoReturn:
        """The job that keeps the worker's entry, and removes it at the end if nothing is owed."""
        name, self._is_running = token(), True
        try:
            while True:
                with contextlib.suppress(StoreError):
                    await self._entries.renew(name)
                    if self._in_doubt:
                        await self._entries.renew(successor := token())
                        name, self._in_doubt = successor, False
                await asyncio.sleep(SETTLE_SECONDS / 6)
        finally:
            if self._reporter:
                await asyncio.wait([self._reporter], timeout=_LEAVE_SECONDS)
            if not (self._reporter or self._in_doubt):
                self._entries.leave(name)

    async def _keep_reporting(self) -> None:
        try:
            while self._removed:
                await asyncio.sleep(_GATHER_SECONDS)
                removed, self._removed = self._removed, {}
                if not await self._report(removed):
                    # One shard that is away must not hold back the events of the other UEs.
                    each = (self._report({supi: ids}) for supi, ids in removed.items())
                    if not all(await asyncio.gather(*each)):
                        self.doubt()
        finally:
            self._reporter = None

    async def _report(self, removed: Mapping[str, Sequence[str]]) -> bool:
        """Tells the subscribers of these removals, and returns whether that has worked."""
        try:
            look = self._store.reads(*map(read_subscribers, removed))
            lists: list[list[bytes]] = await complete(one_step(look))
            await asyncio.gather(
                *(
                    self._subscriptions.report_removals(name, binding_ids)
                    for names, binding_ids in zip(lists, removed.values(), strict=True)
                    for name in names
                )
            )
        except (StoreError, Problem):
            return False
        return True


class Rechecks:
    """The background jobs that carry out the rechecks, and make up for abandoned entries."""

    def __init__(self, store: Store, subscriptions: Subscriptions) -> None:
        self._subscriptions = subscriptions
        self._writers = WriterStore(store)
        self._sweeps = SweepSchedule(store)

    async def run_for_subscriptions(self) -> NoReturn:
        stored, ages = self._subscriptions.stored, _Ages()
        while True:
            await asyncio.sleep(1)
            async for page in stored.rechecks():
                due = ages.settled(page)
                await self._subscriptions.update(due)
                await asyncio.gather(*map(stored.end_recheck, due, due.values()))
            ages.end_round()

    async def run_for_writers(self) -> NoReturn:
        writers, ages = self._writers, _Ages()
        while True:
            await asyncio.sleep(1)
            abandoned = ages.settled(await writers.all())
            ages.end_round()
            if len(abandoned) > _MOST_ABANDONED:
                # While a shard is lost they keep coming. One new entry stands for them all.
                await writers.renew(token())
            elif abandoned and await self._update_all():
                await self._sweeps.request()
            else:
                continue
            await asyncio.gather(*map(writers.remove, abandoned, abandoned.values()))

    async def _update_all(self) -> bool:
        """Updates every subscription. Returns False if one fails, or another replica does this."""
        lease, failed = self._writers.lease, False
        try:
            async for names in self._subscriptions.stored.names():
                if not await lease.hold(_LEASE_SECONDS):
                    return False
                updates = (self._subscriptions.update([name]) for name in names)
                failed |= any(await asyncio.gather(*updates, return_exceptions=True))
        finally:
            await lease.release()
        return not failed


class _Ages:
    """Knows for how long each entry of a hash has been seen with the same version."""

    def __init__(self) -> None:
        self._first_seen: dict[tuple[bytes, bytes], float] = {}
        self._this_round: dict[tuple[bytes, bytes], float] = {}

    def settled(self, entries: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
        """The entries so old that the change they stand for has committed or never will."""
        now = monotonic()
        seen = {entry: self._first_seen.get(entry, now) for entry in entries.items()}
        self._this_round |= seen
        return dict(entry for entry, since in seen.items() if now - since > SETTLE_SECONDS)

    def end_round(self) -> None:
        """Forgets the entries that `settled` has not been shown since the last round."""
        self._first_seen, self._this_round = self._this_round, {}
