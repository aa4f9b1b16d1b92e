"""Delivering one notification: its turn at the peer, its outcome, and when to try again."""

import logging
import time
from collections.abc import Awaitable, Callable
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from nf.base.retries import backoff
from nf.base.words import duration
from nf.events.recorder import Recorder
from nf.http.client import ClientError, NotConnectedError
from nf.notifier import metrics
from nf.notifier.events import event_of
from nf.notifier.guard import ForbiddenTargetError
from nf.notifier.outbox import Claim, Health, PeerQueue, Waiting
from nf.notifier.poster import Poster
from nf.notifier.producer import Delivery, Producer, Subscriber
from nf.notifier.settings import NotifierSettings
from nf.notifier.window import Place, Window, Windows, peer_of
from nf.sbi.message import Response

log = logging.getLogger(__name__)

MAX_RETRY_AFTER = 3600.0

QUEUED_SECONDS = 300.0
"""How long a subscription stays in a peer's queue, if no notifier takes it from there.

A notifier of a release without these queues finds it only then.
"""

FRESH_SECONDS = 0.5
"""A delivery that has waited longer than this for its peer's window is rendered again."""

OnDrop = Callable[[str, Subscriber, str], Awaitable[None]]
"""Is given the service, the subscriber and the reason, when a subscription has been dropped."""


class Attempt(NamedTuple):
    """One attempt at a delivery, and its outcome."""

    delivery: Delivery
    outcome: Response | ClientError
    seconds: float


class Deliverer:
    """Sends a claimed subscription its next notification, and records the outcome in the outbox."""

    def __init__(
        self,
        settings: NotifierSettings,
        poster: Poster,
        recorder: Recorder | None = None,
        on_drop: OnDrop | None = None,
    ) -> None:
        self._settings = settings
        self._poster = poster
        self._recorder = recorder
        self._on_drop = on_drop
        self.windows = Windows()

    async def deliver(self, producer: Producer, claim: Claim) -> PeerQueue | None:
        """Makes one attempt. If too many wait for the peer, this returns the queue it joins."""
        delivery, peer, retry = None, claim.peer, bool(claim.health.failures)
        if not peer:
            if not (delivery := await self._render(producer, claim)):
                return None
            peer = peer_of(delivery.uri)
        window, rendered = self.windows.at(peer), time.monotonic()
        if delivery and not await window.has_room(retry=retry):
            queue = PeerQueue(peer, Waiting.RETRY if retry else Waiting.FIRST_ATTEMPT)
            await producer.outbox.release(claim, QUEUED_SECONDS, None, queue)
            return queue
        place = window.join(retry=retry)
        try:
            await place.granted
            if not delivery or time.monotonic() - rendered > FRESH_SECONDS:
                if not (delivery := await self._render(producer, claim)):
                    return None
                if peer_of(delivery.uri) != peer:
                    await producer.outbox.release(claim, 0, None)
                    return None
            # A subscriber told of a change that a failover then undid would never be put right.
            await producer.outbox.confirm()
            # After a stall, another notifier may already have sent something newer than this.
            stalled = time.monotonic() - claim.asked > self._settings.lease / 2
            if stalled and not await self._holds(producer, claim):
                return None
            worked = time.thread_time()
            attempt = await self._attempt(producer, claim, delivery)
            _adjust(window, place, attempt, claim.health, time.thread_time() - worked)
        finally:
            window.leave(place)
        await self._record(producer, claim, attempt, peer)
        return None

    async def _render(self, producer: Producer, claim: Claim) -> Delivery | None:
        """The subscription's next notification. If there is none, this ends the claim."""
        delivery = await producer.prepare(claim.subscription)
        if delivery is None:
            # Failures that are over must not count towards `drop_after` when another comes.
            health = Health(claim.health.delivered_at) if claim.health.failures else None
            await producer.outbox.release(claim, None, health)
        return delivery

    async def _attempt(self, producer: Producer, claim: Claim, delivery: Delivery) -> Attempt:
        started = time.monotonic()
        try:
            reply: Response | ClientError = await (delivery.send or self._poster.post)(delivery)
        except ClientError as error:
            reply = error
        seconds = time.monotonic() - started
        if self._recorder:
            event = event_of(producer.outbox.name, claim.subscription, delivery, reply)
            event.seconds = seconds
            self._recorder.write(event)
        return Attempt(delivery, reply, seconds)

    async def _record(self, producer: Producer, claim: Claim, attempt: Attempt, peer: str) -> None:
        """Counts an attempt's outcome, and ends the claim accordingly."""
        delivery, reply = attempt.delivery, attempt.outcome
        if isinstance(reply, ClientError) or not delivery.done_after(reply.status):
            await self._fail(producer, claim, attempt, peer)
            return
        now = _redis_time(claim)
        metrics.ATTEMPTS.labels(producer.outbox.name)["delivered"] += 1
        metrics.LATENCY.labels(producer.outbox.name).observe(max(0, now - claim.since) / 1000)
        more = await producer.acknowledge(claim.subscription, delivery, reply)
        if more is not None:
            await producer.outbox.release(claim, 0 if more else None, Health(delivered_at=now))

    async def _holds(self, producer: Producer, claim: Claim) -> bool:
        """Renews the claim's lease, and returns whether the claim is still ours."""
        return all(await producer.outbox.renew([claim], self._settings.lease))

    async def _fail(self, producer: Producer, claim: Claim, attempt: Attempt, peer: str) -> None:
        """Schedules a retry, or drops a subscription that has failed for too long."""
        settings, service, before = self._settings, producer.outbox.name, claim.health
        reply = attempt.outcome
        if isinstance(reply, ClientError):
            outcome = "forbidden" if isinstance(reply, ForbiddenTargetError) else "unreachable"
            pause = 0.0
        else:
            outcome, pause = "rejected", retry_after(reply.header(b"retry-after"), time.time())
        metrics.ATTEMPTS.labels(service)[outcome] += 1
        reason, failing_since = _reason(reply), before.failing_since or _redis_time(claim)
        health = Health(before.delivered_at, failing_since, before.failures + 1, reason)
        about = {"service": service, "subscription": claim.subscription, "reason": reason}
        failed_too_long = claim.at - health.failing_since >= settings.drop_after * 1000
        if failed_too_long and await self._holds(producer, claim):
            await producer.outbox.prune(PeerQueue(peer, Waiting.BACK_OFF))
            await self._drop(producer, Subscriber(claim.subscription, attempt.delivery.uri), reason)
            return
        if not before.failures:
            log.warning("a notification failed and will be retried", extra=about)
        delay = backoff(health.failures, settings.retry_initial, settings.retry_max)
        # A subscriber that fails in the same way again, while others succeed, has its own fault.
        others_succeed = time.monotonic() - self.windows.succeeded_at(peer) < delay / 2
        own_fault = before.error == reason and others_succeed
        may_hasten = not pause and (isinstance(reply, NotConnectedError) or not own_fault)
        queue = PeerQueue(peer, Waiting.BACK_OFF) if may_hasten else None
        await producer.outbox.release(claim, max(delay, pause), health, queue)

    async def _drop(self, producer: Producer, subscriber: Subscriber, reason: str) -> None:
        service = producer.outbox.name
        if await producer.drop(subscriber.id) and self._on_drop:
            why = f"which had failed for {duration(self._settings.drop_after)}: {reason}"
            await self._on_drop(service, subscriber, why)
        await producer.outbox.forget(subscriber.id)
        metrics.DROPPED.labels(service).inc()
        about = {"service": service, "subscription": subscriber.id, "reason": reason}
        log.error("subscription dropped after failing for too long", extra=about)


def _adjust(window: Window, place: Place, attempt: Attempt, before: Health, busy: float) -> None:
    """Tells a window's pace what an attempt has shown. We worked for `busy` seconds meanwhile."""
    pace, reply, now = window.pace, attempt.outcome, time.monotonic()
    sent = now - attempt.seconds
    if isinstance(reply, Response) and attempt.delivery.done_after(reply.status):
        pace.succeeded(sent, now, more_wait=window.has_waiting, busy=busy)
    elif isinstance(reply, ForbiddenTargetError) or (
        before.error == _reason(reply) and window.is_flowing
    ):
        pace.rejected(now)
    elif isinstance(reply, ClientError):
        (pace.timed_out if place.overdue else pace.unreachable)(sent, now)
    elif reply.status in (429, 503):
        pace.refused(sent, now)
    else:
        pace.rejected(now)


def _reason(reply: Response | ClientError) -> str:
    return str(reply) if isinstance(reply, ClientError) else f"status {reply.status}"


def _redis_time(claim: Claim) -> int:
    """The present in Redis's Unix milliseconds."""
    return claim.at + int((time.monotonic() - claim.asked) * 1000)


def retry_after(header: bytes | None, now: float) -> float:
    """The seconds that a Retry-After field asks for, up to an hour. It is 0 if unreadable."""
    text = (header or b"").decode("ascii", "replace").strip()
    try:
        seconds = float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), MAX_RETRY_AFTER)
