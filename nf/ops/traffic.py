"""The last few minutes of the whole cluster's traffic, for the charts and the judgement of health.

Each replica stores what its workers have counted in each tick of a few seconds. It keeps its own
ticks in memory too, so those of an outage are stored under their own times when the store returns.

The stream `nf:live:traffic` has each tick's summary, which every release reads. The keys
`nf:live:{nf:live:traffic}:*` have the whole records, and each writer's last serial number.
"""

import asyncio
import contextlib
import itertools
import secrets
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

import msgspec

from nf.base import clock
from nf.base.metrics import LATENCY_BUCKETS
from nf.ops.component import running
from nf.ops.counts import Counts, counts_in, growth, summary_of
from nf.ops.exposition import Snapshot, merge
from nf.sbi.types import format_time
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX

TICK_SECONDS = 3
TICKS = 100

_SUMMARIES = LIVE_PREFIX + b"traffic"
# This tag puts a key into the slot of the summaries, which the first release has named.
_BESIDE = b"%s{%s}:" % (LIVE_PREFIX, _SUMMARIES)
_RECORDS = _BESIDE + b"records"
_ADD = Script(lua(__file__, "traffic"))
_KEPT_MS = (TICKS + 3) * TICK_SECONDS * 1000
_MOST_ENTRIES = 20_000
# A replica may wait a second for a busy worker before it writes.
_SETTLE_SECONDS = 1.5
_RETRY_SECONDS = 0.5


class Record(msgspec.Struct, array_like=True):
    """What one replica has counted in one tick. An idle replica stores one too."""

    writer: str
    serial: int
    tick: int
    counts: dict[str, int]


class Moment(msgspec.Struct, rename="camel"):
    """Rates are per second, and hold Rx too. Latencies are of HTTP, and null without requests."""

    time: str
    requests: float
    refused: float
    failed: float
    by_service: dict[str, float]
    median_seconds: float | None
    p99_seconds: float | None
    known: bool
    """False if no replica has reported on this moment. Its rates of 0 then mean nothing."""


@dataclass(frozen=True, slots=True)
class Tick:
    """The counts of all replicas in one tick, which began and ended at these steady times."""

    start: float
    end: float
    counts: Counts
    """An earlier release's replicas are missing from these, and are only in the `moment`."""
    moment: Moment


async def record_traffic(
    store: Store,
    snapshots: Callable[[], Awaitable[list[Snapshot]]],
    own: deque[Record] | None = None,
) -> NoReturn:
    """Stores what this replica's workers count in each tick. `own` gets the latest records too."""
    records, writer = deque() if own is None else own, secrets.token_hex(8)
    unstored, waiting = deque[Record](maxlen=TICKS), asyncio.Event()

    async def keep_storing() -> NoReturn:
        while True:
            await waiting.wait()
            try:
                await _add(store, record := unstored[0])
            except StoreError:
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            with contextlib.suppress(ValueError):
                unstored.remove(record)
            if not unstored:
                waiting.clear()

    before, serials = counts_in(merge(await snapshots())), itertools.count(1)
    async with running([keep_storing]):
        while True:
            await asyncio.sleep(TICK_SECONDS - clock.time() % TICK_SECONDS)
            tick, now = round(clock.time() / TICK_SECONDS), counts_in(merge(await snapshots()))
            records.append(Record(writer, next(serials), tick, growth(before, now)))
            if len(records) > TICKS:
                records.popleft()
            unstored.append(records[-1])
            waiting.set()
            before = now


async def _add(store: Store, record: Record) -> None:
    summary, whole = map(msgspec.json.encode, (summary_of(Counter(record.counts)), record))
    keys = [_SUMMARIES, _RECORDS, _BESIDE + record.writer.encode()]
    await store.run(_ADD, keys, [record.tick, summary, whole, record.serial, _KEPT_MS], write=False)


async def recent_traffic(store: Store) -> list[Moment]:
    """The cluster's traffic in each of the last `TICKS` ticks, oldest first."""
    return [tick.moment for tick in await read_ticks(store)]


async def read_ticks(store: Store, own: Iterable[Record] = ()) -> list[Tick]:
    """The last `TICKS` ticks, oldest first, with those of `own` that the store does not hold."""
    newest = ("+", "-", "COUNT", _MOST_ENTRIES)
    whole, summaries = await asyncio.gather(
        *(store.read("XREVRANGE", key, *newest) for key in (_RECORDS, _SUMMARIES))
    )
    stored = [msgspec.json.decode(record, type=Record) for _, (_, record) in whole]
    return ticks_of(own, stored, [(int(t), msgspec.json.decode(s)) for _, (t, s) in summaries])


def ticks_of(
    own: Iterable[Record],
    stored: Iterable[Record] = (),
    stored_summaries: Iterable[tuple[int, dict[str, int]]] = (),
) -> list[Tick]:
    counts: dict[int, Counts] = defaultdict(Counter)
    summaries: dict[int, Counts] = defaultdict(Counter)
    unstored = {(record.writer, record.serial): record for record in own}
    for record in stored:
        counts[record.tick].update(record.counts)
        unstored.pop((record.writer, record.serial), None)
    for record in unstored.values():
        counts[record.tick].update(record.counts)
        summaries[record.tick].update(summary_of(Counter(record.counts)))
    for tick, summary in stored_summaries:
        summaries[tick].update(summary)
    known, last = {*counts, *summaries}, int((clock.time() - _SETTLE_SECONDS) / TICK_SECONDS)
    return [
        Tick(
            (tick - 1) * TICK_SECONDS,
            tick * TICK_SECONDS,
            counts[tick],
            _moment(tick, summaries[tick], known=tick in known),
        )
        for tick in range(last - TICKS + 1, last + 1)
    ]


def _moment(tick: int, summary: Counts, *, known: bool) -> Moment:
    services, outcomes = Counter[str](), Counter[str]()
    for name, count in summary.items():
        service, _, outcome = name.partition(" ")
        if service != "le":
            services[service] += count
            outcomes[outcome] += count
    within = [summary[f"le {bound}"] for bound in LATENCY_BUCKETS]
    median, p99 = (quantile(share, within, summary["le inf"]) for share in (0.5, 0.99))
    return Moment(
        format_time(round(clock.to_wall(tick * TICK_SECONDS))),
        services.total() / TICK_SECONDS,
        outcomes["refused"] / TICK_SECONDS,
        outcomes["failed"] / TICK_SECONDS,
        {service: count / TICK_SECONDS for service, count in sorted(services.items())},
        median,
        p99,
        known,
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
