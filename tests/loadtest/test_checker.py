"""The fault harness's checker passes a sound store, and fails each kind of damage."""

from time import monotonic

import pytest

from loadtest.faults.bindings import WATCHED
from loadtest.faults.caller import UnansweredError, calling
from loadtest.faults.indexes import read_snapshot, wrong_entries
from loadtest.faults.traffic import Traffic
from loadtest.faults.transfers import overbooking
from nf.bdt.store.keys import LEDGER
from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.bsf.store.keys import subscribers_key
from tests.support.bindings import BINDINGS, patch


@pytest.fixture
async def traffic(serve):
    node = await serve(jobs=False)
    async with calling(node.url) as caller:
        traffic = Traffic(caller, seed=0)
        async with traffic.subscribers.subscribed():
            yield traffic


def kinds(findings):
    return {finding.kind for finding in findings}


def home(resource):
    name = resource.location.rpartition("/")[2].encode()
    return b"nf:b:pdu:" + name[:16], name


async def test_sound_traffic_has_no_finding(traffic, redis, store):
    for workload in traffic.workloads:
        for _ in range(60):
            await workload.step()
        assert workload.acknowledged > len(workload.resources) > 10
    assert await traffic.check(redis, store) == []


async def test_lost_resources_are_missing(traffic, redis):
    for workload in traffic.workloads:
        await workload.add()
    redis.flush()
    assert [finding.kind for finding in await traffic.check_resources()] == ["missing"] * 3


async def test_a_deleted_binding_that_is_back_has_returned(traffic, store):
    resource = await traffic.bindings.add()
    record = await store.read("HGET", *home(resource))
    while resource.possible != [None]:
        await traffic.bindings.change(resource)
    await store.write("HSET", *home(resource), record)
    assert kinds(await traffic.check_resources()) == {"returned"}


async def test_a_binding_in_another_state_is_outdated(traffic, node):
    resource = await traffic.bindings.add()
    await patch(node.http, resource.location, {"pcfFqdn": "other.example.org"})
    assert kinds(await traffic.check_resources()) == {"outdated"}


@pytest.mark.parametrize("happened", [False, True])
async def test_an_unanswered_write_may_have_happened_or_not(traffic, node, redis, happened):
    server = redis.servers[0]
    server.call("CONFIG", "SET", "maxmemory", 1)
    try:
        with pytest.raises(UnansweredError):
            await traffic.bindings.add()
    finally:
        server.call("CONFIG", "SET", "maxmemory", 0)
    if happened:
        body = traffic.bindings.resources[0].possible[-1]
        assert (await node.http.post(BINDINGS, json=body)).status_code == 201
    assert await traffic.check_resources() == []
    assert (traffic.bindings.acknowledged, traffic.bindings.uncertain) == (0, 1)


async def test_a_write_that_got_503_may_arrive_after_its_repetition(traffic, monkeypatch):
    workload, refusals = traffic.applications, [UnansweredError]
    resource = await workload.add()
    workload._idle.clear()
    call = workload._caller.call

    async def refuse_once(*request):
        if refusals:
            raise refusals.pop()
        return await call(*request)

    monkeypatch.setattr(workload._caller, "call", refuse_once)
    async with workload._using(resource):
        await workload._provision(resource, "PUT", resource.location, {})
    assert resource.held == resource.possible
    assert resource not in workload._idle, "the first copy could undo a further change"


@pytest.mark.parametrize(("seconds_ago", "found"), [(1, set()), (61, {"returned"})])
async def test_a_write_that_got_503_may_arrive_in_an_emptied_store(traffic, seconds_ago, found):
    resource = await traffic.bindings.add()
    resource.held = list(resource.possible)
    traffic.bindings._caller.last_failure = monotonic() - seconds_ago
    with traffic.bindings.rewinding(emptied=True):
        pass
    assert kinds(await traffic.check_resources()) == found


@pytest.mark.parametrize(
    "damage",
    [
        ("DEL", b"nf:b:pdu:" + digest(terms.supi(WATCHED[0]))),
        ("HSET", b"nf:b:pdu:" + digest(terms.ipv4("192.0.2.1")), b"0" * 32, b""),
        ("DEL", b"nf:bsf:lengths:6"),
        ("DEL", subscribers_key(WATCHED[1])),
    ],
    ids=["lost hint", "dangling hint", "lost prefix length", "lost watcher"],
)
async def test_a_wrong_index_entry_is_found(traffic, redis, store, damage):
    await traffic.bindings.add()
    assert wrong_entries(read_snapshot(redis)) == []
    await store.write(*damage)
    assert [finding.kind for finding in wrong_entries(read_snapshot(redis))] == ["index"]


async def test_a_bsf_subscriber_that_missed_a_change_is_found(traffic, redis, store):
    await store.write("DEL", subscribers_key(WATCHED[0]))
    await traffic.bindings.add()
    (finding,) = await traffic.check_subscribers(redis, patience=0)
    assert finding.kind == "subscriber"
    assert finding.detail.startswith(WATCHED[0])


async def test_pfd_subscribers_that_missed_a_change_are_found(traffic, redis, store):
    resource = await traffic.applications.add()
    assert await traffic.check_subscribers(redis) == []
    await store.write("DEL", b"nf:{pfd}:watchers")
    await traffic.applications.change(resource)
    findings = await traffic.check_subscribers(redis, patience=0)
    assert [finding.kind for finding in findings] == ["subscriber"] * 4


async def test_capacity_given_out_twice_is_overbooked(traffic, store):
    for _ in range(20):
        await traffic.transfers.add()
    assert [None] in [resource.possible for resource in traffic.transfers.resources]
    assert await overbooking(store) == []
    await store.write("DEL", LEDGER)
    await traffic.transfers.add()
    assert kinds(await overbooking(store)) == {"overbooked"}
