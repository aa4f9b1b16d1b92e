"""Nnef_PFDmanagement_Notify (TS 29.551 clause 4.2.4): what each subscriber is told next."""

import asyncio
import functools
import logging
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass

import msgspec

from nf.notifier.delivery import OnDrop
from nf.notifier.metrics import DROPPED
from nf.notifier.producer import Delivery, Subscriber
from nf.pfd import metrics
from nf.pfd.model import Feature, PfdChangeNotification, PfdChangeReport, negotiate
from nf.pfd.procedures.recovery import Recovery
from nf.pfd.procedures.reports import FailureReports
from nf.pfd.rules.history import Entry, difference
from nf.pfd.rules.validation import visible
from nf.pfd.settings import PfdSettings
from nf.pfd.store.applications import Page, PfdStore, retrying
from nf.pfd.store.keys import TAG
from nf.pfd.store.subscriptions import Position, Progress, SubscriptionStore
from nf.sbi.message import Response

log = logging.getLogger(__name__)

MAX_FAILED = 256
"""The most failed applications that are remembered for one subscriber."""

_MAX_SHARED = 64
_REPEATED_BYTES = 256 * 1024
_CALLBACK = "Nnef_PFDmanagement_PfdChangeNotification"


@dataclass(frozen=True, slots=True)
class _Notification:
    """An encoded notification, with the page of changes and the applications that it covers."""

    page: Page
    application_ids: tuple[str, ...]
    body: bytes


class ChangeNotifications:
    """The notifier's producer of PFD change notifications.

    Subscribers at the same position share one notification, which is composed only once.
    """

    def __init__(
        self,
        settings: PfdSettings,
        applications: PfdStore,
        subscriptions: SubscriptionStore,
        failures: FailureReports,
        recovery: Recovery,
        on_drop: OnDrop,
    ) -> None:
        self.outbox = subscriptions.outbox
        self._settings = settings
        self._applications = applications
        self._subscriptions = subscriptions
        self._failures = failures
        self._recovery = recovery
        self._on_drop = on_drop
        self._shared = functools.lru_cache(_MAX_SHARED)(self._start_composing)

    def subscribers(self) -> AsyncIterator[Subscriber]:
        return (Subscriber(name, each.notify_uri) async for name, each in self._subscriptions.all())

    async def prepare(self, subscription: str) -> Delivery | None:
        return await retrying(lambda: self._prepare(subscription))

    async def _prepare(self, subscription: str) -> Delivery | None:
        await self._recovery.wait_for_resend()
        if not (at := await self._subscriptions.position(subscription)):
            return None
        due = await asyncio.shield(self._shared(at))
        if at.cursor < due.page.forgotten_up_to:
            await self._drop_if_behind(subscription, due.page.forgotten_up_to)
            return None
        if not due.application_ids:
            await self._advance(subscription, at, due, [])
            return None
        uri = at.notify_uri
        if self._settings.append_notify:
            uri = re.sub(r"/?(?=[?#]|$)", "/notify", uri, count=1)
        return Delivery(uri, due.body, (at, due), callback=_CALLBACK, sender="NEF")

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        at, sent = delivery.receipt
        reports = _reports(reply)
        named = {name for report in reports for name in report.application_id}
        failed = [name for name in sent.application_ids if name in named]
        if failed:
            metrics.REPORTED.inc(len(failed))
            about = {
                "subscription": subscription,
                "applications": failed[:10],
                "reason": str(reports[0].pfd_error)[:300],
            }
            log.warning("a subscriber could not apply some PFDs", extra=about)
            await self._failures.add(failed)
        await self._advance(subscription, at, sent, failed)
        return not sent.page.last

    async def drop(self, subscription: str) -> bool:
        return await self._subscriptions.remove(subscription)

    async def _drop_if_behind(self, subscription: str, forgotten_up_to: int) -> None:
        """Ends a subscription that has missed removals which the store has since forgotten."""
        # If we stalled, another notifier may have brought it up to date since we last looked.
        at = await self._subscriptions.position(subscription)
        if at and at.cursor < forgotten_up_to and await self.drop(subscription):
            subscriber = Subscriber(subscription, at.notify_uri)
            await self._on_drop(TAG, subscriber, "which had missed more removals than are kept")
            DROPPED.labels(TAG).inc()
            about = {"service": TAG, "subscription": subscription}
            log.error("subscription dropped: it missed more removals than are kept", extra=about)

    async def _advance(
        self, name: str, at: Position, sent: _Notification, failed: list[str]
    ) -> None:
        """Records that the subscriber has had `sent`, and could not apply the ids in `failed`."""
        page, before = sent.page, at.progress
        unsent = [app for app in before.failed if app not in sent.application_ids]
        failed = unsent + failed
        progress = Progress(
            page.head if page.last else before.seen,
            page.head if len(failed) > MAX_FAILED else before.trusted_after,
            tuple(failed[:MAX_FAILED]),
        )
        await self._subscriptions.advance(name, at, page.end, progress)

    def _start_composing(self, at: Position) -> asyncio.Task[_Notification]:
        """Starts composing the notification for a position. A task that fails is not cached."""

        def forget_failure(task: asyncio.Task[_Notification]) -> None:
            if task.cancelled() or task.exception():
                self._shared.cache_clear()

        task = asyncio.create_task(self._compose(at))
        task.add_done_callback(forget_failure)
        return task

    async def _compose(self, at: Position) -> _Notification:
        """The notification for a position, which holds the next page of changes.

        It also repeats in full, as far as they fit, the applications that the subscriber could not
        apply before.
        """
        named, progress = at.application_ids, at.progress
        features = negotiate(at.supported_features)
        failed = [name for name in progress.failed if not named or name in named]
        async with self._recovery.tracking() as read:
            page = await self._applications.changes(at.cursor, named)
            retried = await self._applications.lookup(failed)
            read += (*page.entries, *retried.values())
        # Versions from before the subscription were never acknowledged, so none builds on them.
        not_before = max(at.since, progress.trusted_after)
        seen = progress.seen if Feature.PARTIAL_UPDATE in features else 0
        items = {
            entry.application_id: _encode_change(entry, features, seen, not_before)
            for entry in page.entries
        }
        room = _REPEATED_BYTES
        for name, entry in retried.items():
            if name in items or room > 0:
                items[name] = _encode_change(entry, features)
                room -= len(items[name])
        return _Notification(page, tuple(items), b"[%b]" % b",".join(items.values()))


def _encode_change(entry: Entry, features: Feature, seen: int = 0, not_before: int = 0) -> bytes:
    partial = difference(entry, seen, not_before)
    change = PfdChangeNotification(
        entry.application_id,
        removal_flag=not entry.application,
        partial_flag=bool(partial),
        pfds=visible(partial or entry.pfds, features),
    )
    return msgspec.json.encode(change)


def _reports(reply: Response) -> list[PfdChangeReport]:
    """The failures that a subscriber's reply reports.

    Any other body is ignored, since many receivers answer a success with 200 and a body of their
    own.
    """
    if not reply.body:
        return []
    try:
        found = msgspec.json.decode(reply.body, type=list[PfdChangeReport] | PfdChangeReport)
    except (ValueError, RecursionError):
        return []
    return found if isinstance(found, list) else [found]
