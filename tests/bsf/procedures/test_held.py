"""Registrations and deregistrations that come while the store is down, and take effect later."""

import asyncio
import contextlib
import gc
import json
import tracemalloc

import pytest

from loadtest.stores import Deployment
from nf.bsf.procedures.insertion import Inserter
from nf.bsf.procedures.registry import Registry
from nf.bsf.store.bindings import BindingStore
from nf.store.failover import outages
from nf.store.failover.held import HeldError
from nf.store.steps import complete
from tests.support.bindings import (
    BINDINGS,
    MBS_BINDINGS,
    PCF_A,
    binding,
    buckets,
    found,
    patch,
    problem,
    register,
)
from tests.support.failover import PATIENT
from tests.support.node import eventually, metric, start_node

OTHER = "imsi-001010000000002"


@pytest.fixture
def redis():
    with Deployment("single", config=["appendonly yes", "appendfsync always"]) as redis:
        yield redis


@pytest.fixture
def start(serve):
    return lambda **tables: serve(jobs=False, redis={"patience": 0}, **tables)


@pytest.fixture
async def node(start):
    node = await start()
    await node.app.store.open()
    return node


async def refused(http, method="POST", path=BINDINGS, **members):
    body = binding(**members) if method == "POST" else None
    assert problem(await http.request(method, path, json=body))[:2] == (503, "SYSTEM_FAILURE")


async def made(*nodes):
    for node in nodes:
        await node.app.store.held.finish(20)


def keep_holding(node, monkeypatch):
    """Has this replica find the store later than the others."""
    monkeypatch.setattr(node.app.store.held, "_may_try", lambda _: False)


async def test_a_peer_that_waits_gets_the_outcome_of_each_kind_of_write(node, redis):
    leaving, moving = await register(node.http), await register(node.http, ipv4Addr="10.45.0.3")
    redis.servers[0].kill()
    await eventually(lambda: node.app.store.outages.current)
    node.http.headers.update(PATIENT)
    held = metric("nf_redis_held_writes")
    requests = asyncio.gather(
        node.http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.4")),
        node.http.delete(leaving),
        node.http.delete(f"{BINDINGS}/{'0' * 32}"),
        patch(node.http, moving, {"ipv4Addr": "10.45.0.5"}),
    )
    await eventually(lambda: metric("nf_redis_held_writes") == held + 3)
    redis.servers[0].start()
    created, *others = await requests
    assert [each.status_code for each in (created, *others)] == [201, 204, 404, 200]
    assert [await found(node.http, ipv4Addr=f"10.45.0.{n}") for n in (2, 3, 4, 5)] == [
        *(204, 204),
        *("pcf.example.org", "pcf.example.org"),
    ]
    assert (await node.http.delete(created.headers["location"])).status_code == 204


async def test_a_refused_registration_or_delete_takes_effect_and_a_refused_patch_does_not(
    node, redis
):
    leaving, staying = await register(node.http), await register(node.http, ipv4Addr="10.45.0.3")
    redis.servers[0].kill()
    await eventually(lambda: node.app.store.outages.current)
    await refused(node.http, ipv4Addr="10.45.0.4", supi=OTHER)
    await refused(node.http, "DELETE", leaving)
    assert (await patch(node.http, staying, {"pcfFqdn": "new.example.org"})).status_code == 503
    redis.servers[0].start()
    await made(node)
    assert await found(node.http, "ipv4Addr", supi=OTHER) == "10.45.0.4"
    assert await found(node.http, ipv4Addr="10.45.0.2") == 204
    assert await found(node.http, ipv4Addr="10.45.0.3") == "pcf.example.org"


@pytest.mark.parametrize("replace", ["always", "same-ue"])
@pytest.mark.parametrize("shared", ["ipv4Addr", "ipv6Prefix"])
async def test_a_held_registration_gives_way_to_a_later_one(
    start, redis, monkeypatch, replace, shared
):
    slow, quick = await start(bsf={"replace": replace}), await start(bsf={"replace": replace})
    addresses = {"ipv4Addr": "10.45.0.2", "ipv6Prefix": "2001:db8::/64"}
    keep_holding(slow, monkeypatch)
    redis.servers[0].kill()
    await refused(slow.http, **addresses)
    redis.servers[0].start()
    if shared == "ipv6Prefix":
        addresses["ipv4Addr"] = "10.45.0.3"
    await register(quick.http, supi=OTHER, **addresses)
    monkeypatch.undo()
    await made(slow)
    assert await found(quick.http, "supi", **{shared: addresses[shared]}) == OTHER
    first = await found(quick.http, "ipv4Addr", supi=binding()["supi"])
    assert first == (204 if replace == "always" else "10.45.0.2")


async def test_a_held_delete_spares_the_binding_that_a_later_session_was_given(
    node, start, redis, monkeypatch
):
    quick, first = await start(), await register(node.http)
    keep_holding(node, monkeypatch)
    redis.servers[0].kill()
    await refused(node.http, "DELETE", first)
    redis.servers[0].start()
    assert await register(quick.http) == first
    monkeypatch.undo()
    await made(node)
    assert await found(quick.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("collection", "body"),
    [
        (BINDINGS, binding(ipv6Prefix="2001:db8::/64")),
        (BINDINGS, binding(suppFeat="4", paraCom={"supi": binding()["supi"], "dnn": "internet"})),
        (
            MBS_BINDINGS,
            {
                "mbsSessionId": {
                    "tmgi": {"mbsServiceId": "000001", "plmnId": {"mcc": "001", "mnc": "01"}}
                },
                "pcfFqdn": "pcf.example.org",
            },
        ),
    ],
)
async def test_a_registration_that_redis_ran_unheard_is_stored_once(serve, redis, collection, body):
    node = await serve(jobs=False, redis={"timeout": 0.3}, bsf={"replace": "never"})
    node.http.headers.update(PATIENT)
    await node.http.delete((await node.http.post(collection, json=body)).headers["location"])
    held = metric("nf_redis_held_writes")
    with redis.servers[0].stalled():
        posting = asyncio.ensure_future(node.http.post(collection, json=body))
        await eventually(lambda: metric("nf_redis_held_writes") > held)
    assert (created := await posting).status_code == 201
    assert (await node.http.delete(created.headers["location"])).status_code == 204
    await eventually(lambda: not buckets(redis))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "step", "old"),
    [
        (BindingStore, "insert_over", {}),
        (BindingStore, "insert_over", {"supi": OTHER}),
        (Registry, "remove", {"ipv4Addr": None}),
    ],
)
async def test_a_replacement_that_no_replica_confirmed_is_finished(monkeypatch, owner, step, old):
    async def unconfirmed(*arguments, **options):
        monkeypatch.undo()
        with redis.servers[1].stalled():
            return await getattr(owner, step)(*arguments, **options)

    with Deployment("single", replicas=1) as redis:
        tables = {"redis": {"url": redis.url, "wait_replicas": 1}, "bsf": {"replace": "always"}}
        async with start_node(redis.url, jobs=False, **tables) as node:
            node.http.headers.update(PATIENT)
            replaced = await register(node.http, ipv6Prefix="2001:db8::/64", **old)
            failures = metric("nf_redis_errors_total", kind="not_replicated")
            monkeypatch.setattr(owner, step, unconfirmed)
            await register(node.http, ipv6Prefix="2001:db8::/64", pcfFqdn="b.example.org")
            assert metric("nf_redis_errors_total", kind="not_replicated") > failures
            assert await found(node.http, ipv6Prefix="2001:db8::1/128") == "b.example.org"
            assert (await node.http.get(replaced)).status_code == 404


@pytest.mark.slow
async def test_a_replica_that_stops_waits_for_its_held_writes(redis, node):
    async def bring_back():
        await asyncio.sleep(3)
        await asyncio.to_thread(redis.servers[0].start)

    tables = {"redis": {"patience": 0}, "server": {"drain_timeout": 60}}
    async with start_node(redis.url, jobs=False, **tables) as leaving:
        redis.servers[0].kill()
        await refused(leaving.http)
        returning = asyncio.create_task(bring_back())
    await returning
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_held_patches_of_one_binding_keep_their_order(node, redis):
    path = await register(node.http)
    redis.servers[0].kill()
    await eventually(lambda: node.app.store.outages.current)
    node.http.headers.update(PATIENT)
    held, patches = node.app.store.held, []
    # The first takes more trips to Redis.
    for body in {"ipv4Addr": "10.45.0.3", "pcfFqdn": "a.example.org"}, {"pcfFqdn": "b.example.org"}:
        before = held._bytes
        patches.append(asyncio.create_task(patch(node.http, path, body)))
        await eventually(lambda: held._bytes > before)  # noqa: B023
    redis.servers[0].start()
    assert [each.status_code for each in await asyncio.gather(*patches)] == [200, 200]
    assert await found(node.http, ipv4Addr="10.45.0.3") == "b.example.org"


@pytest.mark.slow
async def test_a_peer_that_waits_less_than_the_time_out_is_refused_in_time(serve, redis):
    node = await serve(jobs=False, redis={"timeout": 60})
    await node.app.store.open()
    with redis.servers[0].stalled():
        hurried = {"3gpp-sbi-max-rsp-time": "2500"}
        assert (await node.http.post(BINDINGS, json=binding(), headers=hurried)).status_code == 503
    await eventually(lambda: buckets(redis))
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_a_registration_does_not_wait_twice_for_a_silent_server(serve, redis, monkeypatch):
    node = await serve(jobs=False, redis={"timeout": 0.5, "patience": 0})
    await node.app.store.open()
    keep_holding(node, monkeypatch)
    retries, usual = [], Inserter._insert_again
    monkeypatch.setattr(Inserter, "_insert_again", lambda *a: retries.append(a) or usual(*a))
    with redis.servers[0].stalled():
        await refused(node.http)
    assert not retries
    monkeypatch.undo()
    await made(node)
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_held_registrations_take_about_the_memory_that_they_are_charged(node, redis):
    redis.servers[0].kill()
    await eventually(lambda: node.app.store.outages.current)
    store, sessions = node.app.store, node.app.services.bsf.sessions

    async def hold(n):
        body = binding(ipv4Addr=f"10.46.0.{n}", ipv6Prefix=f"2001:db8:{n}::/64", pcfId=PCF_A)
        with contextlib.suppress(HeldError):
            await complete(sessions.register(json.dumps(body).encode()))

    tracemalloc.start()
    try:
        await asyncio.gather(*map(hold, range(250)))
        await eventually(lambda: not store.held._running)
        gc.collect()
        taken = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert taken < 2 * store.held._bytes
    store.held.close()


@pytest.mark.slow
async def test_a_held_para_com_is_not_refused_for_a_binding_whose_delete_is_held_elsewhere(
    node, start, redis, monkeypatch
):
    exclusive = {"suppFeat": "4", "paraCom": {"supi": binding()["supi"], "dnn": "internet"}}
    first = await register(node.http, pcfSmFqdn="a.example.org", **exclusive)
    quick = await start()
    await quick.app.store.open()
    keep_holding(node, monkeypatch)
    redis.servers[0].kill()
    await refused(node.http, "DELETE", first)
    await refused(quick.http, ipv4Addr="10.45.0.3", pcfSmFqdn="b.example.org", **exclusive)
    monkeypatch.setattr(outages, "SETTLE_SECONDS", 60)
    redis.servers[0].start()
    await eventually(lambda: not quick.app.store.outages.current)
    await quick.app.store.held.finish(0.5)
    monkeypatch.delattr(node.app.store.held, "_may_try")
    await made(node, quick)
    assert await found(quick.http, "pcfSmFqdn", ipv4Addr="10.45.0.3") == "b.example.org"
