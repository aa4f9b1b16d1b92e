"""Listing the subscribers of every service with their delivery health, and ending subscriptions."""

import time
from collections.abc import Callable, Sequence

import msgspec

from nf.base.confirmations import check_seen, fingerprint
from nf.base.errors import NotFoundError
from nf.base.words import id_in
from nf.bsf.model import BsfSubscription
from nf.notifier.outbox import DeliveryState
from nf.notifier.producer import ListedProducer, Subscriber
from nf.ops.audit import Audit, named_callback
from nf.services import Services

_BATCH = 500


class SubscriberHealth(msgspec.Struct, rename="camel"):
    service: str
    id: str
    uri: str
    state: str
    waiting_seconds: float | None
    last_delivery_seconds_ago: float | None
    failures: int
    error: str | None
    active: bool
    """False for a BDT policy whose warnings are turned off."""

    @property
    def sort_key(self) -> str:
        """The sort key and cursor of this row in a paged list. Failing subscribers sort first."""
        return f"{int(not self.failures)}-{self.service}-{self.uri[:200]} {self.id}"

    def matches(self, search: str) -> bool:
        """Whether the callback, the id or the last error has this text, or its Location is that."""
        text = search.strip().strip("\"'<>").casefold()
        fields = (self.uri, self.id, self.error or "")
        return any(text in each.casefold() for each in fields) or id_in(text) == self.id


async def list_subscribers(
    services: Services, service: str | None, *, failing: bool, search: str = ""
) -> list[SubscriberHealth]:
    """The subscribers of one service or of all, failing ones first. `failing` keeps only those."""
    rows: list[SubscriberHealth] = []
    for name, producer in _producers(services, service):
        rows += await _rows(name, producer, [each async for each in producer.subscribers()])
    shown = (row for row in rows if (row.failures or not failing) and row.matches(search))
    return sorted(shown, key=lambda row: (-row.failures, row.service, row.uri, row.id))


def seen_of(rows: Sequence[SubscriberHealth]) -> str:
    """The `seen` of a dry run that would end these subscriptions. Their health does not count."""
    return fingerprint(sorted((row.service, row.id, row.uri) for row in rows))


async def subscribers_to(
    services: Services, supi: str
) -> list[tuple[SubscriberHealth, BsfSubscription]]:
    """The subscriptions to one UE's binding events, each with its delivery health."""
    found = await services.bsf.status.subscriptions_of(supi)
    subscribers = [Subscriber(name, each.notif_uri) for name, each in found.items()]
    rows = await _rows("bsf", services.bsf.notifications, subscribers)
    return [(row, found[row.id]) for row in rows]


async def delete_subscribers(
    services: Services,
    ids: Sequence[str],
    *,
    service: str | None = None,
    dry_run: bool,
    audit: Audit,
    seen: str | None = None,
    deleted: Callable[[SubscriberHealth], None] = lambda _: None,
) -> list[SubscriberHealth]:
    """Ends these subscriptions, and returns them. Each is dropped as if it had failed too long.

    An id may be given as its Location URI. If one is unknown, or is not of the given `service`,
    none is ended. One that somebody else ends meanwhile is left out of the result. A BDT policy
    outlives its warnings, so if they were already off, it is in the result and is not `active`.
    `deleted` is called as each one ends, so that the caller knows which have if the store fails.
    """
    wanted = set(map(id_in, ids))
    found: list[tuple[ListedProducer, SubscriberHealth]] = []
    for name, producer in _producers(services, service):
        named = [each async for each in producer.subscribers() if each.id in wanted]
        found += ((producer, row) for row in await _rows(name, producer, named))
    if unknown := sorted(wanted - {row.id for _, row in found}):
        raise NotFoundError(f"no subscription has the id {', '.join(unknown)}; none was deleted")
    rows = [row for _, row in found]
    check_seen(seen, seen_of(rows))
    if dry_run:
        return rows
    ended = []
    for producer, row in found:
        what = f"ended {row.service} subscription {row.id}"
        try:
            async with audit.recording("subscriptions.delete", what, named_callback(row.uri)):
                if not await producer.drop(row.id):
                    raise NotFoundError(row.id)
        except NotFoundError:
            if row.service == "bdt":
                ended.append(msgspec.structs.replace(row, active=False))
        else:
            ended.append(msgspec.structs.replace(row, active=True))
            deleted(row)
            await producer.outbox.forget(row.id)
    if not ended:
        raise NotFoundError(f"{', '.join(sorted(wanted))} ended meanwhile; none was deleted")
    return ended


def _producers(services: Services, service: str | None) -> list[tuple[str, ListedProducer]]:
    every: list[tuple[str, ListedProducer]] = [
        ("bsf", services.bsf.notifications),
        ("pfd", services.pfd.notifications),
        *(("bdt", warnings) for warnings in services.bdt.warnings),
    ]
    return [(name, producer) for name, producer in every if service in (None, name)]


async def _rows(
    service: str, producer: ListedProducer, subscribers: Sequence[Subscriber]
) -> list[SubscriberHealth]:
    rows: list[SubscriberHealth] = []
    for start in range(0, len(subscribers), _BATCH):
        batch = subscribers[start : start + _BATCH]
        states = await producer.outbox.delivery_states([each.id for each in batch])
        rows += (_row(service, *pair) for pair in zip(batch, states, strict=True))
    return rows


def _row(service: str, subscriber: Subscriber, delivery: DeliveryState) -> SubscriberHealth:
    (name, uri, active), health = subscriber, delivery.health
    state = "failing" if health.failures else "waiting" if delivery.waiting_since else "current"
    waiting, delivered = map(_seconds_since, (delivery.waiting_since, health.delivered_at))
    return SubscriberHealth(
        service, name, uri, state, waiting, delivered, health.failures, health.error or None, active
    )


def _seconds_since(milliseconds: int) -> float | None:
    return max(0, round(time.time() - milliseconds / 1000, 1)) if milliseconds else None
