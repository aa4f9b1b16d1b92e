"""Requests while the primaries are dead, and while a shard is lost, on the advised settings."""

import asyncio
import itertools

import pytest
from redis.crc import key_slot

from loadtest.faults.outages import primary_of
from loadtest.rx import messages
from loadtest.rx.messages import aar, termination, voice
from loadtest.stores import Deployment
from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.bsf.store.keys import LENGTHS
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.runtime.monitor import StoreMonitor
from nf.rx.store.keys import APP_SESSIONS, ROUTES, name_for
from nf.rx.store.routes import read_route
from tests.support.bindings import (
    BINDINGS,
    SUPI,
    UE_BINDINGS,
    binding,
    create,
    discover,
    found,
    patch,
    register,
)
from tests.support.failover import PATIENT, Failover, advised, replicated
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, metric
from tests.support.rx import PCF1, UE, bind, from_pcf

PFDS = "/nnef-pfdmanagement/v1/applications"
SUBSCRIPTIONS = "/nnef-pfdmanagement/v1/subscriptions"
TRANSACTIONS = "/3gpp-pfd-management/v1/af/transactions"
VIDEO = {"externalAppId": "video", "pfds": {"1": {"pfdId": "1", "domainNames": ["example.org"]}}}
TOPOLOGIES = ["sentinel", pytest.param("cluster", marks=pytest.mark.slow)]


@pytest.fixture
def redis(topology):
    if topology == "bare cluster":
        deployment = Deployment("cluster", config=["cluster-require-full-coverage no"])
    else:
        deployment = replicated(topology)
    with deployment:
        yield deployment


@pytest.fixture
def failover(redis):
    return Failover(redis)


@pytest.fixture
async def n5_pcf():
    async with N5Pcf() as pcf:
        yield pcf


@pytest.mark.parametrize("topology", TOPOLOGIES)
async def test_a_replica_gives_hits_and_no_misses_and_writes_wait(serve, redis, failover):
    node = await serve(redis=advised(redis), pfd={"northbound": True})
    http, monitor = node.http, StoreMonitor(node.app.store)
    path = await register(http, ipv6Prefix="2001:db8::/64")
    await create(http, UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "pcf.example.org"})
    assert (await http.post(TRANSACTIONS, json={"pfdDatas": {"video": VIDEO}})).status_code == 201
    await failover.kill(node)
    answers = metric("nf_redis_replica_answers_total")

    for query in {"ipv4Addr": UE}, {"ipv6Prefix": "2001:db8::9/128"}, {"supi": SUPI}:
        assert await found(http, **query) == "pcf.example.org"
    assert len((await discover(http, UE_BINDINGS, supi=SUPI)).json()) == 1
    for hit in f"{PFDS}/video", PFDS, f"{PFDS}?application-ids=video":
        assert "example.org" in (await http.get(hit)).text
    pulled = await http.post(f"{PFDS}/partialpull", json=[{"applicationId": "video"}])
    assert "example.org" in pulled.text
    assert metric("nf_redis_replica_answers_total") == answers + 8

    assert await found(http, ipv4Addr="10.45.0.9") == 503
    assert (await discover(http, UE_BINDINGS, supi="imsi-001019")).status_code == 503
    for miss in f"{PFDS}/other", f"{PFDS}?application-ids=video,other":
        assert (await http.get(miss)).status_code == 503
    pulled = await http.post(f"{PFDS}/partialpull", json=[{"applicationId": "other"}])
    assert pulled.status_code == 503
    assert await monitor.check()
    assert not await monitor.why_unready()

    held = metric("nf_redis_held_writes")
    writes = asyncio.gather(
        http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.3"), headers=PATIENT),
        http.delete(path, headers=PATIENT),
    )
    await eventually(lambda: metric("nf_redis_held_writes") >= held + 2)
    await failover.promote()
    assert [each.status_code for each in await writes] == [201, 204]
    assert await found(http, ipv4Addr="10.45.0.3") == "pcf.example.org"
    assert await found(http, ipv4Addr=UE) == 204


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel"])
async def test_a_replica_that_is_too_stale_or_turned_off_is_not_read(serve, redis, failover):
    lenient, strict, never = [
        await serve(redis=advised(redis, max_staleness=s)) for s in (99, 2, 0)
    ]
    await register(lenient.http)
    await failover.kill(lenient, strict)
    assert await found(never.http, ipv4Addr=UE) == 503
    assert await StoreMonitor(never.app.store).why_unready()
    await eventually(lambda: not strict.app.store.is_failing_over())
    assert await found(strict.http, ipv4Addr=UE) == 503
    assert await found(lenient.http, ipv4Addr=UE) == "pcf.example.org"


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
async def test_proxied_calls_begin_change_and_end_through_any_replica(core, redis, failover):
    pcf = await core.keeping_pcf()
    holder, other = [await core.replica({"redis": advised(redis)}, pcfs={}) for _ in range(2)]
    # The PCF dials one replica, so the other has to hand its requests over.
    await pcf.connect(holder.diameter_port)
    await eventually(lambda: other.app.services.rx._directory.holders(PCF1.encode()))
    await bind(holder.http)
    near, far = await core.pcscf(holder), await core.pcscf(other, "far.ims.test")
    assert (await far.ask(aar("old", UE, host="far.ims.test"))).result == 2001
    await failover.kill(holder, other)

    for session in "brief", "lasting":
        assert (await far.ask(aar(session, UE, host="far.ims.test"))).result == 2001
    assert (await near.ask(aar("brief", Rx_Request_Type=1, host="far.ims.test"))).result == 2001
    rar = from_pcf(messages.RAR, "lasting", Destination_Host="far.ims.test")
    assert (await pcf.ask(rar)).result == 2001
    for session in "old", "brief":
        assert (await far.ask(termination(session, host="far.ims.test"))).result == 2001
    assert (await near.ask(aar("unbound", "10.45.0.9"))).result == 3004
    assert list(pcf.sessions) == ["lasting"]

    await failover.promote()
    for node in holder, other:
        await node.app.store.held.finish(30)
    routes = [
        await read_route(other.app.store, name_for(s)) for s in (b"old", b"brief", b"lasting")
    ]
    assert [bool(route) for route in routes] == [False, False, True]
    assert (await near.ask(termination("lasting", host="far.ims.test"))).result == 2001
    assert not pcf.sessions


@pytest.mark.parametrize("topology", TOPOLOGIES)
async def test_translated_calls_begin_change_and_end_through_any_replica(
    core, redis, failover, n5_pcf
):
    pcf, tables = n5_pcf, {"redis": advised(redis)}
    nodes = [await core.replica(tables, n5=True) for _ in range(2)]
    await pcf.bind(nodes[0].http)
    one, two = [await core.pcscf(node) for node in nodes]
    assert (await one.ask(aar("old", UE, voice()))).result == 2001
    await failover.kill(*nodes)

    assert (await two.ask(aar("old", UE, voice(Flow_Status=3)))).result == 2001
    assert pcf.session["medComponents"]["1"]["fStatus"] == "DISABLED"
    assert await pcf.terminate() == 204
    assert (await two.ask(termination("old"))).result == 2001
    assert not pcf.sessions

    assert (await one.ask(aar("new", UE, voice()))).result == 2001
    heard = nodes[1].app.services.rx._translated._routes._held.values
    await eventually(lambda: b"app-sessions" in (heard.get(ROUTES + name_for(b"new")) or [b""])[0])
    # Like Kamailio's, this AAR does not say that it is a later one.
    assert (await two.ask(aar("new", UE, voice(Flow_Status=3)))).result == 2001
    assert pcf.session["medComponents"]["1"]["fStatus"] == "DISABLED"

    await failover.promote()
    for node in nodes:
        await node.app.store.held.finish(30)
    stored = (await read_route(nodes[0].app.store, name_for(b"new"))).translation
    assert len(stored.applied) == 2
    assert (await one.ask(termination("new"))).result == 2001
    await eventually(lambda: not pcf.sessions)


def lose(redis, key):
    """Kills the shard of a key, and gives the test of whether another key lives there too."""
    doomed = primary_of(redis, key)
    ranges = [each[:2] for each in doomed.call("CLUSTER", "SLOTS") if each[2][1] == doomed.port]
    doomed.kill()
    return lambda other: any(first <= key_slot(other) <= last for first, last in ranges)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
@pytest.mark.parametrize("shared", [LENGTHS[terms.IPV6], b"nf:{bsf}:counts", b"nf:format"])
async def test_a_lost_shard_fails_only_the_ues_whose_addresses_it_holds(serve, redis, shared):
    node = await serve(redis={"patience": 0}, server={"drain_timeout": 1})
    http, key = node.http, node.app.services.bsf.sessions.bindings.key
    await eventually(lambda: sum(b"live:bsf:lengths" in each for each in redis.keys()) == 8)  # noqa: SIM118
    is_lost = lose(redis, shared)
    await eventually(lambda: node.app.store.is_away(shared))
    served = 0
    for n in range(1, 31):
        ipv4, ipv6, supi = f"10.45.1.{n}", f"2001:db8:{n}::", f"imsi-0010100001{n:05}"
        own = key(terms.ipv4(ipv4)), key(terms.ipv6_prefix(f"{ipv6}/64"))
        body = binding(
            ipv4Addr=ipv4,
            ipv6Prefix=f"{ipv6}/64",
            supi=supi,
            gpsi=f"msisdn-4917{n:05}",
            pcfId="aaaaaaaa-0000-4000-8000-000000000001",
            recoveryTime="2020-01-01T00:00:00Z",
        )
        if any(map(is_lost, own)):
            assert (await http.post(BINDINGS, json=body)).status_code == 503
            continue
        assert await found(http, ipv4Addr=ipv4) == 204
        # The second repeats the first, and the third replaces it.
        await create(http, BINDINGS, body)
        await create(http, BINDINGS, body)
        path = await create(http, BINDINGS, body | {"pcfFqdn": "other.example.org"})
        assert await found(http, ipv6Prefix=f"{ipv6}9/128") == "other.example.org"
        assert (await http.delete(path)).status_code == 204
        served += 1
    assert served > 5


class Remains:
    """Values whose buckets are on the lost shard of a key, or on another."""

    def __init__(self, node, redis, key):
        self._key, self._is_lost = node.app.services.bsf.sessions.bindings.key, lose(redis, key)
        self._numbers = itertools.count(1)

    def ipv4(self):
        return self._next("10.45.1.{}", terms.ipv4, False)

    def ipv6(self, *, lost=False):
        return self._next("2001:db8:{}::/64", terms.ipv6_prefix, lost)

    def supi(self, *, lost=False):
        return self._next("imsi-0010100001{:05}", terms.supi, lost)

    def _next(self, form, term, lost):
        values = map(form.format, self._numbers)
        return next(each for each in values if self._is_lost(self._key(term(each))) == lost)


async def without_shard(node, redis, key=LENGTHS[terms.IPV6]):
    await eventually(lambda: sum(b"live:bsf:lengths" in each for each in redis.keys()) == 8)  # noqa: SIM118
    remains = Remains(node, redis, key)
    await eventually(lambda: node.app.store.is_away(key))
    return remains


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
async def test_a_registration_that_waits_for_a_lost_shard_holds_up_no_other(serve, redis):
    node = await serve(redis={"patience": 0}, server={"drain_timeout": 1})
    free = await without_shard(node, redis)
    waiting = binding(ipv4Addr=(address := free.ipv4()), ipv6Prefix=free.ipv6(lost=True))
    assert (await node.http.post(BINDINGS, json=waiting)).status_code == 503
    await register(node.http, ipv4Addr=address, ipv6Prefix=free.ipv6(), supi=free.supi(lost=True))


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
async def test_translated_calls_go_on_without_the_shard_of_their_records(core, redis, n5_pcf):
    node = await core.replica(n5=True)
    pcscf, key = await core.pcscf(node), node.app.services.bsf.sessions.bindings.key
    is_lost = lose(redis, APP_SESSIONS)
    ue = next(u for n in range(99) if not is_lost(key(terms.ipv4(u := f"10.45.1.{n}"))))
    await n5_pcf.bind(node.http, ipv4Addr=ue)
    sessions = {is_lost(ROUTES + name_for(each.encode())): each for each in "abcdefghijklmnop"}
    for session in sessions[False], sessions[True]:
        for media in voice(ue), voice(ue, Flow_Status=3):
            assert (await pcscf.ask(aar(session, ue, media))).result == 2001
        assert n5_pcf.session["medComponents"]["1"]["fStatus"] == "DISABLED"
        assert (await pcscf.ask(termination(session))).result == 2001
        assert not n5_pcf.sessions


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
async def test_a_patch_needs_only_the_shards_of_its_record_and_its_new_addresses(serve, redis):
    node = await serve(redis={"patience": 0}, server={"drain_timeout": 1})
    http, free = node.http, await without_shard(node, redis)
    path = await register(http, ipv4Addr=free.ipv4())
    assert (await patch(http, path, {"ipv6Prefix": (prefix := free.ipv6())})).status_code == 200
    assert await found(http, ipv6Prefix=prefix.replace("/64", "9/128")) == "pcf.example.org"
    for n in range(20):
        moved = await patch(http, path, {"pcfId": f"aaaaaaaa-0000-4000-8000-{n:012}"})
        assert moved.status_code == 200
    assert (await patch(http, path, {"ipv6Prefix": free.ipv6(lost=True)})).status_code == 503


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
async def test_a_lost_shard_that_the_cluster_has_forgotten_fails_no_more(serve, redis):
    node = await serve(redis={"patience": 0}, server={"drain_timeout": 1})
    doomed = primary_of(redis, LENGTHS[terms.IPV6])
    name, free = doomed.call("CLUSTER", "MYID"), await without_shard(node, redis)
    for server in set(redis.servers) - {doomed}:
        server.call("CLUSTER", "FORGET", name)
    await eventually(lambda: len(node.app.store.topology.primaries) == 2)
    for each in node, await serve(redis={"patience": 0}, server={"drain_timeout": 1}):
        prefix, supi = free.ipv6(), free.supi(lost=True)
        await register(each.http, ipv4Addr=free.ipv4(), ipv6Prefix=prefix, supi=supi)
        address = prefix.replace("/64", "9/128")
        assert await found(each.http, ipv6Prefix=address) == "pcf.example.org"

    unserved = free.ipv6(lost=True)
    waiting = binding(ipv4Addr=None, ipv6Prefix=unserved)
    assert (await node.http.post(BINDINGS, json=waiting)).status_code == 503
    gap = [slot for slot, owner in enumerate(node.app.store.topology.slots) if not owner]
    redis.primaries[0].call("CLUSTER", "ADDSLOTS", *gap)
    await node.app.store.held.finish(30)
    assert await found(node.http, ipv6Prefix=unserved) == "pcf.example.org"


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel"])
@pytest.mark.parametrize("immediate", [False, True])
async def test_a_request_whose_write_was_made_is_not_run_again(
    serve, redis, failover, receiver, monkeypatch, immediate
):
    node, add = await serve(redis=advised(redis)), SubscriptionStore.add

    async def add_and_lose_the_primary(*arguments):
        monkeypatch.undo()
        name = await add(*arguments)
        await failover.kill(node)
        lost.set()
        return name

    lost = asyncio.Event()
    monkeypatch.setattr(SubscriptionStore, "add", add_and_lose_the_primary)
    body = {"notifyUri": receiver.url, "supportedFeatures": "FF", "immRep": immediate}
    posting = asyncio.create_task(node.http.post(SUBSCRIPTIONS, json=body, headers=PATIENT))
    await lost.wait()
    await failover.promote()
    await posting
    await eventually(lambda: not node.app.store.outages.current)
    assert await SubscriptionStore(node.app.store).count() == 1


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
async def test_para_com_needs_no_shard_but_those_of_its_own_ue(serve, redis):
    node = await serve(redis={"patience": 0}, server={"drain_timeout": 1})
    key, is_lost = node.app.services.bsf.sessions.bindings.key, lose(redis, b"nf:format")
    supi = next(
        supi
        for n in range(99)
        if not is_lost(key(term := terms.supi(supi := f"imsi-00101{n:010}")))
        and is_lost(b"nf:live:lease:bsf:" + digest(term))
    )
    ues = [ue for n in range(99) if not is_lost(key(terms.ipv4(ue := f"10.45.1.{n}")))]
    wanted = {"supi": supi, "suppFeat": "4", "paraCom": {"supi": supi, "dnn": "internet"}}
    bodies = (
        binding(ipv4Addr=ue, pcfSmFqdn=f"p{n}.test", **wanted) for n, ue in enumerate(ues[:2])
    )
    answers = await asyncio.gather(*(node.http.post(BINDINGS, json=each) for each in bodies))
    assert sorted(each.status_code for each in answers) == [201, 403]


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["bare cluster"])
@pytest.mark.parametrize("shared", [b"nf:rx-lists", b"nf:live:{rx-workers}:about"])
async def test_proxied_calls_need_only_the_shard_of_their_address(core, redis, shared):
    pcf = await core.keeping_pcf()
    node = await core.replica({"server": {"drain_timeout": 1}})
    pcscf, key = await core.pcscf(node), node.app.services.bsf.sessions.bindings.key
    is_lost = lose(redis, shared)
    ue = next(u for n in range(99) if not is_lost(key(terms.ipv4(u := f"10.45.1.{n}"))))
    await bind(node.http, ipv4Addr=ue)
    for session in "abcdefghijklmnop":
        for request in aar(session, ue), aar(session, Rx_Request_Type=1), termination(session):
            assert (await pcscf.ask(request)).result == 2001
    assert not pcf.sessions
