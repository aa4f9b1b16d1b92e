"""The subscribers of every service, and how their deliveries go."""

import functools
import time
from collections.abc import AsyncIterator, Callable, Container, Sequence
from typing import NamedTuple

import msgspec

from nf.base.errors import NotFoundError
from nf.base.words import id_in
from nf.bdt.procedures.notifications import Warnings
from nf.bdt.service import Bdt
from nf.bdt.store.policies import PolicyGroup
from nf.bsf.model import BsfSubscription
from nf.bsf.service import Bsf
from nf.config import Settings
from nf.notifier.outbox import DeliveryState
from nf.notifier.producer import Producer
from nf.ops.audit import Audit
from nf.pfd.procedures.notifications import ChangeNotifications
from nf.pfd.service import Pfdf
from nf.store.client import Store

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
    def place(self) -> str:
        """In a paged list, where the failing ones come first."""
        return f"{int(not self.failures)}-{self.service}-{self.id}"


class _Audience(NamedTuple):
    """The subscribers that one producer tells."""

    service: str
    producer: Producer
    subscribers: Callable[[], AsyncIterator[tuple[str, str]]]
    inactive: Container[str] = ()
    """Of those that `subscribers` has given."""


async def list_subscribers(
    settings: Settings, store: Store, services: Sequence[str], *, failing: bool
) -> list[SubscriberHealth]:
    """The failing ones first, or with `failing` only those."""
    rows: list[SubscriberHealth] = []
    for audience in _audiences(settings, store, services):
        rows += await _rows(audience, [entry async for entry in audience.subscribers()])
    shown = (row for row in rows if row.failures or not failing)
    return sorted(shown, key=lambda row: (-row.failures, row.service, row.uri, row.id))


async def subscribers_to(bsf: Bsf, supi: str) -> list[tuple[SubscriberHealth, BsfSubscription]]:
    found = await bsf.status.subscriptions_of(supi)
    audience = _Audience("bsf", bsf.notifications, bsf.status.subscribers)
    rows = await _rows(audience, [(name, each.notif_uri) for name, each in found.items()])
    return [(row, found[row.id]) for row in rows]


async def delete_subscribers(
    settings: Settings,
    store: Store,
    services: Sequence[str],
    ids: Sequence[str],
    *,
    dry_run: bool,
    audit: Audit,
    deleted: Callable[[SubscriberHealth], None] = lambda _: None,
) -> list[SubscriberHealth]:
    """Ends them as the notifier ends one that keeps failing. If one is unknown, none is ended.

    `ids` may be Locations. `deleted` is told of each that has gone, in case the store then fails.
    """
    wanted = set(map(id_in, ids))
    found: list[tuple[Producer, SubscriberHealth]] = []
    for audience in _audiences(settings, store, services):
        named = [entry async for entry in audience.subscribers() if entry[0] in wanted]
        found += ((audience.producer, row) for row in await _rows(audience, named))
    if unknown := sorted(wanted - {row.id for _, row in found}):
        raise NotFoundError(f"no subscription has the id {', '.join(unknown)}; none was deleted")
    if not dry_run:
        for producer, row in found:
            what = f"ended {row.service} subscription {row.id}"
            async with audit.recording("subscriptions.delete", what):
                await producer.drop(row.id)
            deleted(row)
            await producer.outbox.forget(row.id)
    return [row for _, row in found]


def _audiences(settings: Settings, store: Store, services: Sequence[str]) -> list[_Audience]:
    bsf, pfd = Bsf(settings.bsf, store), Pfdf(settings.pfd, store)
    policies = Bdt(settings.bdt, store).stored

    unwarned: set[str] = set()

    async def warned(shelf: PolicyGroup) -> AsyncIterator[tuple[str, str]]:
        async for policy in policies.policies(shelf):
            if policy.notif_uri:
                if not policy.wants_warnings:
                    unwarned.add(policy.id)
                yield policy.id, policy.notif_uri

    every = [
        _Audience("bsf", bsf.notifications, bsf.status.subscribers),
        _Audience("pfd", ChangeNotifications(settings.pfd, store), pfd.status.subscribers),
        *(
            _Audience("bdt", Warnings(policies, shelf), functools.partial(warned, shelf), unwarned)
            for shelf in (policies.of_nefs, policies.of_afs)
        ),
    ]
    return [audience for audience in every if audience.service in services]


async def _rows(audience: _Audience, found: Sequence[tuple[str, str]]) -> list[SubscriberHealth]:
    rows: list[SubscriberHealth] = []
    for start in range(0, len(found), _BATCH):
        batch = found[start : start + _BATCH]
        delivery_states = await audience.producer.outbox.delivery_states(
            [name for name, _ in batch]
        )
        rows += (_row(audience, *e, s) for e, s in zip(batch, delivery_states, strict=True))
    return rows


def _row(audience: _Audience, name: str, uri: str, delivery: DeliveryState) -> SubscriberHealth:
    health = delivery.health
    state = "failing" if health.failures else "waiting" if delivery.waiting_since else "current"
    waiting, delivered = map(_seconds_since, (delivery.waiting_since, health.delivered_at))
    error, active = health.error or None, name not in audience.inactive
    return SubscriberHealth(
        audience.service, name, uri, state, waiting, delivered, health.failures, error, active
    )


def _seconds_since(milliseconds: int) -> float | None:
    return max(0, round(time.time() - milliseconds / 1000, 1)) if milliseconds else None
