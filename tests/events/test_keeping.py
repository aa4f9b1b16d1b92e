"""The history's limits, and what it says of them."""

import asyncio
import contextlib
import math
import os

import pytest

from loadtest.stores import Deployment
from nf.base import clock
from nf.events import backlog, recorder
from nf.events.model import Event, Ue
from nf.events.parts import BINDINGS, FAILED_CALLS, FAILURES, PARTS
from nf.events.recorder import Recorder
from nf.events.settings import HistorySettings
from nf.events.store import Gap
from nf.history.coverage import notices_about
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from tests.support.node import eventually, metric


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(recorder, "WRITE_SECONDS", 0.01)


@contextlib.asynccontextmanager
async def replica(store, **settings):
    async with contextlib.aclosing(Recorder(store, HistorySettings(**settings))) as made:
        made.stored.sets_limits = True
        yield made


def change(size=100):
    return Event(binding_id=b"id", remark=os.urandom(size).hex())


def failed_call(detail=""):
    return Event(session=b"s", failed=True, detail=detail)


async def written(writer, events):
    for event in events:
        writer.write(event)
    await eventually(lambda: not writer._writing)


async def kept(writer, part):
    listed = await writer.stored.listing([part], 0, math.inf)
    events = [e async for _, chunk in writer.stored.read(listed) for e in chunk.contents()[1]]
    return sorted(events, key=lambda event: event.time)


async def notices(writer, since=0):
    extents = {part: await writer.stored.extent(part) for part in PARTS}
    return notices_about(extents, since, math.inf)


@pytest.mark.any_topology
async def test_routine_events_stay_within_their_bytes_and_push_out_no_failure(store):
    async with replica(store, max_bytes=400_000) as writer:
        await written(writer, [failed_call(), *(changes := [change() for _ in range(10_000)])])
        left, extent = await kept(writer, BINDINGS), await writer.stored.extent(BINDINGS)
        assert len(await kept(writer, FAILED_CALLS)) == 1
        assert left == changes[extent.dropped :]
        assert 100_000 < extent.size <= 200_000
        await writer.refresh_gauges()
        assert metric("nf_history_bytes", part="bindings") == extent.size
        (notice,) = await notices(writer)
        assert f"within history.max_bytes ({extent.dropped:,} events so far)" in notice
        assert not await notices(writer, since=changes[-1].time)


async def test_what_is_too_old_goes_even_if_nothing_more_is_written(store, redis):
    async with replica(store, max_age=100) as writer:
        await written(writer, [failed_call()])
        assert all(redis.primaries[0].call("TTL", key) > 100 for key in FAILED_CALLS.keys[:2])
        assert "older than history.max_age" in (await notices(writer, clock.time() - 200))[0]
        now = clock.time()
        clock.CLOCK.set(now + 101)
        try:
            await writer.stored.trim(FAILED_CALLS)
        finally:
            clock.CLOCK.set(now)
        assert not await kept(writer, FAILED_CALLS)
        assert (await writer.stored.extent(FAILED_CALLS)).size == 0


async def test_a_command_without_the_replicas_settings_keeps_to_their_limits(store):
    async with replica(store) as writer:
        await written(writer, [change() for _ in range(2000)])
        await written(Recorder(store, HistorySettings(max_bytes=1 << 16)), [change()])
        assert len(await kept(writer, BINDINGS)) == 2001


async def test_rare_events_share_a_chunk_and_cannot_bring_back_what_was_edited_out(store):
    async with replica(store) as writer:
        for detail in "abc":
            await written(writer, [failed_call(detail)])
        (chunk,) = await writer.stored.listing([FAILED_CALLS], 0, math.inf)
        await writer.stored.edit(chunk, lambda events: events[1:])
        await written(writer, [failed_call("d")])
        assert [event.detail for event in await kept(writer, FAILED_CALLS)] == ["b", "c", "d"]


async def test_with_the_history_off_only_a_listener_wants_events(store):
    async with replica(store, enabled=False) as writer:
        writer.write(change())
        assert not (writer.wants_events)
        assert not (writer._writing)
        writer.listen((heard := []).append)
        writer.write(event := change())
        assert (writer.wants_events, heard) == (True, [event])
        writer.listen(None)
        assert not writer.wants_events


async def test_an_emptied_store_gets_only_what_is_new(store, redis):
    async with replica(store) as writer:
        await written(writer, [failed_call("a")])
        redis.flush()
        await written(writer, [failed_call("b")])
        assert [event.detail for event in await kept(writer, FAILED_CALLS)] == ["b"]


async def test_a_flood_of_failures_is_counted_and_spares_those_of_calls(store):
    before = metric("nf_history_unwritten_total")
    async with replica(store) as writer:
        await written(writer, [*(Event(failed=True) for _ in range(2000)), failed_call()])
        assert len(await kept(writer, FAILURES)) == recorder.FAILURES_PER_WRITE
        assert len(await kept(writer, FAILED_CALLS)) == 1
        assert (await notices(writer))[0].endswith("too many came at once (1,500 events left out)")
    assert metric("nf_history_unwritten_total") == before + 1500


@pytest.mark.any_topology
async def test_a_long_flood_is_told_in_full_and_hides_no_earlier_loss(store):
    async with replica(store) as writer:
        start = clock.time() - 9000
        await writer.stored.write_gap(FAILURES, Gap("p/1", "outage", start, start + 1, 7))
        await writer.stored.write_gap(FAILURES, Gap("p/1", "flood", start, start + 1, 5))
        for second in range(5000, 5300):
            gap = Gap("p/1", "flood", start + second, start + second + 1, 10)
            await writer.stored.write_gap(FAILURES, gap)
        flood, outage = await notices(writer)
        assert flood.endswith("(3,005 events left out)")
        assert outage.endswith("(7 events left out)")
        assert (await notices(writer, start + 100))[0].endswith("(3,000 events left out)")


async def test_a_silent_store_does_not_turn_a_few_failures_a_second_into_a_flood(
    store, redis, monkeypatch
):
    monkeypatch.setattr(recorder, "FAILURES_PER_WRITE", 2)
    async with replica(store) as writer:
        redis.primaries[0].call("CLIENT", "PAUSE", 60_000, "WRITE")
        try:
            for _ in range(8):
                writer.write(Event(failed=True))
                await asyncio.sleep(3 * recorder.WRITE_SECONDS)
        finally:
            redis.primaries[0].call("CLIENT", "UNPAUSE")
        await written(writer, [])
        assert len(await kept(writer, FAILURES)) == 8


async def test_text_that_is_no_unicode_spoils_no_batch(store):
    async with replica(store) as writer:
        await written(writer, [failed_call("a"), Event(session=b"s", failed=True, ue=Ue("\ud800"))])
        assert [event.ue for event in await kept(writer, FAILED_CALLS)] == [None, Ue("?")]


async def test_events_wait_for_the_store_up_to_a_limit_and_the_rest_is_told(monkeypatch):
    monkeypatch.setattr(backlog, "MOST_WAITING_BYTES", 50_000)
    with Deployment("single") as redis:
        async with connected(redis.url, RedisSettings()) as store, replica(store) as writer:
            await store.open()
            (server := redis.primaries[0]).kill()
            for event in (changes := [change() for _ in range(1000)]):
                writer.write(event)
            await asyncio.sleep(0.1)
            await asyncio.to_thread(server.start)
            await written(writer, [])
            left, (notice,) = await kept(writer, BINDINGS), await notices(writer)
    assert left == changes[: len(left)]
    assert notice.endswith(f"the store was away for too long ({1000 - len(left)} events left out)")


async def test_the_history_never_fills_redis_and_a_full_one_still_takes_failures():
    with Deployment("single", config=["maxmemory 8mb"]) as redis:
        async with connected(redis.url, RedisSettings()) as store, replica(store) as writer:
            await written(writer, [change() for _ in range(10_000)])
            assert 0 < (await writer.stored.extent(BINDINGS)).size <= (8 << 20) / 20
            assert "maxmemory" in (await notices(writer))[0]
            redis.primaries[0].call("SETRANGE", "ballast", 9 << 20, "x")
            await written(writer, [change(), failed_call()])
            assert not await kept(writer, BINDINGS)
            assert len(await kept(writer, FAILED_CALLS)) == 1
