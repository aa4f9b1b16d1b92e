"""The writes that wait for the store: their order, and their bounds."""

import asyncio

import pytest

from loadtest.stores import Deployment
from nf.ops.component import running
from nf.store.errors import StoreError
from nf.store.failover import held
from nf.store.failover.held import HeldError
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from nf.store.steps import complete
from tests.support.node import eventually, metric


@pytest.fixture
def redis():
    with Deployment("single") as redis:
        yield redis


@pytest.fixture
async def store(redis):
    """Its server is down."""
    async with connected(redis.url, RedisSettings()) as store, running([store.ride_out_failovers]):
        await store.open()
        redis.servers[0].kill()
        yield store


def push(store, value):
    async def attempt():
        # The first of a line is the slowest, so only the line keeps the others behind it.
        await asyncio.sleep(0.05 if value == 0 else 0)
        return await store.write("RPUSH", b"nf:list", value)

    return attempt


async def test_the_writes_of_a_line_are_made_in_order_when_the_store_is_back(store, redis):
    made, outcomes = metric("nf_redis_held_outcomes_total", outcome="made"), []
    before = metric("nf_redis_held_writes")
    for value in range(4):
        with pytest.raises(HeldError) as waiting:
            await complete(store.held.make(push(store, value), line=b"list"))
        outcomes.append(waiting.value.outcome)
    assert metric("nf_redis_held_writes") == before + 4
    redis.servers[0].start()
    assert await asyncio.gather(*outcomes) == [1, 2, 3, 4]
    assert metric("nf_redis_held_outcomes_total", outcome="made") == made + 4
    assert metric("nf_redis_held_writes") == before


async def test_a_write_whose_time_is_up_is_dropped_counted_and_logged(store, redis, caplog):
    dropped = metric("nf_redis_held_outcomes_total", outcome="dropped")
    brief = store.held.add(push(store, 1), line=b"list", seconds=0.2)
    lasting = store.held.add(push(store, 2), line=b"list")
    with pytest.raises(StoreError, match="too long"):
        await brief
    redis.servers[0].start()
    await lasting
    assert redis.servers[0].call("LRANGE", "nf:list", 0, -1) == [b"2"]
    assert metric("nf_redis_held_outcomes_total", outcome="dropped") == dropped + 1
    await eventually(lambda: "has not taken held writes" in caplog.text)


async def test_what_ends_a_session_finds_room_when_registrations_find_none(store, monkeypatch):
    monkeypatch.setattr(held, "MOST_BYTES", 100_000)

    def fill(**kind):
        for taken in range(1000):
            try:
                store.held.add(push(store, 1), **kind)
            except StoreError:
                return taken
        return None

    assert [fill(owed=False), fill(size=976), fill()] == [48, 12, 26]


async def test_a_command_that_ends_soon_holds_nothing(redis):
    async with connected(redis.url, RedisSettings()) as store:
        redis.servers[0].kill()
        with pytest.raises(StoreError) as failure:
            await complete(store.held.make(push(store, 1), line=b"list"))
    assert not isinstance(failure.value, HeldError)


async def test_a_command_that_was_given_up_on_its_way_is_not_run_later(redis):
    server = redis.servers[0]
    async with connected(redis.url, RedisSettings(timeout=1)) as store:
        await store.open()
        await store.read("GET", b"nf:late")
        with server.stalled():
            # The first fills the server's window, so the second stays in our own kernel.
            replies = store.write("SET", b"nf:big", b"x" * 2**20), store.write("SET", b"nf:late", 1)
            assert all(await asyncio.gather(*replies, return_exceptions=True))
    await eventually(lambda: server.call("CLIENT", "LIST").count(b"\n") == 1)
    assert not server.call("EXISTS", "nf:late")


async def test_a_write_expires_behind_one_that_is_held_for_longer(store):
    store.held.add(lambda: store.write("SET", b"nf:lasting", 1))
    brief = store.held.add(lambda: store.write("SET", b"nf:brief", 1), seconds=0.2)
    await eventually(brief.done)
    assert "too long" in str(brief.exception())
