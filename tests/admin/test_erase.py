"""Erasing a subscriber, judged by a dump of the whole store."""

import asyncio
import logging

import pytest

from loadtest.rx.messages import ASR, STR, aar, subscriber, termination, voice
from nf.bsf.rules import terms
from nf.bsf.store.rollback import RollbackStore
from nf.ops.audit import Audit, read_audit
from nf.rx.procedures.status import is_shown, shown
from nf.rx.store.routes import routes_of
from nf.store.errors import StoreError
from tests.support.bindings import (
    MBS_BINDINGS,
    SUBSCRIPTIONS,
    UE_BINDINGS,
    create,
    discover,
    found,
    register,
)
from tests.support.calls import audio
from tests.support.dump import traces
from tests.support.history import history
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, start_node
from tests.support.rx import PCF1, bind
from tests.support.sessions import stored, ue

ADA, ADA_GPSI = "imsi-001017700000001", "msisdn-15557700001"
BOB, BOB_GPSI = "imsi-001018800000002", "msisdn-15558800002"
V4, V6, N5_V4, BOB_V4 = "10.77.1.21", "2001:db8:77:1::/64", "10.77.2.22", "10.88.1.23"
OF_ADA, OF_BOB = {"supi": ADA, "gpsi": ADA_GPSI}, {"supi": BOB, "gpsi": BOB_GPSI}
WENT = "PCF_PDU_SESSION_BINDING_DEREGISTRATION"
E164, IMSI = 0, 1


@pytest.fixture
async def pcf():
    async with N5Pcf() as pcf:
        yield pcf


async def erase(node, supi=ADA, query="", **members):
    answer = await node.ops.post(f"/admin/v1/erase{query}", json={"supi": supi, **members})
    assert answer.status_code == 200, answer.text
    return answer.json()


def counts(result):
    """The history's count depends on when its batches are written, and has tests of its own."""
    erased = result["erased"] | {"historyEvents": 0}
    return {place: count for place, count in erased.items() if count}


async def subscribe(node, receiver, **members):
    body = {"events": [WENT], "notifUri": receiver.url, "notifCorreId": "c", **members}
    return await create(node.http, SUBSCRIPTIONS, body)


async def call(pcscf, session, address, *more):
    assert (await pcscf.ask(aar(session, address, *more))).result == 2001


async def recorded(store):
    return [(each.action, each.ues) for each in (await read_audit(store, 100)).items[::-1]]


@pytest.mark.every_topology
async def test_nothing_of_the_subscriber_is_left_and_its_peers_are_told(
    core, pcf, receiver, redis, store, caplog
):
    caplog.set_level(logging.INFO, "nf")
    diameter_pcf = await core.keeping_pcf()
    node = await core.replica(n5=True)
    http, pcscf = node.http, await core.pcscf(node)
    paths = [
        await bind(http, **OF_ADA, ipv4Addr=V4, ipv6Prefix=V6),
        await pcf.bind(http, **OF_ADA, ipv4Addr=N5_V4, dnn="ims"),
        await create(http, UE_BINDINGS, OF_ADA | {"pcfForUeFqdn": "pcf.example.org"}),
        await register(http, supi=None, gpsi=ADA_GPSI, ipv4Addr="10.77.3.24"),
        await register(http, supi=None, paraCom={"supi": ADA}, ipv4Addr="10.77.4.25"),
        deleted := await register(http, **OF_ADA, ipv4Addr="10.77.5.26"),
    ]
    await node.ops.delete(f"/admin/v1/bsf/bindings/{deleted[-32:]}")
    await bind(http, **OF_BOB, ipv4Addr=BOB_V4)
    await subscribe(node, receiver, **OF_ADA)
    bobs = await subscribe(node, receiver, **OF_BOB)
    await call(pcscf, "ada;proxied", V4, voice())
    await call(pcscf, "ada;ended", V4, voice())
    await call(pcscf, "ada;translated", N5_V4, audio(ue=N5_V4))
    await call(pcscf, "ada;hung-up", N5_V4, audio(ue=N5_V4))
    await call(pcscf, "bob", BOB_V4, voice())
    await pcscf.ask(termination("ada;hung-up"))
    await node.ops.post("/admin/v1/rx/end", json={"session": "ada;ended"})
    await eventually(lambda: len(pcf.sessions) == 1 and "ada;ended" not in diameter_pcf.sessions)
    names = [
        *(ADA, ADA_GPSI, V4, V6, N5_V4, "10.77.3.24", "10.77.4.25", "10.77.5.26"),
        *("ada;proxied", "ada;ended", "ada;translated", "ada;hung-up"),
        *(path[-32:] for path in paths),
    ]
    await history(node, 2, supi=BOB)
    assert {name for name, _ in traces(redis, *names)} == set(names)
    of_bob = traces(redis, BOB, BOB_GPSI, BOB_V4, "bob")

    would = await erase(node, query="?dryRun=true")
    assert {name for name, _ in traces(redis, *names)} == set(names)
    result = await erase(node, " 00101 7700000001\n")
    assert traces(redis, *names) == set()
    assert (result["supi"], result["remaining"]) == (ADA, [])
    expected = {"auditEntries": 2, "bindings": 5, "subscriptions": 1, "rxSessions": 4}
    assert expected.items() < counts(result).items()
    assert expected.items() < counts(would).items()

    aborted = sorted(each["Session-Id"] for each in pcscf.requests(ASR))
    assert aborted == ["ada;ended", "ada;proxied", "ada;translated"]
    assert (pcf.sessions, list(diameter_pcf.sessions)) == ({}, ["bob"])
    assert V4 in str([request.json for request in receiver.requests])
    assert traces(redis, BOB, BOB_GPSI, BOB_V4, "bob") == of_bob
    assert (await http.delete(bobs)).status_code == 204
    assert counts(await erase(node)) == {}
    assert await recorded(store) == [
        ("bindings.delete", "(erased)"),
        ("rx.end", "session (erased)"),
        ("erase", ""),
    ]
    assert ADA[5:] not in str([vars(each) for each in caplog.records if each.name[:3] == "nf."])


@pytest.mark.any_topology
async def test_others_keep_the_same_address_the_same_gpsi_and_a_longer_supi(node, redis):
    services, longer = node.app.services, ADA[:-1]
    await register(node.http, supi=longer, gpsi=ADA_GPSI, ipv4Addr=V4, ipDomain="east")
    await register(node.http, supi=ADA, gpsi=ADA_GPSI, ipv4Addr=V4, ipDomain="west")
    await register(node.http, supi=None, gpsi=ADA_GPSI, ipv4Addr=V4, ipDomain="north")
    await register(node.http, supi=None, ipv4Addr=V4, ipDomain="south")
    for session, supi in (("other", ADA), ("nameless", ""), ("own", longer)):
        who = ue(1)
        who.supi, who.gpsi, who.addresses = supi, "", [V4]
        name, _ = await stored(services, session, PCF1, who=who)
        services.rx_book.routes.by_ue.list_session(name, who, by_each_name=True)
    result = await erase(node, longer)
    assert counts(result) == {"bindings": 1, "rxSessions": 1}
    assert [each["place"] for each in result["remaining"]] == ["rxSessions"]
    statuses = [
        (await discover(node.http, ipv4Addr=V4, ipDomain=domain)).status_code
        for domain in ("east", "west", "north", "south")
    ]
    assert statuses == [204, 200, 200, 200]
    left = map(shown, filter(is_shown, (await routes_of(services.store, V4)).values()))
    assert sorted((each.session_id, each.state) for each in left) == [
        ("nameless", "routed"),
        ("other", "routed"),
    ]


async def test_a_session_without_a_binding_is_found_by_its_imsi_or_its_number(core, redis):
    pcf = await core.keeping_pcf()
    node = await core.replica(fallback=[PCF1])
    pcscf, number = await core.pcscf(node), subscriber(E164, ADA_GPSI[7:])
    await call(pcscf, "ada;both", V4, subscriber(IMSI, ADA[5:]), number)
    await call(pcscf, "ada;number", N5_V4, number)
    await eventually(lambda: len(traces(redis, N5_V4)) > 1)
    assert counts(await erase(node)) == {"rxSessions": 2}
    assert traces(redis, ADA, ADA_GPSI, V4, N5_V4, "ada;both", "ada;number") == set()
    assert pcf.sessions == {}


async def test_a_redirected_session_is_forgotten_and_said_to_go_on(core, redis):
    await core.pcf()
    node = await core.replica(mode="redirect")
    await bind(node.http, **OF_ADA, ipv4Addr=V4)
    assert (await (await core.pcscf(node)).ask(aar("ada;1", V4))).result == 3006
    assert (await erase(node))["redirected"] == 1
    assert traces(redis, ADA, ADA_GPSI, V4, "ada;1") == set()


@pytest.mark.slow
@pytest.mark.any_topology
async def test_what_a_peer_that_is_away_must_hear_is_reported_and_told_later(core, pcf, redis):
    diameter_pcf = await core.keeping_pcf()
    node = await core.replica(n5=True)
    await bind(node.http, **OF_ADA, ipv4Addr=V4)
    await pcf.bind(node.http, **OF_ADA, ipv4Addr=N5_V4, dnn="ims")
    pcscf = await core.pcscf(node)
    await call(pcscf, "ada;proxied", V4, voice())
    await call(pcscf, "ada;translated", N5_V4, audio(ue=N5_V4))
    await pcscf.stop()
    await pcf.stop()
    routes, n5 = (await erase(node, wait=0.5))["remaining"]
    assert (routes["count"], pcscf.host in routes["reason"]) == (2, True)
    assert routes["until"] in routes["reason"]
    assert (n5["place"], n5["count"], "notifier.drop_after" in n5["reason"]) == (
        "n5Sessions",
        1,
        True,
    )
    names = ADA, ADA_GPSI, V4, N5_V4
    assert {key for _, key in traces(redis, *names)} == {b"nf:{rx}:proofs"}
    assert (await erase(node, wait=0))["remaining"] == [n5]

    await pcf.start()
    pcscf = await core.pcscf(node)
    await eventually(lambda: len(pcscf.requests(ASR)) == 2 and not pcf.sessions)
    assert [each["Session-Id"] for each in diameter_pcf.requests(STR)] == ["ada;proxied"]
    await eventually(lambda: not traces(redis, *names))
    for session in ("ada;proxied", "ada;translated"):
        assert (await pcscf.ask(termination(session))).result == 2001


@pytest.mark.any_topology
async def test_what_faults_and_replacements_have_left_behind_goes_too(serve, receiver, redis):
    node = await serve(jobs=False, notifier={"enabled": False})
    store, bindings = node.app.services.store, node.app.services.bsf.sessions.bindings
    waiting = await subscribe(node, receiver, **OF_ADA)
    moved = await subscribe(node, receiver, supi=ADA)
    body = {"events": [WENT], "notifUri": receiver.url, "notifCorreId": "c", "supi": BOB}
    assert (await node.http.put(moved, json=body)).status_code == 200
    lost = (await register(node.http, **OF_ADA, ipv4Addr=V4))[-32:].encode()
    await store.write("HDEL", bindings.home(lost), lost)
    unindexed = (await register(node.http, supi=ADA, ipv4Addr=N5_V4))[-32:]
    await store.write("HDEL", bindings.key(terms.supi(ADA)), unindexed)
    await RollbackStore(store, None).add_correction(waiting[-32:].encode(), [{"ipv4Addr": V4}])
    assert counts(await erase(node, wait=0)) == {"bindings": 1, "subscriptions": 1}
    assert traces(redis, ADA, ADA_GPSI, V4, N5_V4, waiting[-32:]) == set()
    assert (await node.http.delete(moved)).status_code == 204


async def test_a_binding_of_another_that_names_the_subscriber_is_reported(node):
    other = await register(node.http, **OF_BOB, paraCom={"supi": ADA})
    tmgi = {"mbsServiceId": "abcdef", "plmnId": {"mcc": "001", "mnc": "01"}}
    await create(node.http, MBS_BINDINGS, {"mbsSessionId": {"tmgi": tmgi}, "pcfFqdn": "p.example"})
    (left,) = (await erase(node))["remaining"]
    assert (left["count"], other[-32:] in left["reason"]) == (1, True)
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == BOB


@pytest.mark.any_topology
async def test_a_purge_is_erased_though_its_binding_no_longer_says_whose_it_was(node, store, redis):
    purges = [{"supi": ADA[5:]}, {"gpsi": "+1 555 7700001"}, {"address": V4, "dnn": "internet"}]
    for criteria in (*purges, {"subnet": f"{V4}/32"}, {"subnet": "10.77.0.0/16"}):
        await register(node.http, **OF_ADA, ipv4Addr=V4)
        await node.ops.post("/admin/v1/bsf/purge", json=criteria)
    await register(node.http, **OF_BOB, ipv4Addr=V4)
    await node.ops.post("/admin/v1/bsf/purge", json={"address": V4})
    before = (await read_audit(store, 100)).items
    assert counts(await erase(node)) == {"auditEntries": 5}
    assert [ues for _, ues in await recorded(store)] == [
        "supi (erased)",
        "gpsi (erased)",
        "address (erased), dnn internet",
        "subnet (erased)",
        "subnet 10.77.0.0/16",
        f"address {V4}",
        "",
    ]
    after = (await read_audit(store, 100)).items[1:]
    assert [(e.time, e.who, e.what) for e in after] == [(e.time, e.who, e.what) for e in before]
    assert traces(redis, ADA, ADA_GPSI) == set()


async def test_an_address_in_an_older_entry_stays_if_another_had_it_by_then(node, store):
    audit = Audit(store, "command", "x")
    path = await register(node.http, **OF_ADA, ipv4Addr=V4)
    await audit.record("rx.end", "ended 1 Rx session", f"address {V4}")
    await node.ops.delete(f"/admin/v1/bsf/bindings/{path[-32:]}")
    await asyncio.sleep(0.05)
    await register(node.http, **OF_BOB, ipv4Addr=V4)
    await asyncio.sleep(0.05)
    await audit.record("rx.end", "ended 1 Rx session", f"address {V4}")
    await erase(node)
    kept = [ues for action, ues in await recorded(store) if action == "rx.end"]
    assert kept == ["address (erased)", f"address {V4}"]


async def test_a_full_store_is_erased_from(embedded_url, receiver):
    async with start_node(embedded_url, jobs=False) as node:
        store = node.app.services.store
        await register(node.http, **OF_ADA)
        await subscribe(node, receiver, **OF_ADA)
        await stored(node.app.services, "s", PCF1, who=ue(7700000001))
        await Audit(store, "command", "x").record("bindings.purge", "removed", f"supi {ADA}")
        await store.ask_primaries("CONFIG", "SET", "maxmemory", 1)
        erased = counts(await erase(node))
        assert erased == {"auditEntries": 1, "bindings": 1, "subscriptions": 1, "rxSessions": 1}
        assert await recorded(store) == [("bindings.purge", "supi (erased)"), ("erase", "")]


async def test_an_erasure_that_breaks_off_says_so_and_can_be_finished(
    node, receiver, redis, store, monkeypatch
):
    await register(node.http, **OF_ADA, ipv4Addr=V4)
    await subscribe(node, receiver, **OF_ADA)

    async def fail(_):
        raise StoreError("gone")

    with monkeypatch.context() as patched:
        patched.setattr(node.app.services.bsf.subscriptions, "delete", fail)
        answer = await node.ops.post("/admin/v1/erase", json={"supi": ADA})
    assert (answer.status_code, "only partly erased" in answer.text) == (503, True)
    (entry,) = (await read_audit(store, 100)).items
    assert entry.what == "erased a subscriber from 1 binding, and then broke off"
    assert counts(await erase(node)) == {"subscriptions": 1}
    assert traces(redis, ADA, ADA_GPSI, V4) == set()


async def test_a_body_that_names_no_supi_is_refused(node):
    await register(node.http, supi=None)
    for body in ({}, {"supi": " "}, {"gpsi": ADA_GPSI}, {"supi": ADA, "wait": -1}):
        assert (await node.ops.post("/admin/v1/erase", json=body)).status_code == 400
    assert await found(node.http, "dnn", ipv4Addr="10.45.0.2") == "internet"
