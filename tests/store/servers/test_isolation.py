"""A cluster's primary that could be replaced unawares is not read."""

import asyncio
import contextlib

import pytest

from loadtest.faults.outages import move_slots, primary_of, replica_of
from loadtest.stores import Deployment, wait_until
from nf.store.errors import NotPrimaryError, StoreError
from nf.store.opening import connected
from nf.store.servers.isolation import is_isolated
from nf.store.settings import RedisSettings
from tests.support.node import eventually

KEY, SLOT = b"key", 12539


def nodes(*pings, others=()):
    lines = [
        "a h:1@2 myself,master - 0 0 1 connected 0-9",
        *(f"b h:1@2 master - {sent} 1 2 connected 10-19" for sent in pings),
        *others,
    ]
    return "\n".join(lines).encode()


def test_it_takes_a_silent_majority_of_the_primaries_with_slots():
    assert is_isolated(nodes(1000, 8000), 10000)
    assert not is_isolated(nodes(1000, 9500), 10000)
    assert not is_isolated(nodes(1000, 0), 10000)
    assert not is_isolated(nodes(1000), 10000)
    voteless = ["c h:1@2 slave a 1000 1 1 connected", "d h:1@2 master - 1000 1 0 connected"]
    assert not is_isolated(nodes(1000, 0, others=voteless), 10000)


@pytest.mark.slow
async def test_we_stop_reading_before_the_node_itself_gives_up():
    async def served():
        with contextlib.suppress(StoreError):
            return await store.read("GET", KEY) == b"1"

    async def refused():
        return not await served()

    with Deployment("cluster", patience=60000, config=["cluster-ping-interval 500"]) as redis:
        async with connected(redis.url, RedisSettings()) as store:
            await store.write("SET", KEY, 1)
            ours = primary_of(redis, KEY)
            first, second = (server for server in redis.servers if server is not ours)
            with first.stalled():
                await asyncio.sleep(3)
                assert await served()
                with second.stalled():
                    await eventually(refused, 20)
                    async with connected(redis.url, RedisSettings()) as newcomer:
                        with pytest.raises(StoreError, match="cut off"):
                            await newcomer.read("GET", KEY)
                    assert ours.call("GET", KEY) == b"1"
            await eventually(served, 20)


@pytest.mark.slow
async def test_what_was_read_is_confirmed_across_a_move_but_not_across_a_failover():
    with Deployment("cluster", replicas=1) as redis:
        async with connected(redis.url, RedisSettings(url=redis.url, wait_replicas=1)) as store:
            await store.write("SET", KEY, 1)
            # These block the loop, so that the store has not heard of them when it confirms.
            move_slots(redis, [SLOT])
            await store.confirm(KEY)
            old = primary_of(redis, KEY)
            replica_of(redis, old).call("CLUSTER", "FAILOVER")
            wait_until(lambda: old.is_synced_replica, "the failover")
            with pytest.raises(NotPrimaryError):
                await store.confirm(KEY)
            await store.confirm(KEY)
