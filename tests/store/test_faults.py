"""What the APIs answer while one Redis is full, silent, dead or wrongly set up."""

import asyncio
import contextlib
import time

import pytest

from loadtest.faults.outages import flush_scripts
from loadtest.faults.transfers import transfer_request
from loadtest.paths import POLICIES
from loadtest.relay import Relay
from loadtest.stores import Deployment
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.bsf.store.maintenance import CleanupStore
from tests.support.bindings import (
    BINDINGS,
    PCF_A,
    SUBSCRIPTIONS,
    SUPI,
    binding,
    create,
    discover,
    found,
    problem,
    register,
)
from tests.support.node import client, eventually, start_node

PCF = "pcf.example.org"
ADDRESS = {"ipv4Addr": "10.45.0.2"}
APPLICATIONS = "/nnef-pfdmanagement/v1/applications"
TRANSACTIONS = "/3gpp-pfd-management/v1/af/transactions"


@pytest.fixture
def redis(topology):
    with Deployment(topology, config=["appendonly yes", "appendfsync always"]) as redis:
        yield redis


def provision(http, name):
    data = {"externalAppId": name, "pfds": {"1": {"pfdId": "1", "domainNames": ["example.org"]}}}
    return http.post(TRANSACTIONS, json={"pfdDatas": {name: data}})


def fill(redis, limit=1):
    for server in redis.primaries:
        server.call("CONFIG", "SET", "maxmemory", limit)


async def discoverable(http):
    return await found(http, **ADDRESS) == PCF


@pytest.mark.any_topology
async def test_every_service_goes_on_after_a_flush_of_the_scripts(node, redis):
    for n in range(2):
        await register(node.http, ipv4Addr=f"10.45.0.{n}")
        assert (await provision(node.http, f"app{n}")).status_code == 201
        assert (await node.http.post(POLICIES, json=transfer_request(f"asp{n}"))).status_code == 201
        flush_scripts(redis)
    assert len((await node.http.get(APPLICATIONS)).json()) == 2


@pytest.mark.any_topology
async def test_a_full_store_refuses_additions_and_serves_reads_and_removals(node, redis):
    http = node.http
    path = await register(http)
    transaction = (await provision(http, "old")).headers["location"]
    policy = (await http.post(POLICIES, json=transfer_request("old"))).headers["location"]
    fill(redis)
    for refused in (
        await http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.3")),
        await http.post(BINDINGS, json=binding(supi=None)),
        await provision(http, "new"),
        await http.post(POLICIES, json=transfer_request("new")),
    ):
        assert problem(refused)[:2] == (503, "INSUFFICIENT_RESOURCES")
        assert refused.headers["retry-after"]
    assert await discoverable(http)
    assert await found(http, ipv4Addr="10.45.0.3") == 204
    assert [app["applicationId"] for app in (await http.get(APPLICATIONS)).json()] == ["old"]
    assert (await http.get(policy)).status_code == 200
    assert (await http.delete(path)).status_code == 204
    assert (await http.delete(transaction)).status_code == 204
    assert await found(http, **ADDRESS) == 204
    fill(redis, 0)
    await register(http)


async def test_a_full_store_lets_a_watched_binding_go_and_tells_of_it(node, redis, receiver):
    path = await register(node.http)
    event = "PCF_PDU_SESSION_BINDING_DEREGISTRATION"
    subscription = {"events": [event], "notifUri": receiver.url, "notifCorreId": "1", "supi": SUPI}
    await create(node.http, SUBSCRIPTIONS, subscription)
    fill(redis)
    assert (await node.http.delete(path)).status_code == 204
    assert (await receiver.received(1))[0].json["eventNotifs"][0]["event"] == event


async def test_the_clean_up_makes_room_in_a_full_store(serve, store, redis):
    await register((await serve(jobs=False)).http, pcfId=PCF_A)
    await CleanupStore(store).pcf_gone(PCF_A, time.time() + 1)
    fill(redis)
    node = await serve()

    async def gone():
        return await found(node.http, **ADDRESS) == 204

    await eventually(gone)


@pytest.mark.slow
async def test_the_sweep_removes_old_bindings_from_a_full_store(serve, store, redis):
    node = await serve(jobs=False)
    await register(node.http, supi=None)
    await asyncio.sleep(2)
    await register(node.http, ipv4Addr=None, ipv6Prefix="2001:db8::/64")
    subscription = {"events": ["PCF_UE_BINDING_REGISTRATION"], "notifCorreId": "1", "supi": SUPI}
    await create(node.http, SUBSCRIPTIONS, {**subscription, "notifUri": node.url})
    fill(redis)
    await Bsf(BsfSettings(max_age=1.9), store).sweep().run()
    assert await found(node.http, **ADDRESS) == 204


@pytest.mark.slow
async def test_nf_starts_on_a_full_store(serve, spawn, redis):
    await register((await serve(jobs=False)).http)
    redis.servers[0].call("DEL", "nf:format")
    fill(redis)
    server = spawn("serve", "--redis-url", redis.url)
    async with client(server.url) as http:
        assert await discoverable(http)
    assert server.metric("nf_redis_up") == 1
    assert [line for line in server.logs if line["level"].lower() == "error"] == []


@contextlib.contextmanager
def dead(server):
    server.kill()
    yield
    server.start()


@pytest.mark.parametrize("outage", [dead, lambda server: server.stalled()], ids=["dead", "stalled"])
async def test_without_redis_nothing_is_called_absent_and_service_resumes(serve, redis, outage):
    http = (await serve(redis={"timeout": 0.5})).http
    await register(http)
    # A stalled server may still carry out the deletion when it wakes.
    path = await register(http, ipv4Addr="10.45.0.5")
    assert (await provision(http, "video")).status_code == 201
    policy = (await http.post(POLICIES, json=transfer_request("asp"))).headers["location"]
    await http.get(APPLICATIONS)
    with outage(redis.servers[0]):
        for response in await asyncio.gather(
            discover(http, **ADDRESS),
            discover(http, ipv4Addr="10.45.0.99"),
            discover(http, ipv6Prefix="2001:db8::1/128"),
            http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.3")),
            http.delete(path),
            http.get(APPLICATIONS),
            http.get(f"{APPLICATIONS}/video"),
            http.get(f"{APPLICATIONS}/unknown"),
            http.get(policy),
        ):
            assert problem(response)[:2] == (503, "SYSTEM_FAILURE")
            assert response.headers["retry-after"]
    await eventually(lambda: discoverable(http))
    assert (await http.get(f"{APPLICATIONS}/video")).status_code == 200
    assert (await http.get(policy)).status_code == 200
    await register(http, ipv4Addr="10.45.0.4")


async def test_a_half_open_connection_is_replaced(redis):
    alone = {"jobs": False, "notifier": {"enabled": False}}
    async with (
        Relay(redis.servers[0].port) as relay,
        start_node(f"redis://127.0.0.1:{relay.port}", **alone) as node,
    ):
        await register(node.http)
        # What was sent while the store was being opened has taken another connection.
        assert await discoverable(node.http)
        relay.forget_connections()
        assert await found(node.http, **ADDRESS) == 503
        assert await discoverable(node.http)


@pytest.mark.slow
async def test_a_notifier_gets_over_half_open_connections(serve, redis, receiver):
    http = (await serve(notifier={"enabled": False})).http
    subscription = {"notifyUri": receiver.url, "supportedFeatures": "0"}
    await http.post("/nnef-pfdmanagement/v1/subscriptions", json=subscription)
    async with Relay(redis.servers[0].port) as relay, start_node(f"redis://127.0.0.1:{relay.port}"):
        await provision(http, "before")
        await receiver.received(1)
        relay.forget_connections()
        await provision(http, "after")
        await eventually(lambda: any(b"after" in told.body for told in receiver.requests))


@pytest.mark.slow
async def test_nf_starts_without_redis_and_becomes_ready_with_it(spawn, redis):
    with dead(redis.servers[0]):
        server = spawn("serve", "--redis-url", redis.url)
        async with client(server.ops_url, http2=False, checked=False) as ops:
            assert (await ops.get("/healthz")).status_code == 200
            assert (await ops.get("/readyz")).status_code == 503
    await eventually(lambda: server.metric("nf_redis_up"))
    async with client(server.url) as http:
        await register(http)


@pytest.mark.parametrize("topology", ["cluster"])
def test_each_node_that_may_evict_is_warned_of(spawn, redis):
    policies = {}
    for server, policy in zip(redis.servers, ("allkeys-lru", "volatile-ttl"), strict=False):
        server.call("CONFIG", "SET", "maxmemory-policy", policy)
        policies[f"127.0.0.1:{server.port}"] = policy
    logs = spawn("serve", "--redis-url", redis.url).logs
    assert {line["node"]: line["policy"] for line in logs if "noeviction" in str(line)} == policies
