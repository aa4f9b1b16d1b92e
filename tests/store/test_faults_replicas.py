"""Failover, resharding, and waiting for replicas."""

import asyncio
import ssl

import pytest
from redis.crc import key_slot

from loadtest.faults.outages import (
    flush_scripts,
    move_slots,
    primary_of,
    rejoin,
    replica_of,
    replication_broken,
)
from loadtest.faults.transfers import transfer_request
from loadtest.paths import POLICIES
from loadtest.relay import Relay
from loadtest.stores import Deployment
from nf.http.client import Client
from nf.notifier.delivery import Deliverer
from nf.notifier.guard import Guard
from nf.notifier.poster import Poster
from nf.notifier.settings import NotifierSettings
from nf.store.commands import Script
from nf.store.errors import NotReplicatedError, StoreError
from nf.store.opening import connected
from nf.store.patterns.lease import Lease
from nf.store.patterns.scanning import scan
from nf.store.servers import replication
from nf.store.settings import RedisSettings
from tests.support.bindings import BINDINGS, binding, buckets, found, patch, problem, register
from tests.support.node import eventually, metric
from tests.support.strict_lua import PRELUDE, harden

PFD_SUBSCRIPTIONS = "/nnef-pfdmanagement/v1/subscriptions"
TRANSACTIONS = "/3gpp-pfd-management/v1/af/transactions"
VIDEO = {"externalAppId": "video", "pfds": {"1": {"pfdId": "1", "domainNames": ["example.org"]}}}


@pytest.fixture
def replicas():
    return 1


@pytest.fixture
def redis(topology, replicas):
    with Deployment(topology, replicas=replicas) as redis:
        yield redis


@pytest.fixture
async def waiting(redis):
    async with connected(redis.url, RedisSettings(redis.url, wait_replicas=1)) as store:
        await store.open()
        yield store


@pytest.fixture
async def http(serve, redis):
    return (await serve(redis={"url": redis.url, "wait_replicas": 1}, jobs=False)).http


def cut_off(redis):
    return replication_broken(redis, redis.servers[0])


@pytest.mark.slow
async def test_without_a_replica_writes_get_503_and_reads_go_on(http, redis):
    await register(http)
    with cut_off(redis):
        refused = await http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.3"))
        assert problem(refused)[:2] == (503, "SYSTEM_FAILURE")
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    await eventually(lambda: redis.servers[1].is_synced_replica)
    await register(http, ipv4Addr="10.45.0.3")


async def test_a_write_that_changes_nothing_waits_for_the_one_that_did(waiting, store, redis):
    with cut_off(redis):
        await store.write("SADD", b"set", "member")
        with pytest.raises(NotReplicatedError):
            await waiting.write("SADD", b"set", "member")


async def test_a_reloaded_script_waits_too(waiting, redis):
    assert await Lease(waiting, "first").hold(60)
    flush_scripts(redis)
    assert await Lease(waiting, "second").hold(60)
    assert redis.servers[1].call("EXISTS", "nf:live:lease:second")


@pytest.mark.parametrize("command", [("DEL",), ("SET", "v"), ("SET", "v", "EX", 600)])
async def test_confirming_changes_nothing_and_works_on_a_full_store(waiting, redis, command):
    primary = redis.servers[0]
    primary.call(command[0], "key", *command[1:])
    primary.call("CONFIG", "SET", "maxmemory", 1)
    before = primary.call("GET", "key"), primary.call("PEXPIRETIME", "key")
    offset = primary.call("ROLE")[1]
    await waiting.confirm(b"key")
    assert primary.call("ROLE")[1] > offset
    for server in redis.servers:
        assert (server.call("GET", "key"), server.call("PEXPIRETIME", "key")) == before


async def test_a_write_is_not_confirmed_if_the_touch_fails(waiting, redis):
    redis.servers[0].call("ACL", "SETUSER", "default", "-pttl")
    with pytest.raises(NotReplicatedError, match="could not be waited for"):
        await waiting.write("SET", b"key", "value")
    with pytest.raises(NotReplicatedError):
        await waiting.confirm(b"key")


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["cluster"])
async def test_writes_to_a_half_moved_slot_are_confirmed(waiting, redis):
    source, slot = primary_of(redis, b"{tag}"), key_slot(b"{tag}")
    target = next(server for server in redis.primaries if server is not source)
    await waiting.write("SET", b"{tag}old", "old")
    target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source.call("CLUSTER", "MYID"))
    source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target.call("CLUSTER", "MYID"))
    assert await waiting.write("INCR", b"{tag}new") == 1
    assert await waiting.write("DEL", b"{tag}old") == 1


async def test_a_script_with_a_large_number_fails_the_tests(store, tmp_path):
    (file := tmp_path / "bad.lua").write_text("return redis.call('EXPIRE', KEYS[1], 1000000000)")
    with pytest.raises(StoreError, match="as a string, in EXPIRE"):
        await store.run(harden(Script(file)), [b"key"])
    assert replication.TOUCH.source.startswith(PRELUDE)


async def test_writes_gather_while_the_replica_is_awaited(waiting, redis):
    await waiting.write("SET", b"count", 0)
    before, replies = metric("nf_redis_batch_size_count"), []
    with redis.servers[1].stalled():
        for _ in range(20):
            replies.append(waiting.write("INCR", b"count"))
            await asyncio.sleep(0)
    assert await asyncio.gather(*replies) == list(range(1, 21))
    assert metric("nf_redis_batch_size_count") == before + 2


async def deregistration(http):
    path = await register(http)
    return lambda: http.delete(path)


async def transaction_deletion(http):
    created = await http.post(TRANSACTIONS, json={"pfdDatas": {"video": VIDEO}})
    return lambda: http.delete(created.headers["location"])


async def subscription_change(http):
    body = {"notifyUri": "http://127.0.0.1:1/old", "supportedFeatures": "4"}
    created = await http.post(PFD_SUBSCRIPTIONS, json=body)
    return lambda: http.put(created.headers["location"], json={**body, "applicationIds": ["a"]})


async def policy_creation(http):
    request = transfer_request("second")
    await http.post(POLICIES, json=transfer_request("first"))
    return lambda: http.post(POLICIES, json=request)


async def policy_selection(http):
    created = await http.post(POLICIES, json=transfer_request("asp"))
    selection = {"bdtPolData": {"selTransPolicyId": 2}}
    return lambda: patch(http, created.headers["location"], selection)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prepare",
    [deregistration, transaction_deletion, subscription_change, policy_creation, policy_selection],
)
async def test_a_retry_is_not_told_that_an_unreplicated_write_is_done(http, redis, prepare):
    send = await prepare(http)
    with cut_off(redis):
        assert [(await send()).status_code for _ in range(2)] == [503, 503]


@pytest.mark.slow
async def test_a_subscriber_is_not_told_of_an_unreplicated_change(serve, redis, receiver):
    node = await serve(redis={"url": redis.url, "wait_replicas": 1}, notifier={"enabled": False})
    subscription = {"notifyUri": receiver.url, "supportedFeatures": "0"}
    await node.http.post(PFD_SUBSCRIPTIONS, json=subscription)
    await node.http.post(TRANSACTIONS, json={"pfdDatas": {"video": VIDEO}})
    (producer,) = (producer for producer in node.app.producers if producer.outbox.name == "pfd")
    settings = NotifierSettings(lease=60)
    (claim,), _ = await producer.outbox.claim(1, 60)
    client = Client(ssl.create_default_context)
    with cut_off(redis):
        doomed = {"pfdDatas": {"doomed": {**VIDEO, "externalAppId": "doomed"}}}
        assert (await node.http.post(TRANSACTIONS, json=doomed)).status_code == 503
        with pytest.raises(StoreError):
            await Deliverer(settings, Poster(settings, client, Guard(()))).deliver(producer, claim)
    await client.close()
    assert receiver.requests == []


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
async def test_what_was_acknowledged_outlives_the_primary(http, redis):
    addresses = [f"10.45.0.{n}" for n in range(30)]
    paths = [await register(http, ipv4Addr=address) for address in addresses]
    assert (await http.delete(paths[0])).status_code == 204
    primary = redis.primaries[0]
    successor = replica_of(redis, primary)
    primary.kill()

    async def all_answered():
        answers = await asyncio.gather(*(found(http, ipv4Addr=address) for address in addresses))
        assert answers[0] in (204, 503)
        assert set(answers[1:]) <= {"pcf.example.org", 503}
        return 503 not in answers

    await eventually(all_answered, 60)
    await asyncio.to_thread(rejoin, redis, primary, successor)
    for path in paths[1:]:
        assert (await http.delete(path)).status_code == 204


async def test_an_address_that_moves_to_a_new_primary_is_followed(redis):
    """This is how a managed service fails over."""
    old, new = redis.servers
    async with (
        Relay(old.port) as relay,
        connected(f"redis://127.0.0.1:{relay.port}", RedisSettings()) as store,
    ):
        await store.open()
        await store.write("SET", b"key", "old")
        new.call("REPLICAOF", "NO", "ONE")
        old.call("REPLICAOF", "127.0.0.1", new.port)
        relay.backends = [new.port]
        with pytest.raises(StoreError, match="READONLY"):
            await store.write("SET", b"key", "refused")
        await store.write("SET", b"key", "new")
    assert new.call("GET", "key") == b"new"


@pytest.mark.parametrize(("topology", "replicas"), [("sentinel", 0)])
@pytest.mark.slow
async def test_one_sentinel_is_enough_to_start_and_none_to_go_on(serve, redis):
    redis.sentinels[0].kill()
    with redis.sentinels[1].stalled():
        node = await serve()
        await eventually(lambda: node.app.store.topology.primaries)
    for sentinel in redis.sentinels:
        sentinel.kill()
    await asyncio.sleep(1.2)
    await register(node.http)


@pytest.mark.parametrize(("topology", "replicas"), [("cluster", 0)])
async def test_resharding_under_load_fails_no_request(serve, redis):
    http = (await serve(redis={"timeout": 10})).http
    await http.post(TRANSACTIONS, json={"pfdDatas": {"video": VIDEO}})
    addresses = [f"10.45.0.{n}" for n in range(20)]
    paths = {address: await register(http, ipv4Addr=address) for address in addresses}
    keys = [b"{pfd}", b"{bdt}", b"{bsf}", *buckets(redis)]
    owners = [primary_of(redis, key) for key in keys]
    moving = asyncio.create_task(asyncio.to_thread(move_slots, redis, {*map(key_slot, keys)}))

    async def churn(address):
        while not moving.done():
            assert (await http.delete(paths[address])).status_code == 204
            assert await found(http, ipv4Addr=address) == 204
            paths[address] = await register(http, ipv4Addr=address)
            assert await found(http, ipv4Addr=address) == "pcf.example.org"
            assert (await http.get("/nnef-pfdmanagement/v1/applications/video")).status_code == 200
            assert (await http.post(POLICIES, json=transfer_request(address))).status_code < 400

    await asyncio.gather(moving, *map(churn, addresses[:8]))
    assert all(primary_of(redis, key) is not old for key, old in zip(keys, owners, strict=True))
    assert {await found(http, ipv4Addr=address) for address in addresses} == {"pcf.example.org"}


@pytest.mark.parametrize(("topology", "replicas"), [("cluster", 0)])
@pytest.mark.slow
async def test_a_half_moved_slot_is_served_from_both_nodes(store, redis):
    source = primary_of(redis, b"{tag}")
    target = next(server for server in redis.primaries if server is not source)
    slot, lease = key_slot(b"{tag}"), Lease(store, "{tag}")
    await store.write("SET", b"{tag}old", "old")
    target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source.call("CLUSTER", "MYID"))
    source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target.call("CLUSTER", "MYID"))
    await store.write("SET", b"{tag}new", "new")
    assert await lease.hold(60)
    assert [await store.read("GET", key) for key in (b"{tag}old", b"{tag}new")] == [b"old", b"new"]
    assert target.call("CLUSTER", "COUNTKEYSINSLOT", slot) == 2
    with pytest.raises(StoreError, match="being resharded"):
        await anext(scan(store, b"*"))


@pytest.mark.parametrize(("topology", "replicas"), [("cluster", 0)])
@pytest.mark.slow
async def test_a_scan_fails_if_a_slot_moves_under_it(store, redis):
    await store.write("SET", b"key", "value")
    batches = scan(store, b"key")
    await anext(batches)
    await asyncio.to_thread(move_slots, redis, {key_slot(b"key")})
    with pytest.raises(StoreError, match="slots moved"):
        [keys async for keys in batches]


async def test_posted_writes_keep_their_order_and_wait_for_no_replica(waiting, redis):
    await waiting.write("SET", b"key", "first")
    primary = primary_of(redis, b"key")
    primary.call("CONFIG", "RESETSTAT")
    waiting.post([("APPEND", b"key", " posted")])
    await eventually(lambda: primary.call("GET", "key") == b"first posted")
    assert b"cmdstat_wait" not in primary.call("INFO", "commandstats")
    waiting.post([("APPEND", b"key", " again")])
    await waiting.write("APPEND", b"key", " last")
    assert replica_of(redis, primary).call("DBSIZE")
    assert primary.call("GET", "key") == b"first posted again last"
