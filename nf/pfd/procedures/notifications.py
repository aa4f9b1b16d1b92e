"""Nnef_PFDmanagement_Notify (TS 29.551 clause 4.2.4): what each subscriber is told next."""

import asyncio
import functools
import logging
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass

import msgspec

from nf.notifier.metrics import DROPPED
from nf.notifier.producer import Delivery, Subscriber
from nf.pfd import metrics
from nf.pfd.model import Feature, PfdChangeNotification, PfdChangeReport, negotiate
from nf.pfd.procedures.recovery import Recovery
from nf.pfd.procedures.reports import FailureReports
from nf.pfd.rules.history import Entry, difference
from nf.pfd.rules.validation import MAX_APPLICATION_BYTES, visible
from nf.pfd.settings import PfdSettings
from nf.pfd.store.applications import Page, PfdStore, retrying
from nf.pfd.store.keys import TAG
from nf.pfd.store.rollback import RollbackStore
from nf.pfd.store.subscriptions import Position, Progress, SubscriptionStore
from nf.sbi.message import Response
from nf.store.client import Store

log = logging.getLogger(__name__)

MAX_FAILED = 256

_SHARED_NOTICES = 64
_SPARE_MEMORY = 256
_CALLBACK = "Nnef_PFDmanagement_PfdChangeNotification"


@dataclass(frozen=True, slots=True)
class _Audience:
    """All that a notification depends on, so that subscribers who stand alike can share one."""

    head: int
    cursor: int
    since: int
    progress: Progress
    supported_features: str
    application_ids: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class _Notice:
    page: Page
    application_ids: tuple[str, ...]
    body: bytes


class ChangeNotifications:
    def __init__(self, settings: PfdSettings, store: Store) -> None:
        self._settings = settings
        self._applications = PfdStore(store)
        self._subscriptions = SubscriptionStore(store)
        self.failures = FailureReports(store)
        self.outbox = self._subscriptions.outbox
        self.recovery = Recovery(RollbackStore(store), settings.max_applications + _SPARE_MEMORY)
        self._notice = functools.lru_cache(_SHARED_NOTICES)(self._start_composing)

    async def prepare(self, subscription: str) -> Delivery | None:
        return await retrying(lambda: self._prepare(subscription))

    def subscribers(self) -> AsyncIterator[Subscriber]:
        return (Subscriber(name, each.notify_uri) async for name, each in self._subscriptions.all())

    async def _prepare(self, subscription: str) -> Delivery | None:
        await self.recovery.settled()
        if not (at := await self._subscriptions.position(subscription)):
            return None
        wanted = at.subscription
        audience = _Audience(
            at.head,
            at.cursor,
            at.since,
            at.progress,
            wanted.supported_features,
            wanted.application_ids,
        )
        notice = await asyncio.shield(self._notice(audience))
        if at.cursor < notice.page.horizon:
            await self._drop_if_behind(subscription, notice.page.horizon)
            return None
        if not notice.application_ids:
            await self._advance(subscription, at, notice, [])
            return None
        uri = wanted.notify_uri
        if self._settings.append_notify:
            uri = re.sub(r"/?(?=[?#]|$)", "/notify", uri, count=1)
        return Delivery(uri, notice.body, (at, notice), callback=_CALLBACK, sender="NEF")

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        at, notice = delivery.receipt
        reports = _reports(reply)
        named = {name for report in reports for name in report.application_id}
        failed = [name for name in notice.application_ids if name in named]
        if failed:
            metrics.REPORTED.inc(len(failed))
            about = {
                "subscription": subscription,
                "applications": failed[:10],
                "reason": str(reports[0].pfd_error)[:300],
            }
            log.warning("a subscriber could not apply some PFDs", extra=about)
            await self.failures.add(failed)
        await self._advance(subscription, at, notice, failed)
        return not notice.page.last

    async def drop(self, subscription: str) -> None:
        await self._subscriptions.remove(subscription)

    async def _drop_if_behind(self, subscription: str, horizon: int) -> None:
        # If we stalled, another notifier may have brought it up to date since we last looked.
        at = await self._subscriptions.position(subscription)
        if at and at.cursor < horizon:
            await self.drop(subscription)
            DROPPED.labels(TAG).inc()
            about = {"service": TAG, "subscription": subscription}
            log.error("subscription dropped: it missed more removals than are kept", extra=about)

    async def _advance(self, name: str, at: Position, notice: _Notice, failed: list[str]) -> None:
        page, before = notice.page, at.progress
        unsent = [app for app in before.failed if app not in notice.application_ids]
        failed = unsent + failed
        progress = Progress(
            page.head if page.last else before.seen,
            page.head if len(failed) > MAX_FAILED else before.trusted_after,
            tuple(failed[:MAX_FAILED]),
        )
        await self._subscriptions.advance(name, at, page.end, progress)

    def _start_composing(self, audience: _Audience) -> asyncio.Task[_Notice]:
        def forget_failure(task: asyncio.Task[_Notice]) -> None:
            if task.cancelled() or task.exception():
                self._notice.cache_clear()

        task = asyncio.create_task(self._compose(audience))
        task.add_done_callback(forget_failure)
        return task

    async def _compose(self, audience: _Audience) -> _Notice:
        named, progress = audience.application_ids, audience.progress
        features = negotiate(audience.supported_features)
        failed = [name for name in progress.failed if not named or name in named]
        async with self.recovery.witnessing() as read:
            page = await self._applications.changes(audience.cursor, named)
            retried = await self._applications.lookup(failed)
            read += (*page.entries, *retried.values())
        # Versions from before the subscription were never acknowledged, so none builds on them.
        not_before = max(audience.since, progress.trusted_after)
        seen = progress.seen if Feature.PARTIAL_UPDATE in features else 0
        items = {
            entry.application_id: _notification(entry, features, seen, not_before)
            for entry in page.entries
        }
        room = MAX_APPLICATION_BYTES
        for name, entry in retried.items():
            if name in items or room > 0:
                items[name] = _notification(entry, features)
                room -= len(items[name])
        return _Notice(page, tuple(items), b"[%b]" % b",".join(items.values()))


def _notification(entry: Entry, features: Feature, seen: int = 0, not_before: int = 0) -> bytes:
    partial = difference(entry, seen, not_before)
    notification = PfdChangeNotification(
        entry.application_id,
        removal_flag=not entry.application,
        partial_flag=bool(partial),
        pfds=visible(partial or entry.pfds, features),
    )
    return msgspec.json.encode(notification)


def _reports(reply: Response) -> list[PfdChangeReport]:
    """Many receivers answer a plain success with 200 and a body of their own."""
    if not reply.body:
        return []
    try:
        found = msgspec.json.decode(reply.body, type=list[PfdChangeReport] | PfdChangeReport)
    except (ValueError, RecursionError):
        return []
    return found if isinstance(found, list) else [found]
