"""The sweep: a pass over all buckets that repairs hints and counts, and removes stale bindings.

One replica runs it at intervals, and after a failover, a broken connection to Redis, a failed write
of a binding or the death of a worker. A shard that fails over may lose hints whose records another
shard has kept, and changes of which subscribers have yet to hear. It also runs when bindings may
lack the terms that `bsf.match_ipv6_subnet` needs, and adds those. `rules.record` explains buckets
and hints.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import Any, NoReturn

from nf.bsf import metrics
from nf.bsf.procedures.cleanup import remove_stale
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.record import DIGEST_LENGTH, SETTLE_SECONDS, Binding, now_ms
from nf.bsf.rules.staleness import names_earlier_start
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.keys import BUCKETS, SUBSCRIBERS, subscribers_key
from nf.bsf.store.maintenance import CleanupStore, SweepSchedule
from nf.store.client import Store
from nf.store.errors import StoreFullError
from nf.store.patterns.hashes import delete_if, pages
from nf.store.patterns.lease import Lease
from nf.store.patterns.scanning import scan
from nf.store.shared_clock import join

_MAX_DANGLING = 50_000
_LEASE_SECONDS = 10
_POLL_SECONDS = 1.0
_LONGEST_SUBNET_PAUSE = 300.0
# The sweep rests this many times as long as it works.
_REST = 3

_Hint = tuple[bytes, bytes, bytes]
"""A bucket's key, the id of a binding or a subscription, and the hint's version."""


class Sweep:
    """One pass over every bucket. It is safe beside traffic, and beside another pass."""

    def __init__(
        self,
        store: Store,
        registries: Sequence[Registry[Any]],
        subscriptions: Subscriptions,
        max_age: float,
    ) -> None:
        self._store = store
        self._registries = {registry.bindings.prefix: registry for registry in registries}
        self._subscriptions = subscriptions
        self._max_age = max_age
        self._restarts: Mapping[str, bytes] = {}
        self._pcfs: set[str] = set()
        self.dangling: list[_Hint] = []
        """The hints that led nowhere when they were seen, and are still to be checked again."""
        self._seen: Counter[bytes] = Counter()

    async def run(
        self,
        *,
        rest: float = 0,
        subscribers_first: bool = False,
        visited: Callable[[int], None] | None = None,
    ) -> None:
        """Makes the pass, and pauses `rest` times as long as it works.

        `subscribers_first` repairs the subscriptions before the pass as well as after it. `visited`
        is called with the number of buckets in each finished batch.
        """
        await join(self._store)
        if subscribers_first:
            await self._subscriptions.repair()
        counts = {prefix: registry.bindings.count for prefix, registry in self._registries.items()}
        before = {prefix: await count.totals() for prefix, count in counts.items()}
        lacking = {prefix: await count.without_subnets() for prefix, count in counts.items()}
        cleanups = CleanupStore(self._store)
        self._restarts = await cleanups.restarts()
        async for keys in scan(self._store, BUCKETS + b"*"):
            started = monotonic()
            await asyncio.gather(*map(self._visit, keys))
            if visited:
                visited(len(keys))
            await asyncio.sleep(rest * (monotonic() - started))
        for pcf_id in self._restarts.keys() - self._pcfs:
            await cleanups.forget(pcf_id, self._restarts[pcf_id])
        await self._subscriptions.repair()
        await self._remove_dangling()
        await asyncio.sleep(0.1)  # Workers report their changes a moment after making them.
        for prefix, count in counts.items():
            with contextlib.suppress(StoreFullError):
                await count.subnets_added(lacking[prefix])
                await count.correct(self._seen[prefix], before[prefix])

    async def _visit(self, key: bytes) -> None:
        registry = self._registries.get(key[:-DIGEST_LENGTH])
        async for page in pages(self._store, key):
            records = []
            if registry:
                records = [name for name in page if registry.bindings.home(name) == key]
                self._seen[registry.bindings.prefix] += len(records)
                bindings = [registry.bindings.parse(name, page[name]) for name in records]
                for binding in bindings:
                    await self._check_binding(registry, binding)
            hints = [(key, name, version) for name, version in page.items() if name not in records]
            dangling = await self._leading_nowhere(hints)
            self.dangling += dangling
            if len(self.dangling) > _MAX_DANGLING:
                await self._remove_dangling()

    async def _check_binding(self, registry: Registry[Any], binding: Binding[Any]) -> None:
        """Removes a binding that is too old or predates a restart, or else repairs its indexes."""
        age = (now_ms() - binding.record.touched) / 1000
        self._pcfs.add(pcf_id := binding.model.pcf_id.lower())
        restart = self._restarts.get(pcf_id)
        if self._max_age and age > self._max_age:
            await remove_stale(registry, [binding], "age")
        elif restart and names_earlier_start(binding, restart):
            await remove_stale(registry, [binding], "restart")
        else:
            with contextlib.suppress(StoreFullError):
                await self._restore_hints(registry.bindings, binding)
                await self._add_terms(registry.bindings, binding)

    async def _add_terms(self, bindings: BindingStore[Any], binding: Binding[Any]) -> None:
        """Gives a binding the terms that a replica with other settings has left out."""
        if (record := bindings.with_all_terms(binding)) != binding.record:
            # No deadline is needed, since a later pass restores a hint that is removed meanwhile.
            await bindings.rewrite(binding, bindings.of(binding.id, record), math.inf)

    async def _restore_hints(self, bindings: BindingStore[Any], binding: Binding[Any]) -> None:
        """Puts back hints that are missing after a failover, or in a backup taken under traffic."""
        replies = {name: bindings.has_hint(binding.id, name) for name in binding.hinted}
        for reply in bindings.note_lengths(binding):
            await reply
        lost = [name for name, reply in replies.items() if not await reply]
        if lost and (now := await bindings.get(binding.id)) and now.stored == binding.stored:
            await asyncio.gather(*bindings.put_hints(binding.id, lost))
            metrics.REPAIRS.labels("restored").inc(len(lost))

    async def _leading_nowhere(self, hints: Sequence[_Hint]) -> list[_Hint]:
        if len(hints) == 1:
            return [] if await self._is_valid(*hints[0][:2]) else [*hints]
        valid = await asyncio.gather(*(self._is_valid(key, name) for key, name, _ in hints))
        return [hint for hint, is_valid in zip(hints, valid, strict=True) if not is_valid]

    async def _is_valid(self, key: bytes, name: bytes) -> bool:
        """Whether the hint `name` in bucket `key` leads to something that belongs there."""
        if key.startswith(SUBSCRIBERS):
            subscription = await self._subscriptions.stored.get(name)
            return subscription is not None and subscribers_key(subscription.supi) == key
        if not (registry := self._registries.get(key[:-DIGEST_LENGTH])):
            return True  # A kind that a later release knows.
        binding = await registry.bindings.get(name)
        return binding is not None and binding.record.has(key[-DIGEST_LENGTH:])

    async def _remove_dangling(self) -> None:
        """Gives changes in flight time to end, and removes the hints that still lead nowhere."""
        hints, self.dangling = self.dangling, []
        if hints:
            await asyncio.sleep(SETTLE_SECONDS)
        for start in range(0, len(hints), 500):
            dangling = await self._leading_nowhere(hints[start : start + 500])
            removed = await asyncio.gather(*(delete_if(self._store, *hint) for hint in dangling))
            metrics.REPAIRS.labels("removed").inc(sum(removed))


class Sweeper:
    """The background job that runs a sweep when one is due or requested, on one replica."""

    def __init__(
        self, store: Store, sessions: BindingStore[Any], sweep: Callable[[], Sweep], interval: float
    ) -> None:
        self._store = store
        self._sessions = sessions
        self._schedule = SweepSchedule(store)
        self._lease = Lease(store, "bsf-sweep")
        self._sweep = sweep
        self._interval = interval
        self._known_disruptions = 0
        self._subnet_pause = self._subnets_due = 0.0

    async def run(self) -> NoReturn:
        if self._sessions.kind.by_subnet:
            # A patch made without the setting takes a binding's /64 away, and no count shows that.
            await self._schedule.request()
        while True:
            if (disruptions := self._store.disruptions) != self._known_disruptions:
                await self._schedule.request()
                self._known_disruptions = disruptions
            request = await self._schedule.requested()
            due = abs(time.time() - await self._schedule.last_finished()) >= self._interval
            wanted = request or due or await self._subnets_missing()
            if wanted and await self._lease.hold(_LEASE_SECONDS):
                await self._run_pass(request)
            await asyncio.sleep(min(self._interval / 4, _POLL_SECONDS))

    async def _subnets_missing(self) -> bool:
        """Whether a replica without `bsf.match_ipv6_subnet` has added bindings since the last pass.

        This asks twice, because one reading may fall between a worker's two counts. For as long as
        such a replica goes on adding, the answer is yes less and less often.
        """
        if time.monotonic() < self._subnets_due:
            return False
        count = self._sessions.count
        missing = bool(await count.without_subnets() and await count.without_subnets())
        doubled = min(2 * self._subnet_pause or _POLL_SECONDS, _LONGEST_SUBNET_PAUSE)
        self._subnet_pause = doubled if missing else 0
        self._subnets_due = time.monotonic() + self._subnet_pause
        return missing

    async def _run_pass(self, request: bytes | None) -> None:
        task = asyncio.create_task(self._sweep().run(rest=_REST, subscribers_first=bool(request)))
        try:
            while not (await asyncio.wait([task], timeout=_LEASE_SECONDS / 3))[0]:
                await self._lease.hold(_LEASE_SECONDS)
            task.result()
            await self._schedule.finish(request)
        finally:
            task.cancel()
            await self._lease.release()
