"""The cluster's rates and latencies."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base import clock
from nf.base.metrics import LATENCY_BUCKETS
from nf.ops import traffic
from nf.ops.component import running
from nf.ops.exposition import Family
from nf.ops.traffic import Record, quantile, read_ticks, recent_traffic, record_traffic
from tests.support.node import eventually

ANY = ("operation", "any")


@given(st.lists(st.floats(0.00001, 2.5), min_size=1), st.sampled_from([0.5, 0.99]))
def test_a_quantile_lies_in_the_bucket_of_the_true_one(seconds, share):
    within = [sum(each <= bound for each in seconds) for bound in LATENCY_BUCKETS]
    true = next(each for n, each in enumerate(sorted(seconds), 1) if n >= share * len(seconds))
    lower = max((bound for bound in LATENCY_BUCKETS if bound < true), default=0)
    upper = min(bound for bound in LATENCY_BUCKETS if bound >= true)
    assert lower < quantile(share, within, len(seconds)) <= upper * 1.000001


async def test_the_replicas_add_up_and_the_admin_api_does_not_count(store, monkeypatch):
    monkeypatch.setattr(traffic, "TICK_SECONDS", 1)

    def replica():
        """Its counters have grown once by the time that they are read again."""
        rounds = iter([5])

        async def snapshots():
            n = next(rounds, 6)
            counts = {("bsf", "200"): 7, ("pfd", "404"): 2, ("bsf", "503"): 1, ("admin", "200"): 9}
            samples = [
                (("nf_requests_total", (("service", service), ANY, ("status", status))), n * count)
                for (service, status), count in counts.items()
            ]
            samples.append(
                (("nf_diameter_requests_total", (("command", "AAR"), ("result", "3002"))), n * 3)
            )
            return [[Family("any", "counter", "", samples)]]

        return lambda: record_traffic(store, snapshots)

    async def total(member):
        return sum(getattr(moment, member) for moment in await recent_traffic(store))

    async def both_counted():
        return await total("requests") >= 26

    async with running([replica(), replica()]):
        await eventually(both_counted)
    assert [await total(each) for each in ("requests", "refused", "failed")] == pytest.approx(
        [26, 4, 8]
    )


@pytest.mark.every_topology
async def test_a_record_counts_once_at_its_own_time_and_the_rest_is_a_gap(store):
    tick = int(clock.time() / traffic.TICK_SECONDS) - 20
    late, idle = Record("a", 1, tick, {"bsf discover 503": 9}), Record("a", 2, tick + 1, {})
    unstored = Record("a", 3, tick + 2, {"bsf discover 200": 3})
    for record in (late, late, idle):
        await traffic._add(store, record)
    moments = [each.moment for each in await read_ticks(store, [late, idle, unstored])]
    assert [(m.requests, m.failed) for m in moments if m.known] == [(3, 3), (0, 0), (1, 0)]
    assert not any(moment.known for moment in moments[-15:])
