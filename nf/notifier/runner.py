"""The notifier's loop: it claims due subscriptions, renews their leases, and delivers in tasks."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Sequence
from time import monotonic
from typing import NoReturn

from nf.notifier import metrics
from nf.notifier.delivery import Deliverer
from nf.notifier.outbox import CHANNEL, Claim, PeerQueue
from nf.notifier.producer import Producer
from nf.notifier.resuming import Resumer
from nf.notifier.settings import NotifierSettings
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.pubsub import listen

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
"""The longest time between two looks at an outbox, in case a pub/sub message is lost."""

_GATHER_SECONDS = 0.1
_CLAIM_BATCH = 256
# A slower delivery stops counting towards `concurrency`, so hanging subscribers cannot use it up.
_SLOW_SECONDS = 0.1
_MAX_UNDER_WAY = 16384


async def run_notifier(
    store: Store, producers: Sequence[Producer], deliverer: Deliverer, settings: NotifierSettings
) -> NoReturn:
    """Delivers for all producers until cancelled. Pub/sub wakes it, and it polls as well."""
    runners = [_OutboxRunner(producer, deliverer, settings) for producer in producers]

    def wake(key: bytes | None) -> None:
        """A message names its outbox by the first key. That of an older release names none."""
        for producer, runner in zip(producers, runners, strict=True):
            if not key or key == producer.outbox.keys[0]:
                runner.news.set()

    async with asyncio.TaskGroup() as group:
        group.create_task(listen(store, CHANNEL, wake))
        for runner in runners:
            group.create_task(runner.run())
            group.create_task(runner.wake_for_news())
            group.create_task(runner.keep_leases())
            group.create_task(runner.resumer.keep_listing())
            group.create_task(runner.resumer.keep_refilling())
    raise AssertionError("the notifier ends only by being cancelled")


async def refresh_gauges(producers: Sequence[Producer]) -> None:
    for producer in producers:
        count, age = await producer.outbox.backlog()
        metrics.BACKLOG.labels(producer.outbox.name).set(count)
        metrics.OLDEST.labels(producer.outbox.name).set(age)


class _OutboxRunner:
    """Claims from one producer's outbox, and runs a bounded number of deliveries at once."""

    def __init__(
        self, producer: Producer, deliverer: Deliverer, settings: NotifierSettings
    ) -> None:
        self.news = asyncio.Event()
        """Is set when another process says that it has added to the outbox."""
        self._wake = asyncio.Event()
        self._producer = producer
        self._outbox = producer.outbox
        self._deliverer = deliverer
        self._settings = settings
        self._running: dict[asyncio.Task[None], Claim] = {}
        self._counted: dict[asyncio.Task[None], float] = {}
        """The deliveries that count towards `concurrency`, oldest first, and when each began."""
        self._is_full = False
        self._outbox.on_rescheduled = self._wake.set
        self.resumer = Resumer(self._outbox, deliverer.windows, self._claim_queued, self._wake.set)
        for outcome in metrics.OUTCOMES:
            metrics.ATTEMPTS.labels(self._outbox.name)[outcome] += 0
        metrics.DROPPED.labels(self._outbox.name)
        metrics.LATENCY.labels(self._outbox.name)

    async def run(self) -> NoReturn:
        try:
            while True:
                self._wake.clear()
                pause = await self._claim()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._wake.wait()
        finally:
            await self._release_claims()

    async def wake_for_news(self) -> NoReturn:
        """Wakes at once for a lone change. The changes of a stream share their trips to Redis."""
        while True:
            await self.news.wait()
            self.news.clear()
            self._wake.set()
            await asyncio.sleep(_GATHER_SECONDS)

    async def keep_leases(self) -> NoReturn:
        """Renews the leases of running deliveries, and cancels those whose lease is lost."""
        lease = self._settings.lease
        while True:
            await asyncio.sleep(lease / 3)
            if not (held := dict(self._running)):
                continue
            with contextlib.suppress(StoreError):
                holding = await self._outbox.renew(held.values(), lease)
                for task, holds in zip(held, holding, strict=True):
                    if not holds:
                        task.cancel()

    async def _claim(self) -> float:
        """Starts what is due, and returns the seconds until it is worth looking again."""
        slow = monotonic() - _SLOW_SECONDS
        for task in list(itertools.takewhile(lambda t: self._counted[t] < slow, self._counted)):
            del self._counted[task]
        free = self._settings.concurrency - len(self._counted)
        room = min(_CLAIM_BATCH, free, _MAX_UNDER_WAY - len(self._running))
        self._is_full = room <= 0
        if self._is_full:
            return _SLOW_SECONDS
        try:
            claims, upcoming = await self._outbox.claim(room, self._settings.lease)
        except StoreError:
            return POLL_SECONDS
        if claims:
            self._start(claims)
        return POLL_SECONDS if upcoming is None else min(upcoming, POLL_SECONDS)

    async def _claim_queued(self, queue: PeerQueue, wanted: int) -> bool:
        """Starts deliveries from a peer's queue, and returns whether more are left there."""
        room = min(wanted, _CLAIM_BATCH, _MAX_UNDER_WAY - len(self._running))
        if room <= 0:
            return True
        claims, left = await self._outbox.claim_queued(queue, room, self._settings.lease)
        if claims:
            self._start(claims)
        return left > 0

    def _start(self, claims: Sequence[Claim]) -> None:
        now = monotonic()
        for claim in claims:
            task = asyncio.create_task(self._deliver(claim))
            task.add_done_callback(self._finished)
            self._running[task], self._counted[task] = claim, now

    async def _deliver(self, claim: Claim) -> None:
        # After either failure the lease runs out, and the subscription is tried again.
        try:
            if queue := await self._deliverer.deliver(self._producer, claim):
                self.resumer.add(queue)
        except StoreError as error:
            log.debug("a delivery lost the store", extra={"reason": str(error)})
        except Exception:
            log.exception("a delivery failed", extra={"service": self._outbox.name})

    def _finished(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        self._counted.pop(task, None)
        if self._is_full:
            self._wake.set()

    async def _release_claims(self) -> None:
        """Gives running deliveries a second to finish, and then cancels the rest.

        Their claims are released, so that another notifier can take over at once.
        """
        if self._running:
            await asyncio.wait(list(self._running), timeout=1)
        unfinished = dict(self._running)
        for task in unfinished:
            task.cancel()
        releases = (self._outbox.release(claim, 0, None) for claim in unfinished.values())
        await asyncio.gather(*unfinished, *releases, return_exceptions=True)
