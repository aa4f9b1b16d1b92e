"""No answer comes from a server that is not, or may no longer be, the primary."""

import asyncio
import contextlib
import json

import pytest

from loadtest.faults.outages import primary_of, replicas_of, wait_until_whole
from loadtest.stores import Deployment, free_port
from tests.support.bindings import BINDINGS, binding, found, patch, register
from tests.support.node import client, eventually, start_node

PCF = "pcf.example.org"


@pytest.fixture
def options():
    return {}


@pytest.fixture
def redis(topology, options):
    with Deployment(topology, **options) as redis:
        yield redis


def answers(http, expected, address="10.45.0.2"):
    async def so():
        answer = await found(http, ipv4Addr=address)
        assert answer in (PCF, 503)
        return answer == expected

    return eventually(so, 40)


async def readiness(server):
    async with client(server.ops_url, http2=False, checked=False) as ops:
        return (await ops.get("/readyz")).status_code


@pytest.mark.parametrize("topology", ["single", "sentinel"])
@pytest.mark.parametrize(
    "options", [{}, {"config": ['rename-command HELLO ""']}], ids=["hello", "no hello"]
)
async def test_the_first_answer_after_a_demotion_is_503(serve, redis):
    http, server = (await serve(jobs=False)).http, redis.servers[0]
    path = await register(http)
    assert await found(http, ipv4Addr="10.45.0.2") == PCF
    server.call("REPLICAOF", "127.0.0.1", free_port())
    for _ in range(2):
        assert [await found(http, ipv4Addr=a) for a in ("10.45.0.2", "10.45.0.9")] == [503, 503]
        assert (await http.get("/nnef-pfdmanagement/v1/applications/a")).status_code == 503
        assert (await patch(http, path, {"pcfFqdn": "b.example.org"})).status_code == 503
    server.call("REPLICAOF", "NO", "ONE")
    await answers(http, PCF)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["single", "sentinel"])
async def test_on_a_replica_nf_is_unready_and_status_lists_no_primary(spawn, redis, operator):
    server = spawn("serve", "--redis-url", redis.url)
    assert await readiness(server) == 200
    redis.servers[0].call("REPLICAOF", "127.0.0.1", free_port())
    assert await readiness(server) == 503
    assert server.metric("nf_redis_up") == 0
    status = await operator.run("status")
    assert (status.returncode, "PRIMARY" in status.stdout) == (3, False)
    assert "Health: The store cannot be reached" in status.stdout
    assert "replica, not a primary" in status.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("topology", "options"), [("sentinel", {"replicas": 2})])
async def test_the_latest_epoch_is_followed_though_the_url_names_only_a_stale_sentinel(redis):
    old, (stale, *others) = redis.servers[0], redis.sentinels
    url = f"redis+sentinel://{stale.address}/nf"
    async with start_node(url, jobs=False) as node:
        await register(node.http)
        old.call("WAIT", 2, 1000)
        # It now hears no other Sentinel, and goes on naming the old primary.
        stale.call("SENTINEL", "SET", "nf", "rename-command", "SUBSCRIBE", "DEAF")
        stale.call("ACL", "SETUSER", "default", "-publish")
        for server in redis.servers:
            server.call("CLIENT", "KILL", "TYPE", "pubsub")
        await eventually(lambda: _fail_over(others[0]))
        await eventually(lambda: node.app.store.topology.primaries != [(old.host, old.port)])
        assert stale.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "nf")[1] == b"%d" % old.port
        assert old.is_primary
        await register(node.http, ipv4Addr="10.45.0.3")
        assert old.call("DBSIZE") < next(s for s in redis.primaries if s is not old).call("DBSIZE")


def _fail_over(sentinel):
    with contextlib.suppress(Exception):
        return sentinel.call("SENTINEL", "FAILOVER", "nf")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("topology", "options"), [("sentinel", {"replicas": 2, "patience": 60000})]
)
async def test_without_a_majority_a_primary_needs_all_its_replicas(serve, redis):
    http = (await serve(jobs=False)).http
    await register(http)
    with redis.sentinels[1].stalled(), redis.sentinels[2].stalled():
        await asyncio.sleep(4)
        assert await found(http, ipv4Addr="10.45.0.2") == PCF
        with redis.servers[2].stalled():
            await answers(http, 503)
        await answers(http, PCF)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
@pytest.mark.parametrize("options", [{"replicas": 2, "patience": 5000}])
@pytest.mark.parametrize("wait_replicas", [0, 1])
async def test_a_switchover_under_load_loses_nothing(serve, redis, operator, wait_replicas):
    http = (await serve(jobs=False, redis={"url": redis.url, "wait_replicas": wait_replicas})).http
    await asyncio.to_thread(wait_until_whole, redis)
    old = primary_of(redis, b"key")
    dry = await operator.json("store", "switchover", old.address, "--dry-run")
    assert dry["replicas"] == sorted(replica.address for replica in replicas_of(redis, old))
    assert old.is_primary
    switching = asyncio.create_task(operator.json("store", "switchover", old.address))
    acknowledged = []

    async def write(worker):
        for n in range(1 << 16):
            address = f"10.{worker}.{n >> 8}.{n & 255}"
            body = binding(ipv4Addr=address, supi=None)
            if (await http.post(BINDINGS, json=body)).status_code == 201:
                acknowledged.append(address)
                if switching.done():
                    return

    await asyncio.gather(*map(write, range(4)))
    assert (await switching)["to"] in {server.address for server in redis.primaries}
    assert not old.is_primary
    assert {await found(http, ipv4Addr=address) for address in acknowledged} == {PCF}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("topology", "options"), [("sentinel", {"replicas": 2, "patience": 60000})]
)
async def test_a_switchover_is_refused_while_a_replica_is_behind(node, redis, operator):
    primary, behind, _ = redis.servers
    behind.call("CONFIG", "SET", "masterauth", "wrong")
    behind.call("CONFIG", "SET", "masteruser", "nobody")
    behind.call("CLIENT", "KILL", "TYPE", "master")
    await register(node.http)
    refused = await operator.run("store", "switchover")
    assert (refused.returncode, "nothing was switched" in refused.stderr) == (3, True)
    assert redis.primaries == [primary]
    await register(node.http, ipv4Addr="10.45.0.3")


async def test_a_switchover_needs_sentinels_or_a_cluster(operator):
    refused = await operator.run("store", "switchover")
    assert (refused.returncode, "redis+sentinel://" in refused.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["cluster"])
@pytest.mark.parametrize("options", [{"config": ["cluster-require-full-coverage no"]}])
@pytest.mark.parametrize("silent", [False, True], ids=["dead", "silent"])
async def test_the_other_shards_serve_without_the_one_that_holds_the_format(
    spawn, redis, operator, silent
):
    running = spawn("serve", "--redis-url", redis.url)
    addresses = [f"10.45.0.{n}" for n in range(12)]
    async with client(running.url) as http:
        for address in addresses:
            await register(http, ipv4Addr=address)
    lost = primary_of(redis, b"nf:format")
    with lost.stalled() if silent else contextlib.nullcontext(lost.kill()):
        for server in (running, spawn("serve", "--redis-url", redis.url)):
            async with client(server.url) as http:
                got = await asyncio.gather(*(found(http, ipv4Addr=a) for a in addresses))
            assert set(got) == {PCF, 503}
            assert await readiness(server) == 200
            await eventually(lambda server=server: server.metric("nf_redis_primaries_down") == 1)
        status = await operator.run("status", "--json")
    report = json.loads(status.stdout)
    assert (status.returncode, len(report["primaries"])) == (3, 2)
    assert lost.address in report["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"replicas": 1}])
async def test_status_advises_min_replicas_to_write(redis, operator):
    async def warnings():
        return " ".join(json.loads((await operator.run("status", "--json")).stdout)["warnings"])

    assert "set min-replicas-to-write" in await warnings()
    redis.servers[0].call("CONFIG", "SET", "min-replicas-to-write", 1)
    assert await warnings() == ""
    redis.servers[1].kill()
    assert "too few replicas" in await warnings()
