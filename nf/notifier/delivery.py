"""Delivering one notification: its headers, its route, its redirects, and when to try again."""

import asyncio
import functools
import logging
import math
import time
from collections.abc import Awaitable, Callable
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urljoin

from nf.base.retries import backoff
from nf.base.tap import Tap
from nf.http.client import Answered, Client, ClientError, NotConnectedError, Outgoing, parse_url
from nf.notifier import metrics
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.outbox import Claim, Health
from nf.notifier.producer import Delivery, Exchanged, Producer
from nf.notifier.scp import Scp, other_scp
from nf.notifier.settings import NotifierSettings
from nf.sbi.message import Headers, Response

__all__ = ["Agent", "Attempt", "Deliverer", "Exchanged", "Poster", "is_downgrade", "retry_after"]

log = logging.getLogger(__name__)

MAX_REDIRECTS = 3
MAX_RETRY_AFTER = 3600.0

Agent = Callable[[str], Awaitable[bytes]]
"""Given one of our NF types, its `User-Agent`."""


class Poster:
    """Sends a request to a URI that a peer gave us, directly or by an SCP. It follows redirects."""

    def __init__(
        self,
        settings: NotifierSettings,
        client: Client,
        guard: Guard,
        agent: Agent | None = None,
        scp: Scp | None = None,
    ) -> None:
        """`client` must connect only where `guard` allows."""
        self._settings = settings
        self._client = client
        self._guard = guard
        self._agent = agent
        self._scp = scp

    async def post(self, delivery: Delivery) -> Response:
        """Sends a delivery, and returns the reply. Raises ClientError if there is none.

        `notifier.timeout` limits the request and its redirects, but not the fetching of a token.
        """
        return (await self.exchange(delivery, self._settings.timeout)).reply

    async def exchange(self, delivery: Delivery, timeout: float) -> Exchanged:
        """Sends a delivery, and returns who answered what. Raises ClientError if nobody did."""
        try:
            headers = await self._headers(delivery)
        except ClientError as error:
            raise NotConnectedError(f"no access token: {error}") from None
        try:
            async with asyncio.timeout(timeout):
                return await self._follow(delivery, headers)
        except TimeoutError:
            raise ClientError(f"no reply within {timeout:g} s") from None

    async def probe(self, uri: str, timeout: float) -> float | None:
        """Proves a URI's origin alive, and returns when its oldest live connection was opened.

        The result is a Unix time, or None where a connection proves nothing: over HTTP/1.1, and
        through an SCP, where nothing is checked. Raises ClientError if the peer does not answer.
        """
        self._guard.check_uri(uri)
        if self._scp:
            return None
        try:
            async with asyncio.timeout(timeout):
                return await self._client.probe(parse_url(uri))
        except TimeoutError:
            raise ClientError(f"no reply within {timeout:g} s") from None

    async def _headers(self, delivery: Delivery) -> Headers:
        media = ((b"content-type", delivery.media),) if delivery.body else ()
        if delivery.credentials:
            return (*media, *await delivery.credentials())
        agent = b"nf-cluster"
        if self._agent and delivery.sender:
            agent = await self._agent(delivery.sender)
        callback = [(b"3gpp-sbi-callback", delivery.callback.encode())] if delivery.callback else []
        return (*media, (b"user-agent", agent), *callback)

    async def _follow(self, delivery: Delivery, headers: Headers) -> Exchanged:
        uri, scp = delivery.uri, None if delivery.northbound else self._scp
        for hop in range(MAX_REDIRECTS + 1):
            self._guard.check_uri(uri)
            url, routing = await scp.route(uri, self._guard) if scp else (uri, ())
            request = Outgoing(
                delivery.method,
                parse_url(url),
                headers + routing,
                delivery.body,
                self._settings.max_reply_bytes,
                connected_by=math.inf if hop else delivery.connected_by,
                spare=functools.partial(_pass_on, delivery.spare, uri) if delivery.spare else None,
                proxied=scp is not None,
            )
            reply, sent_at = await (scp.client if scp else self._client).exchange(request)
            if reply.status not in (307, 308):
                return Exchanged(uri, reply, sent_at)
            if scp and (root := other_scp(reply)):
                # A subscriber could have named this SCP, so it is trusted no more than a callback.
                self._guard.check_uri(root)
                scp = Scp(root, self._client)
            elif location := reply.header(b"location"):
                if is_downgrade(uri, uri := _redirected(uri, location)) and delivery.credentials:
                    raise ForbiddenTargetError("the redirect leads from https to http")
            else:
                return Exchanged(uri, reply, sent_at)
        raise ClientError(f"more than {MAX_REDIRECTS} redirects")


class Attempt(NamedTuple):
    """One attempt at a delivery and its outcome, as reported to the live trace (`nf trace`)."""

    service: str
    subscription: str
    delivery: Delivery
    outcome: Response | ClientError
    seconds: float


class Deliverer:
    """Sends a claimed subscription its next notification, and records the outcome in the outbox."""

    def __init__(
        self, settings: NotifierSettings, poster: Poster, tap: Tap[Attempt] | None = None
    ) -> None:
        self._settings = settings
        self._poster = poster
        self._tap = tap or Tap()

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
        started = time.monotonic()
        try:
            reply: Response | ClientError = await (delivery.send or self._poster.post)(delivery)
        except ClientError as error:
            reply = error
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

    async def _holds(self, producer: Producer, claim: Claim) -> bool:
        """Renews the claim's lease, and returns whether the claim is still ours."""
        return all(await producer.outbox.renew([claim], self._settings.lease))

    async def _fail(
        self, producer: Producer, claim: Claim, outcome: str, reason: str, pause: float
    ) -> None:
        """Schedules a retry in `pause` seconds or more, or drops a long-failing subscription."""
        settings, service, before = self._settings, producer.outbox.name, claim.health
        metrics.ATTEMPTS.labels(service, outcome).inc()
        health = Health(
            before.delivered_at, before.failing_since or claim.at, before.failures + 1, reason
        )
        about = {"service": service, "subscription": claim.subscription, "reason": reason}
        failed_too_long = claim.at - health.failing_since >= settings.drop_after * 1000
        if failed_too_long and await self._holds(producer, claim):
            await producer.drop(claim.subscription)
            await producer.outbox.forget(claim.subscription)
            metrics.DROPPED.labels(service).inc()
            log.error("subscription dropped after failing for too long", extra=about)
            return
        if not before.failures:
            log.warning("a notification failed and will be retried", extra=about)
        delay = backoff(health.failures, settings.retry_initial, settings.retry_max)
        await producer.outbox.release(claim, max(delay, pause), health)


def is_downgrade(uri: str, to: str) -> bool:
    return uri.lower().startswith("https:") and not to.lower().startswith("https:")


def _pass_on(spare: Callable[[Exchanged], None], uri: str, answered: Answered) -> None:
    spare(Exchanged(uri, *answered))


def _redirected(uri: str, location: bytes) -> str:
    try:
        return urljoin(uri, location.decode())
    except ValueError:
        raise ForbiddenTargetError("the redirect's Location is not a URI") from None


def retry_after(header: bytes | None, now: float) -> float:
    """The seconds that a Retry-After field asks for, up to an hour. It is 0 if unreadable."""
    text = (header or b"").decode("ascii", "replace").strip()
    try:
        seconds = float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), MAX_RETRY_AFTER)
