"""`nf status`."""

import time
from typing import Any

import click
import msgspec

from nf.base.errors import NotFoundError
from nf.bdt.store.policies import BdtStore
from nf.bsf.service import Bsf
from nf.cli.nrf import describe_state, print_state
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.output import duration, print_json, print_line, print_table
from nf.config import Settings
from nf.notifier.outbox import Outbox
from nf.nrf.state import State, read_state
from nf.ops.presence import Replica, live_replicas
from nf.pfd.store.applications import PfdStore
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.store.client import Store
from nf.store.servers.health import NodeHealth, inspect

SERVICES = ("bsf", "pfd", "bdt")

_NEARLY_FULL = 0.85
_LONG_WAIT = 300
_LABELS = {
    "pduBindings": "PDU session bindings",
    "ueBindings": "UE bindings",
    "mbsBindings": "MBS session bindings",
    "bsfSubscriptions": "BSF subscriptions",
    "pfdApplications": "PFD applications",
    "pfdSubscriptions": "PFD subscriptions",
    "bdtPolicies": "BDT policies",
    "bdtDegradations": "BDT degradations",
}


class Backlog(msgspec.Struct, rename="camel"):
    subscriptions: int
    oldest_seconds: float


class Report(msgspec.Struct):
    location: str
    topology: str
    primaries: list[NodeHealth]
    replicas: list[Replica]
    counts: dict[str, int]
    backlog: dict[str, Backlog]
    nrf: State


@click.command()
@json_option
@with_settings
def status(settings: Settings, as_json: bool) -> None:
    """Show the store, replicas, counts, backlog and NRF state.

    Exits with 1 if no worker is live. What else needs attention is listed as a warning.
    """

    async def gather(store: Store) -> Report:
        return Report(
            settings.redis.location,
            store.topology.kind if settings.redis.url else "embedded",
            await inspect(store),
            await live_replicas(store),
            await census(settings, store),
            {name: Backlog(*await Outbox(store, name).backlog()) for name in SERVICES},
            await read_state(store),
        )

    report = with_store(settings, gather)
    if as_json:
        shown: dict[str, Any] = msgspec.to_builtins(report)
        print_json(shown | {"nrf": describe_state(report.nrf), "warnings": _warnings(report)})
    else:
        _print(report)
    if not any(replica.workers for replica in report.replicas):
        raise NotFoundError("no worker is live")


async def census(settings: Settings, store: Store) -> dict[str, int]:
    bsf, bdt = Bsf(settings.bsf, store), BdtStore(store, settings.bdt)
    return {
        **{f"{kind}Bindings": count for kind, count in (await bsf.counts()).items()},
        "bsfSubscriptions": await bsf.subscriptions.count(),
        "pfdApplications": await PfdStore(store).count(),
        "pfdSubscriptions": await SubscriptionStore(store).count(),
        "bdtPolicies": await bdt.count_policies(),
        "bdtDegradations": await bdt.count_degradations(),
    }


def _warnings(report: Report) -> list[str]:
    warnings = []
    for node in report.primaries:
        if node.may_evict:
            warnings.append(f"{node.address} may evict data: set maxmemory-policy to noeviction")
        if node.max_bytes and node.used_bytes > _NEARLY_FULL * node.max_bytes:
            warnings.append(f"{node.address} is nearly full")
    if report.replicas and not any(replica.notifier for replica in report.replicas):
        warnings.append("no notifier is live")
    for name, backlog in report.backlog.items():
        if backlog.oldest_seconds > _LONG_WAIT:
            warnings.append(f"{name} notifications are late: see nf subscriptions list")
    lost = [standing.nf_type for standing in report.nrf.profiles if not standing.registered]
    if lost or report.nrf.withdrawn:
        warnings.append(f"not registered at the NRF: {', '.join(lost) or 'withdrawn'}")
    return warnings


def _print(report: Report) -> None:
    print_line(f"Store: {report.location} ({report.topology})")
    tables: list[tuple[tuple[str, ...], list[tuple[object, ...]]]] = [
        (
            ("PRIMARY", "VERSION", "MEMORY", "APPEND-ONLY", "REPLICAS"),
            [
                (n.address, n.version, _memory(n), _yes(n.append_only), n.replicas)
                for n in report.primaries
            ],
        ),
        (
            ("HOST", "PID", "VERSION", "UP", "WORKERS", "NOTIFIER"),
            [
                (
                    r.host,
                    r.pid,
                    r.version,
                    duration(time.time() - r.started),
                    r.workers,
                    _yes(r.notifier),
                )
                for r in report.replicas
            ],
        ),
        (("STORED", "COUNT"), [(_LABELS[name], f"{n:,}") for name, n in report.counts.items()]),
        (
            ("BACKLOG", "WAITING", "OLDEST"),
            [
                (name, b.subscriptions, duration(b.oldest_seconds) if b.subscriptions else "")
                for name, b in report.backlog.items()
            ],
        ),
    ]
    for header, rows in tables:
        if rows:
            print_line("")
            print_table(header, rows)
    print_line("")
    if report.nrf.profiles:
        print_state(report.nrf)
    else:
        print_line("NRF: not in use")
    for warning in _warnings(report):
        print_line(f"Warning: {warning}")


def _memory(node: NodeHealth) -> str:
    limit = f" of {node.max_bytes / 2**20:,.0f}" if node.max_bytes else ""
    return f"{node.used_bytes / 2**20:,.0f}{limit} MiB"


def _yes(value: bool) -> str:
    return "yes" if value else "no"
