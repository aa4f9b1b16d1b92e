"""Subscribers hear of a change whose worker died, or did not learn that it was made."""

import asyncio
import os
import signal

import pytest

from loadtest.faults.outages import primary_of, replication_broken
from loadtest.stores import Deployment
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.bsf.store.keys import RECHECKS, SWEEP_WANTED, SWEPT, WRITERS, subscribers_key
from nf.store.errors import OutageError
from nf.store.steps import Trip, complete, one_step
from tests.bsf.procedures.test_subscriptions import heard, subscription
from tests.support.bindings import (
    SUBSCRIPTIONS,
    create,
    found,
    patch,
    register,
)
from tests.support.node import client, eventually, start_node


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.rechecks.SETTLE_SECONDS", 1.5)
    # These tests end rechecks early, so a worker must not rely on seeing each.
    monkeypatch.setattr("nf.bsf.store.watched._GAP_SECONDS", 0)


def bucket(term):
    return b"nf:b:pdu:" + digest(term)


async def subscribed(http, store, receiver, **members):
    """A binding of which a subscriber has heard, with no recheck left that would cover its end."""
    await create(http, SUBSCRIPTIONS, subscription(receiver))
    path = await register(http, **members)
    await receiver.received(1)
    await store.write("DEL", RECHECKS)
    return path


@pytest.mark.slow
async def test_what_a_killed_worker_left_half_done_is_finished(
    spawn, serve, redis, store, receiver
):
    node = await serve()
    path = await subscribed(node.http, store, receiver, ipv6Prefix="2001:db8::/64")
    await register(node.http, supi=None, ipv4Addr="10.45.0.3", ipv6Prefix="2001:db8:3::/64")
    await eventually(lambda: store.read("EXISTS", SWEPT))
    other = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url)
    async with client(other.url) as http:
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    assert await store.read("HLEN", WRITERS) == 2

    # Its last commands reached only some of a cluster's nodes.
    name = path.rpartition("/")[2].encode()
    await store.write("HDEL", b"nf:b:pdu:" + name[:16], name)
    await store.write("DEL", bucket(terms.ipv6_prefix("2001:db8:3::/64")))
    for process in (other.process.pid, *other.workers)[::-1]:
        os.kill(process, signal.SIGKILL)

    async def finished():
        indexed = await found(node.http, "ipv4Addr", ipv6Prefix="2001:db8:3::1/128") == "10.45.0.3"
        return indexed and await store.read("HLEN", WRITERS) == 1

    await eventually(finished)
    assert heard(receiver) == ["+2", "-2"]


async def test_a_worker_that_stops_tells_its_last_removal_and_leaves_no_entry(
    redis, store, receiver, monkeypatch
):
    monkeypatch.setattr("nf.bsf.procedures.rechecks._GATHER_SECONDS", 0.3)
    async with start_node(redis.url, jobs=False) as node:
        await node.http.delete(await subscribed(node.http, store, receiver))
    assert not await store.read("EXISTS", WRITERS, SWEEP_WANTED)
    async with start_node(redis.url, jobs=False):
        await eventually(lambda: heard(receiver) == ["+2", "-2"])


@pytest.mark.slow
async def test_a_removal_that_no_replica_confirmed_is_reported(receiver):
    with Deployment("single", replicas=1) as redis:
        async with start_node(redis.url, redis={"url": redis.url, "wait_replicas": 1}) as node:
            await eventually(lambda: node.app.store.read("EXISTS", SWEPT))
            path = await subscribed(node.http, node.app.store, receiver)
            with replication_broken(redis, redis.servers[0]):
                assert (await node.http.delete(path)).status_code == 503
            await eventually(lambda: heard(receiver) == ["+2", "-2"])


@pytest.mark.any_topology
async def test_a_patch_is_reported_though_its_worker_does_not_get_to_it(
    node, store, receiver, monkeypatch
):
    async def die(self, names):
        pass

    path = await subscribed(node.http, store, receiver, suppFeat="16")
    monkeypatch.setattr(Subscriptions, "report_change", die)
    await patch(node.http, path, {"ipv4Addr": "10.45.0.3"})
    await eventually(lambda: heard(receiver) == ["+2", "+3"])


@pytest.mark.slow
async def test_a_stored_registration_succeeds_while_the_subscriptions_shard_stalls(receiver):
    with Deployment("cluster") as redis:
        stalling = primary_of(redis, RECHECKS)

        def elsewhere(*keys):
            return all(primary_of(redis, key) is not stalling for key in keys)

        supis = (f"imsi-00101{n:010}" for n in range(99))
        supi = next(s for s in supis if elsewhere(subscribers_key(s), bucket(terms.supi(s))))
        host = next(n for n in range(99) if elsewhere(bucket(terms.ipv4(f"10.45.0.{n}"))))
        async with start_node(redis.url) as node:
            await create(node.http, SUBSCRIPTIONS, subscription(receiver, supi=supi))
            await node.app.store.write("DEL", RECHECKS)
            with stalling.stalled():
                await register(node.http, supi=supi, ipv4Addr=f"10.45.0.{host}")
            await eventually(lambda: heard(receiver) == [f"+{host}"])


@pytest.mark.slow
async def test_a_deregistration_whose_two_commands_change_places_succeeds(
    node, store, receiver, monkeypatch
):
    def reversed_take(binding_id):
        trip = take(binding_id)

        async def retried():
            return (await complete(one_step(Trip(trip.enqueue, trip.commands[::-1]))))[::-1]

        return retried()

    path = await subscribed(node.http, store, receiver)
    bindings = node.app.services.bsf.sessions.bindings
    take = bindings.take
    monkeypatch.setattr(bindings, "take", reversed_take)
    assert (await node.http.delete(path)).status_code == 204
    await eventually(lambda: heard(receiver) == ["+2", "-2"])


@pytest.mark.slow
async def test_abandoned_entries_do_not_pile_up_while_they_cannot_be_made_up_for(
    serve, store, receiver, monkeypatch
):
    async def fail(*_):
        raise OutageError("the shard of this UE is lost")

    node = await serve()
    await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    monkeypatch.setattr(Subscriptions, "update", fail)
    await store.write("HSET", WRITERS, *range(200))

    async def merged():
        return await store.read("HLEN", WRITERS) == 2

    await eventually(merged)
