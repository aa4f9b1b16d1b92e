"""One attempt to deliver to one subscription, and what follows from its outcome."""

import logging
import time
from typing import NamedTuple

from nf.base.retries import backoff
from nf.base.tap import Tap
from nf.http.client import Client
from nf.http.http2_client import ClientError
from nf.notifier import metrics
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.outbox import Claim, Health
from nf.notifier.posting import Agent, Poster
from nf.notifier.producer import Delivery, Producer
from nf.notifier.retry import retry_after
from nf.notifier.scp import Scp
from nf.notifier.settings import NotifierSettings
from nf.sbi.message import Response

log = logging.getLogger(__name__)


class Attempt(NamedTuple):
    service: str
    subscription: str
    delivery: Delivery
    outcome: Response | ClientError
    seconds: float


class Courier:
    def __init__(
        self,
        settings: NotifierSettings,
        client: Client,
        guard: Guard,
        *,
        agent: Agent | None = None,
        scp: Scp | None = None,
        tap: Tap[Attempt] | None = None,
    ) -> None:
        self._tap = tap or Tap()
        self._settings = settings
        self._poster = Poster(settings, client, guard, agent, scp)

    async def deliver(self, producer: Producer, claim: Claim) -> None:
        delivery = await producer.prepare(claim.subscription)
        if delivery is None:
            # Failures that are over must not count towards `drop_after` when another comes.
            health = Health(claim.health.delivered_at) if claim.health.failures else None
            await producer.outbox.release(claim, None, health)
            return
        # A subscriber told of a change that a failover then undid would never be put right.
        await producer.outbox.confirm()
        # After a stall, another notifier may already have sent something newer than this.
        stalled = time.monotonic() - claim.asked > self._settings.lease / 2
        if stalled and not await self._holds(producer, claim):
            return
        started, reply = time.monotonic(), await self._post(delivery)
        if listener := self._tap.listener:
            seconds = time.monotonic() - started
            listener(Attempt(producer.outbox.name, claim.subscription, delivery, reply, seconds))
        if isinstance(reply, ClientError):
            outcome = "forbidden" if isinstance(reply, ForbiddenTargetError) else "unreachable"
            await self._fail(producer, claim, outcome, str(reply), 0)
            return
        if not delivery.done_after(reply.status):
            pause = retry_after(reply.header(b"retry-after"), time.time())
            await self._fail(producer, claim, "rejected", f"status {reply.status}", pause)
            return
        now = claim.at + int((time.monotonic() - claim.asked) * 1000)
        metrics.ATTEMPTS.labels(producer.outbox.name, "delivered").inc()
        metrics.LATENCY.labels(producer.outbox.name).observe(max(0, now - claim.since) / 1000)
        more = await producer.acknowledge(claim.subscription, delivery, reply)
        await producer.outbox.release(claim, 0 if more else None, Health(delivered_at=now))

    async def _post(self, delivery: Delivery) -> Response | ClientError:
        try:
            return await self._poster.post(delivery)
        except ClientError as error:
            return error

    async def _holds(self, producer: Producer, claim: Claim) -> bool:
        return all(await producer.outbox.renew([claim], self._settings.lease))

    async def _fail(
        self, producer: Producer, claim: Claim, outcome: str, reason: str, pause: float
    ) -> None:
        settings, service, before = self._settings, producer.outbox.name, claim.health
        metrics.ATTEMPTS.labels(service, outcome).inc()
        health = Health(
            before.delivered_at, before.failing_since or claim.at, before.failures + 1, reason
        )
        about = {"service": service, "subscription": claim.subscription, "reason": reason}
        hopeless = claim.at - health.failing_since >= settings.drop_after * 1000
        if hopeless and await self._holds(producer, claim):
            await producer.drop(claim.subscription)
            await producer.outbox.forget(claim.subscription)
            metrics.DROPPED.labels(service).inc()
            log.error("subscription dropped after failing for too long", extra=about)
            return
        if not before.failures:
            log.warning("a notification failed and will be retried", extra=about)
        delay = backoff(health.failures, settings.retry_initial, settings.retry_max)
        await producer.outbox.release(claim, max(delay, pause), health)
