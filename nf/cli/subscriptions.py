"""`nf subscriptions`."""

import time
from collections.abc import AsyncIterator

import click
import msgspec

from nf.bdt.store.policies import BdtStore
from nf.bsf.service import Bsf
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.output import duration, print_json, print_line, print_table
from nf.cli.status import SERVICES
from nf.config import Settings
from nf.notifier.outbox import Outbox, Standing
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.store.client import Store

_BATCH = 500


class Row(msgspec.Struct, rename="camel"):
    service: str
    id: str
    uri: str
    state: str
    waiting_seconds: float | None
    last_delivery_seconds_ago: float | None
    failures: int
    error: str | None


@click.group()
def subscriptions() -> None:
    """Subscribers to BSF events, PFD changes and BDT warnings."""


@subscriptions.command("list")
@click.option("--service", type=click.Choice(SERVICES, case_sensitive=False))
@click.option("--failing", is_flag=True, help="Only those whose last attempt failed.")
@json_option
@with_settings
def list_(settings: Settings, service: str | None, failing: bool, as_json: bool) -> None:
    """List each subscriber with its delivery health, the failing ones first."""

    async def gather(store: Store) -> list[Row]:
        rows: list[Row] = []
        for name in [service] if service else SERVICES:
            found = [entry async for entry in _subscribers(name, settings, store)]
            for start in range(0, len(found), _BATCH):
                batch = dict(found[start : start + _BATCH])
                standings = await Outbox(store, name).standings(list(batch))
                rows += (_row(name, *e, s) for e, s in zip(batch.items(), standings, strict=True))
        return [row for row in rows if row.failures or not failing]

    rows = sorted(with_store(settings, gather), key=lambda r: (-r.failures, r.service, r.uri, r.id))
    if as_json:
        print_json(rows)
    elif not rows:
        print_line(f"There are no {'failing ' * failing}subscriptions.")
    else:
        print_table(
            ("SERVICE", "ID", "URI", "STATE", "WAITING", "DELIVERED", "FAILURES", "ERROR"),
            (
                (
                    *(r.service, r.id, r.uri, r.state, _span(r.waiting_seconds)),
                    *(_span(r.last_delivery_seconds_ago, " ago"), r.failures, r.error),
                )
                for r in rows
            ),
        )


def _subscribers(service: str, settings: Settings, store: Store) -> AsyncIterator[tuple[str, str]]:
    if service == "bsf":
        return ((n, s.notif_uri) async for n, s in Bsf(settings.bsf, store).subscriptions.all())
    if service == "pfd":
        return ((n, s.notify_uri) async for n, s in SubscriptionStore(store).all())
    return BdtStore(store, settings.bdt).subscribers()


def _row(service: str, name: str, uri: str, standing: Standing) -> Row:
    health = standing.health
    state = "failing" if health.failures else "waiting" if standing.waiting_since else "current"
    waiting, delivered = map(_seconds_since, (standing.waiting_since, health.delivered_at))
    return Row(service, name, uri, state, waiting, delivered, health.failures, health.error or None)


def _seconds_since(milliseconds: int) -> float | None:
    return max(0, round(time.time() - milliseconds / 1000, 1)) if milliseconds else None


def _span(seconds: float | None, suffix: str = "") -> str:
    return "" if seconds is None else duration(seconds) + suffix
