"""The subscribers of every service, and how their deliveries go."""

import time
from collections.abc import Sequence

import msgspec

from nf.admin.services import statuses
from nf.config import Settings
from nf.notifier.outbox import Standing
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


async def list_subscribers(
    settings: Settings, store: Store, services: Sequence[str], *, failing: bool
) -> list[SubscriberHealth]:
    """The failing ones first, or with `failing` only those."""
    rows: list[SubscriberHealth] = []
    every = statuses(settings, store)
    for name in services:
        found = [entry async for entry in every[name].subscribers()]
        for start in range(0, len(found), _BATCH):
            batch = dict(found[start : start + _BATCH])
            standings = await every[name].outbox.standings(list(batch))
            rows += (_row(name, *e, s) for e, s in zip(batch.items(), standings, strict=True))
    shown = (row for row in rows if row.failures or not failing)
    return sorted(shown, key=lambda row: (-row.failures, row.service, row.uri, row.id))


def _row(service: str, name: str, uri: str, standing: Standing) -> SubscriberHealth:
    health = standing.health
    state = "failing" if health.failures else "waiting" if standing.waiting_since else "current"
    waiting, delivered = map(_seconds_since, (standing.waiting_since, health.delivered_at))
    return SubscriberHealth(
        service, name, uri, state, waiting, delivered, health.failures, health.error or None
    )


def _seconds_since(milliseconds: int) -> float | None:
    return max(0, round(time.time() - milliseconds / 1000, 1)) if milliseconds else None
