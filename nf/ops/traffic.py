"""The last few minutes of the whole cluster's traffic, for the console.

Each replica adds what its workers have counted to one stream, every few seconds. An idle one adds
nothing.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import NoReturn

import msgspec

from nf.base.metrics import LATENCY_BUCKETS
from nf.ops.exposition import Snapshot, merge
from nf.sbi.types import format_time
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.lease import LIVE_PREFIX

TICK_SECONDS = 3
TICKS = 100

_STREAM = LIVE_PREFIX + b"traffic"
_ADD = Script(lua(__file__, "traffic"))
_KEPT_MS = (TICKS + 3) * TICK_SECONDS * 1000
_MOST_ENTRIES = 20_000
# A replica may wait a second for a busy worker before it writes.
_SETTLE_SECONDS = 1.5

_Counts = Counter[str]
"""Requests by `SERVICE OUTCOME`, and by `le BOUND` the HTTP requests answered within that time."""


class Moment(msgspec.Struct, rename="camel"):
    """Rates are per second, and hold Rx too. Latencies are of HTTP, and null without requests."""

    time: str
    requests: float
    refused: float
    failed: float
    by_service: dict[str, float]
    median_seconds: float | None
    p99_seconds: float | None


async def record_traffic(
    store: Store, snapshots: Callable[[], Awaitable[list[Snapshot]]]
) -> NoReturn:
    """Every `TICK_SECONDS`, stores the requests that this replica's workers have newly counted."""
    before = _counts(merge(await snapshots()))
    while True:
        await asyncio.sleep(TICK_SECONDS - time.time() % TICK_SECONDS)
        tick, now = round(time.time() / TICK_SECONDS), _counts(merge(await snapshots()))
        added, before = now - before, now
        if added:
            await store.run(
                _ADD, [_STREAM], [tick, msgspec.json.encode(added), _KEPT_MS], write=False
            )


async def recent_traffic(store: Store) -> list[Moment]:
    """The cluster's traffic in each of the last `TICKS` ticks, oldest first."""
    ticks: dict[int, _Counts] = defaultdict(Counter)
    for _, (tick, added) in await store.read(
        "XREVRANGE", _STREAM, "+", "-", "COUNT", _MOST_ENTRIES
    ):
        ticks[int(tick)].update(msgspec.json.decode(added))
    last = int((time.time() - _SETTLE_SECONDS) / TICK_SECONDS)
    return [_moment(tick, ticks[tick]) for tick in range(last - TICKS + 1, last + 1)]


def _counts(families: Snapshot) -> _Counts:
    counts: _Counts = Counter()
    for (name, pairs), value in (sample for family in families for sample in family.samples):
        labels = dict(pairs)
        if labels.get("service") == "admin":
            continue
        if name == "nf_requests_total":
            outcome = {"4": "refused", "5": "failed"}.get(labels["status"][0], "served")
            counts[f"{labels['service']} {outcome}"] += int(value)
        elif name == "nf_diameter_requests_total":
            counts[f"rx {_rx_outcome(labels['result'])}"] += int(value)
        elif name == "nf_request_duration_seconds_bucket":
            counts[f"le {float(labels['le'])}"] += int(value)
    return counts


def _rx_outcome(result: str) -> str:
    if result.startswith("2") or result == "3006":
        return "served"
    return "failed" if result.startswith("3") or result == "5012" else "refused"


def _moment(tick: int, counts: _Counts) -> Moment:
    services, outcomes = Counter[str](), Counter[str]()
    for name, count in counts.items():
        service, _, outcome = name.partition(" ")
        if service != "le":
            services[service] += count
            outcomes[outcome] += count
    within = [counts[f"le {bound}"] for bound in LATENCY_BUCKETS]
    median, p99 = (quantile(share, within, counts["le inf"]) for share in (0.5, 0.99))
    return Moment(
        format_time(tick * TICK_SECONDS),
        services.total() / TICK_SECONDS,
        outcomes["refused"] / TICK_SECONDS,
        outcomes["failed"] / TICK_SECONDS,
        {service: count / TICK_SECONDS for service, count in sorted(services.items())},
        median,
        p99,
    )


def quantile(share: float, within: Iterable[int], total: int) -> float | None:
    """A quantile of the latency, estimated as Prometheus does from cumulative bucket counts."""
    if not total:
        return None
    rank, lower, below = share * total, 0.0, 0
    for bound, count in zip(LATENCY_BUCKETS, within, strict=True):
        if count >= rank:
            return lower + (bound - lower) * (rank - below) / (count - below)
        lower, below = bound, count
    return lower
