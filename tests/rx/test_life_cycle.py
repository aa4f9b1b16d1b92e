"""Whatever befalls its peers, a session ends at both of them."""

import asyncio
import json
import time

import msgspec
import pytest

from loadtest.rx import messages
from loadtest.rx.messages import AAR, ASR, BSF, PCSCF, RAR, STR, aar, avp, termination, voice
from nf.bsf.procedures.operator.criteria import Criteria
from nf.rx.procedures.lifecycle import audit, keeper
from nf.rx.store.keys import LINKS, LISTS, PEER_STATES, PROOFS, RESTARTS, ROUTES, name_for
from nf.rx.store.lists import Between, SessionLists
from nf.store.errors import StoreError
from tests.support.bindings import SUPI
from tests.support.calls import actions, again
from tests.support.node import client, eventually, metric
from tests.support.rx import PCF1, PCF2, UE, bind, from_pcf, outcome

OTHER, OTHER_SUPI = "10.45.0.3", "imsi-001010000000099"
PCF_ID = "00000001-0000-4000-8000-000000000001"


@pytest.fixture(params=["proxied", "translated"])
async def any_pcf(request, core, pcf):
    """A PCF of either kind. `ues()` gives the UE of each of its sessions."""
    if request.param == "translated":
        pcf.ues = lambda: sorted(each["ueIpv4"] for each in pcf.sessions.values())
        return pcf
    peer = await core.keeping_pcf()
    peer.bind, peer.ues = bind, lambda: sorted(peer.sessions.values())
    return peer


@pytest.fixture
async def node(core, any_pcf):
    node = await core.replica({"jobs": True}, n5=True, timeout=0.5)
    await any_pcf.bind(node.http, supi=SUPI, pcfId=PCF_ID, recoveryTime="2020-01-01T00:00:00Z")
    await any_pcf.bind(node.http, ipv4Addr=OTHER, supi=OTHER_SUPI)
    return node


async def call(pcscf, name, ue=UE, *more, **values):
    answer = await pcscf.ask(aar(name, ue, voice(ue), *more, **values))
    assert answer.result == 2001, answer["Error-Message"]
    return answer


def aborted(pcscf):
    return sorted(each["Session-Id"] for each in pcscf.requests(ASR))


async def listed(node):
    """How many sessions are on the lists, live or owed."""
    lists = node.app.services.rx_book.lists
    return sum([await lists.size(between) for between in await lists.all()])


async def nothing_is_listed(node):
    return not await listed(node)


@pytest.mark.any_topology
async def test_a_restarted_pcscf_loses_its_old_sessions_and_keeps_its_new(core, node, any_pcf):
    before = metric("nf_rx_sessions_ended_total", reason="pcscf_restarted")
    old, bystander = await core.pcscf(node, state=7), await core.pcscf(node, "other.test", state=1)
    for n in range(20):
        await call(old, f"call{n}")
    await call(bystander, "theirs", OTHER, host="other.test")
    await old.stop()
    new = await core.pcscf(node, state=8)
    # It counts its Session-Ids from the start, for whichever UE.
    await call(new, "call0", OTHER), await call(new, "call1", UE)
    await eventually(lambda: any_pcf.ues() == [UE, OTHER, OTHER])
    assert metric("nf_rx_sessions_ended_total", reason="pcscf_restarted") == before + 20
    for name in ("call0", "call1"):
        assert (await new.ask(termination(name))).result == 2001
    await eventually(lambda: any_pcf.ues() == [OTHER])
    assert aborted(new) == aborted(bystander) == []


async def test_the_restart_of_a_pcscf_behind_an_agent_shows_in_its_next_aar(core, node, any_pcf):
    agent = await core.pcscf(node, "dra.test", state=100)
    await call(agent, "old", Origin_State_Id=1)
    await call(agent, "new", OTHER, Origin_State_Id=2)
    await eventually(lambda: any_pcf.ues() == [OTHER])


@pytest.mark.slow
async def test_a_second_process_with_the_same_identity_is_no_restart(core, node, any_pcf, store):
    first = await core.pcscf(node, state=7)
    await call(first, "first")
    await call(await core.pcscf(node, state=8), "second", OTHER)
    await eventually(lambda: _is(0, store.read("EXISTS", RESTARTS)))
    await first.stop()
    await call(await core.pcscf(node, state=7), "first")
    await asyncio.sleep(1.5)
    assert (any_pcf.ues(), len(first.requests(messages.DWR))) == ([UE, OTHER], 1)


@pytest.mark.slow
async def test_a_restart_counts_though_the_old_connection_was_never_closed(core, node, any_pcf):
    await call(crashed := await core.pcscf(node, state=7), "first")
    crashed.answers_watchdogs = False
    await call(await core.pcscf(node, state=8), "second", OTHER)
    await eventually(lambda: any_pcf.ues() == [OTHER])


async def test_our_str_is_that_of_the_pcscf(core):
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=0.2)
    await bind(node.http)
    await call(old := await core.pcscf(node, state=1), "s")
    await old.stop()
    await core.pcscf(node, state=2)
    (sent,) = await eventually(lambda: pcf.requests(STR))
    names = ("Origin-Host", "Origin-Realm", "Destination-Host", "Destination-Realm")
    assert [sent[name] for name in names] == [PCSCF, "ims.test", PCF1, "pcfs.test"]
    assert (sent["Termination-Cause"], sent["Auth-Application-Id"]) == (5, messages.RX)


@pytest.mark.parametrize("command", [RAR, ASR])
async def test_a_session_that_its_pcscf_does_not_know_is_ended(core, node, any_pcf, command):
    pcscf = await core.pcscf(node, respond=lambda request: 5002)
    await call(pcscf, "s", UE, *actions(6))
    if hasattr(any_pcf, "notify"):
        notify = any_pcf.notify("ACCESS_TYPE_CHANGE") if command == RAR else any_pcf.terminate()
        assert await notify == 204
    else:
        assert outcome(await any_pcf.ask(from_pcf(command, "s"))) == (5002, PCSCF)
    await eventually(lambda: not any_pcf.sessions, 5)
    await eventually(lambda: nothing_is_listed(node))


@pytest.mark.slow
async def test_a_session_ends_when_its_authorization_has_run_out(core, node, any_pcf):
    pcscf, life = await core.pcscf(node), {"Authorization_Lifetime": 1, "Auth_Grace_Period": 1}
    answer = await call(pcscf, "left", **life)
    if answer["Origin-Host"] == BSF:
        assert (answer["Authorization-Lifetime"], answer["Auth-Grace-Period"]) == (1, 1)
    began = time.monotonic()
    for name, lifetime in (("for ever", b"\xff" * 4), ("zero", 0), ("lifted", 1)):
        await call(pcscf, name, OTHER, Authorization_Lifetime=lifetime)
    await call(pcscf, "lifted", OTHER)
    while UE in any_pcf.ues():
        assert time.monotonic() - began < 20
        await call(pcscf, "renewed", OTHER, **life)
        await asyncio.sleep(0.5)
    assert time.monotonic() - began > 2
    await asyncio.sleep(1)
    assert (any_pcf.ues(), aborted(pcscf)) == ([OTHER] * 4, [])
    await call(pcscf, "left")


@pytest.mark.slow
async def test_the_lifetime_in_a_pcfs_answer_outranks_that_of_the_request(core):
    def respond(request):
        seconds = {"short": 1, "long": 1000}[request["Session-Id"]]
        return messages.answer(request, PCF1, 2001, avp("Authorization-Lifetime", seconds))

    pcf = await core.pcf(respond=respond)
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    await call(pcscf, "long", Authorization_Lifetime=1), await call(pcscf, "short")
    (sent,) = await eventually(lambda: pcf.requests(STR))
    assert (sent["Session-Id"], sent["Termination-Cause"]) == ("short", 6)


async def test_a_proxied_session_is_ended_at_the_end_of_the_session_lifetime(core):
    pcf = await core.keeping_pcf()
    node = await core.replica(session_lifetime=1)
    await bind(node.http)
    await call(await core.pcscf(node), "s")
    await eventually(lambda: not pcf.sessions)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [1, 7])
async def test_a_session_that_a_pcf_accepts_after_our_3002_is_ended(core, delay):
    """After 7 seconds, our first STR has overtaken the AAR."""
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=0.3)
    await bind(node.http)
    pcscf, pcf.delay = await core.pcscf(node), delay
    answers = await asyncio.gather(*(pcscf.ask(aar(str(n), UE)) for n in range(20)))
    assert {each.result for each in answers} == {3002}
    await eventually(lambda: len(pcf.sessions) == 20)
    pcf.delay = 0
    assert (await pcscf.ask(again(aar("0", UE)))).result == 2001
    await eventually(lambda: list(pcf.sessions) == ["0"])
    await eventually(lambda: _is(1, listed(node)))
    assert list(pcf.sessions) == ["0"]


@pytest.mark.slow
async def test_a_fallback_entry_that_accepts_too_late_gets_an_str(core):
    slow, quick = await core.keeping_pcf(PCF1), await core.keeping_pcf(PCF2)
    pcscf, slow.delay = await core.pcscf(await core.replica(fallback=[PCF1, PCF2], timeout=0.3)), 1
    assert outcome(await call(pcscf, "s")) == (2001, PCF2)
    await eventually(lambda: slow.requests(STR))
    assert (slow.sessions, list(quick.sessions)) == ({}, ["s"])


@pytest.mark.parametrize("trouble", ["down", "busy", "silent"])
async def test_an_str_that_cannot_be_delivered_is_delivered_later(core, trouble):
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=0.3)
    await bind(node.http)
    pcscf, usual = await core.pcscf(node), pcf.respond
    await call(pcscf, "s")
    pcf.respond = lambda request: 3004 if trouble == "busy" else None
    if trouble == "down":
        await pcf.stop()
    assert (await pcscf.ask(termination("s"))).result == (3004 if trouble == "busy" else 3002)
    await asyncio.sleep(0.4)
    pcf.respond = usual
    if trouble == "down":
        await pcf.listen()
    await eventually(lambda: not pcf.sessions)
    assert pcf.requests(STR)[-1]["Termination-Cause"] == 1
    await eventually(lambda: nothing_is_listed(node))


async def test_an_str_that_the_store_could_not_serve_still_counts(core, node, any_pcf, redis):
    await call(pcscf := await core.pcscf(node), "s")
    redis.servers[0].call("ACL", "SETUSER", "default", "-get")
    try:
        assert (await pcscf.ask(termination("s"))).result == 3004
    finally:
        redis.servers[0].call("ACL", "SETUSER", "default", "+get")
    await eventually(lambda: not any_pcf.sessions)


async def test_an_abort_reaches_a_pcscf_that_was_away(core, node, any_pcf):
    await call(pcscf := await core.pcscf(node), "s")
    await pcscf.stop()
    if hasattr(any_pcf, "terminate"):
        assert await any_pcf.terminate("PS_TO_CS_HO") == 503
    else:
        assert (await any_pcf.ask(from_pcf(ASR, "s", Abort_Cause=3))).result == 3002
    back = await core.pcscf(node)
    (abort,) = await eventually(lambda: back.requests(ASR))
    assert (abort["Session-Id"], abort["Abort-Cause"]) == ("s", 3)
    assert (await back.ask(termination("s"))).result == 2001
    await eventually(lambda: not any_pcf.sessions)
    await eventually(lambda: nothing_is_listed(node))


async def test_the_calls_of_a_restarted_diameter_pcf_are_aborted(core):
    pcf, bystander = await core.keeping_pcf(state=1), await core.keeping_pcf(PCF2, state=1)
    node = await core.replica(timeout=0.5)
    await bind(node.http), await bind(node.http, PCF2, ipv4Addr=OTHER)
    pcscf = await core.pcscf(node)
    await call(pcscf, "old"), await call(pcscf, "elsewhere", OTHER)
    for each in (pcf, bystander):
        await each.stop()
    pcf.sessions, pcf.state = {}, 2
    await pcf.listen(), await bystander.listen()
    await call(pcscf, "new")
    await eventually(lambda: aborted(pcscf))
    assert (await pcscf.ask(aar("old", UE))).result == 5002
    assert (await pcscf.ask(termination("old"))).result == 2001
    await eventually(lambda: _is(2, listed(node)))
    assert (aborted(pcscf), list(pcf.sessions)) == (["old"], ["new"])


@pytest.mark.parametrize("cause", ["purge", "delete", "recovery", "replacement", "nrf"])
async def test_the_calls_of_bindings_that_are_taken_away_are_aborted(
    core, node, any_pcf, operator, cause
):
    pcscf = await core.pcscf(node)
    await call(pcscf, "lost"), await call(pcscf, "kept", OTHER)
    await asyncio.sleep(0.05)
    restarted = {"pcfId": PCF_ID, "recoveryTime": "2021-01-01T00:00:00Z"}
    if cause == "purge":
        await operator.json("bindings", "purge", "--pcf-id", PCF_ID)
    elif cause == "delete":
        (found,) = (await node.app.services.bsf.search.page(Criteria(supi=SUPI), 5, "")).items
        await operator.json("bindings", "delete", found.id)
    elif cause == "nrf":
        await node.app.services.bsf.cleanups.pcf_gone(PCF_ID, time.time())
    else:
        address = UE if cause == "replacement" else "10.45.0.4"
        await any_pcf.bind(node.http, ipv4Addr=address, supi="imsi-001010000000004", **restarted)
    await eventually(lambda: aborted(pcscf) and any_pcf.ues() == [OTHER])
    assert aborted(pcscf) == ["lost"]


@pytest.mark.parametrize("seconds", [-3600, 3600])
async def test_across_a_step_of_the_clock_only_the_lost_call_ends(
    step, core, node, any_pcf, seconds
):
    pcscf = await core.pcscf(node)
    await call(pcscf, "lost")
    await call(pcscf, "kept", OTHER, Authorization_Lifetime=600)
    step(seconds)
    restarted = {"pcfId": PCF_ID, "recoveryTime": "2021-01-01T00:00:00Z"}
    await any_pcf.bind(node.http, ipv4Addr="10.45.0.4", supi="imsi-001010000000004", **restarted)
    await eventually(lambda: aborted(pcscf) and any_pcf.ues() == [OTHER])
    assert aborted(pcscf) == ["lost"]
    assert (await pcscf.ask(termination("kept"))).result == 2001


async def test_a_binding_that_was_left_behind_takes_no_call_with_it(core, operator):
    pcf, _ = await core.keeping_pcf(), await core.keeping_pcf(PCF2)
    node = await core.replica({"bsf": {"replace": "never"}})
    await bind(node.http, pcfId=PCF_ID, dnn="old")
    await bind(node.http, dnn="ims")
    await call(pcscf := await core.pcscf(node), "s", Called_Station_Id="ims")
    await operator.json("bindings", "purge", "--pcf-id", PCF_ID)
    await call(pcscf, "s", Called_Station_Id="ims")
    assert (aborted(pcscf), list(pcf.sessions)) == ([], ["s"])


@pytest.mark.parametrize("request_type", [None, 0, 1])
async def test_a_session_id_that_is_reused_leaves_the_first_ue_alone(
    core, node, any_pcf, request_type
):
    await call(pcscf := await core.pcscf(node), "s")
    before = json.dumps(any_pcf.sessions)
    for ue in (OTHER, "10.9.9.9", "2001:db8::1"):
        answer = await pcscf.ask(aar("s", ue, voice(ue), Rx_Request_Type=request_type))
        assert outcome(answer) == (5012, BSF)
    by_imsi = messages.subscriber(1, OTHER_SUPI.removeprefix("imsi-"))
    assert (await pcscf.ask(aar("s", "", by_imsi, Rx_Request_Type=request_type))).result == 5012
    assert json.dumps(any_pcf.sessions) == before
    await call(pcscf, "s")
    assert (await pcscf.ask(termination("s"))).result == 2001
    await call(pcscf, "s", OTHER)
    await eventually(lambda: any_pcf.ues() == [OTHER])


async def test_an_af_that_was_refused_a_session_id_cannot_end_the_session(
    core, node, any_pcf, redis
):
    await call(owner := await core.pcscf(node), "s")
    others = [await core.pcscf(node, host) for host in ("b.test", "c.test")]
    for other in others:
        assert (await other.ask(aar("s", OTHER, host=other.host))).result == 5012
    assert (await others[0].ask(termination("s", host="b.test"))).result == 5002
    redis.servers[0].call("ACL", "SETUSER", "default", "-get")
    try:
        assert (await others[1].ask(termination("s", host="c.test"))).result == 3004
    finally:
        redis.servers[0].call("ACL", "SETUSER", "default", "+get")
    await asyncio.sleep(0.6)
    await call(owner, "s")
    assert any_pcf.ues() == [UE]


async def test_an_af_that_was_refused_cannot_end_the_session_of_an_older_release(core, store):
    pcf = await core.keeping_pcf()
    node = await core.replica()
    await bind(node.http), await bind(node.http, ipv4Addr=OTHER, supi=OTHER_SUPI)
    await call(agent := await core.pcscf(node, "dra.test"), "s")
    key = ROUTES + name_for(b"s")
    members = msgspec.msgpack.decode(await store.read("GET", key))[:8]
    await store.write("SET", key, msgspec.msgpack.encode(members), "KEEPTTL")
    other = await core.pcscf(node, "b.test")
    assert (await other.ask(aar("s", OTHER, host="b.test"))).result == 5012
    assert (await other.ask(termination("s", host="b.test"))).result == 5002
    assert (await agent.ask(aar("s", OTHER))).result == 5012
    assert pcf.sessions == {"s": UE}
    assert ((await agent.ask(termination("s"))).result, pcf.sessions) == (2001, {})


async def test_the_same_address_in_another_network_is_another_ue(core, node, any_pcf):
    for dnn, supi in (("ims", SUPI), ("ims2", OTHER_SUPI)):
        await any_pcf.bind(node.http, ipv4Addr="10.45.0.9", dnn=dnn, supi=supi)
    await call(pcscf := await core.pcscf(node), "s", "10.45.0.9", Called_Station_Id="ims")
    assert (await pcscf.ask(aar("s", "10.45.0.9", Called_Station_Id="ims2"))).result == 5012


async def test_a_rar_that_overtakes_the_first_answer_costs_no_call(core, pcf):
    node = await core.replica(n5=True, timeout=0.5)
    await pcf.bind(node.http)
    pcscf = await core.pcscf(node)
    pcscf.respond = lambda _: 2001 if any(m.command == AAR for m in pcscf.heard) else 5002

    async def reports_first(request):
        answer = pcf.serve(request)
        await pcf.notify("ACCESS_TYPE_CHANGE")
        return answer

    pcf.interfere = reports_first
    await call(pcscf, "s", UE, *actions(6))
    pcf.interfere = None
    await eventually(lambda: len(pcscf.requests(RAR)) == 2)
    await call(pcscf, "s")


@pytest.mark.slow
async def test_an_update_that_a_pcf_accepts_after_the_str_is_ended_too(core):
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=0.3)
    await bind(node.http)
    pcscf = await core.pcscf(node)
    await call(pcscf, "ended"), await call(pcscf, "lives")
    await asyncio.sleep(0.4)
    pcf.delay = 1.5
    for name in ("lives", "ended"):
        assert (await pcscf.ask(aar(name, UE))).result == 3002
    assert (await pcscf.ask(termination("ended"))).result == 2001
    await eventually(lambda: "ended" in pcf.sessions)
    await eventually(lambda: list(pcf.sessions) == ["lives"])
    assert {each["Session-Id"] for each in pcf.requests(STR)} == {"ended"}


@pytest.mark.slow
async def test_an_audit_gets_past_a_silent_session_and_an_agent_that_has_gone(core, monkeypatch):
    monkeypatch.setattr(keeper, "LOST_SECONDS", 3)
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=0.3)
    await bind(node.http)
    gone, other = await core.pcscf(node, "dra1.test"), await core.pcscf(node, "dra2.test")
    other.respond = lambda request: {"0": 3002, "5": None, "6": 2001}.get(
        request["Session-Id"], 5002
    )
    await call(gone, "unreachable")
    for n in range(20):
        await call(other, str(n))
    await gone.stop()
    await eventually(lambda: sorted(pcf.sessions) == ["0", "5", "6", "unreachable"])
    await asyncio.sleep(3)
    assert len([each for each in other.requests(RAR) if each["Session-Id"] != "0"]) == 19


@pytest.mark.slow
@pytest.mark.parametrize(("refusal", "passes"), [(3002, True), (3004, True), (3002, False)])
async def test_an_audit_asks_again_after_a_refusal_but_not_for_ever(
    core, store, monkeypatch, refusal, passes
):
    monkeypatch.setattr(keeper, "LOST_SECONDS", 3)
    monkeypatch.setattr(audit, "_PAUSES", (0.1, 0.1, 0))
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=1)
    await bind(node.http)
    first = await core.pcscf(node, "dra.test")
    for n in range(60):
        await call(first, str(n))
    await first.stop()
    back = await core.pcscf(node, "dra.test")
    back.respond = lambda _: 5002 if passes and len(back.requests(RAR)) > 16 else refusal

    async def audit_is_over():
        return not any(each.startswith(PCSCF.encode()) for each in await store.read("HKEYS", LINKS))

    await eventually(lambda: back.requests(RAR))
    await eventually(audit_is_over)
    if passes:
        await eventually(lambda: not pcf.sessions)
    else:
        assert (len(pcf.sessions), len(back.requests(RAR)) <= 3 * 16) == (60, True)


async def test_a_clean_up_that_the_store_cuts_short_still_aborts_every_call(
    core, node, any_pcf, redis
):
    pcscf = await core.pcscf(node)
    for n in range(50):
        await call(pcscf, str(n))
    await asyncio.sleep(0.05)
    redis.servers[0].call("ACL", "SETUSER", "default", "-lrange")
    try:
        await node.app.services.bsf.cleanups.pcf_gone(PCF_ID, time.time())
        await asyncio.sleep(0.7)
    finally:
        redis.servers[0].call("ACL", "SETUSER", "default", "+lrange")
    await eventually(lambda: len(aborted(pcscf)) == 50 and not any_pcf.sessions)


async def test_a_binding_that_a_clean_up_spares_keeps_its_call(core, node, any_pcf):
    await call(pcscf := await core.pcscf(node), "s")
    bsf = node.app.services.bsf
    (found,) = (await bsf.search.page(Criteria(supi=SUPI), 5, "")).items
    judged = await bsf.sessions.bindings.get(found.id.encode())
    await asyncio.sleep(0.02)
    await bsf.sessions.update(judged.id, {"pcfId": PCF_ID.replace("1", "2")}, lambda _: None)
    assert not await bsf.sessions.remove_lost(judged, "age")
    await call(pcscf, "s")


async def test_a_late_answer_ends_no_session_that_began_without_us(core, redis):
    pcf = await core.keeping_pcf()
    pcscf, pcf.delay = await core.pcscf(await core.replica(timeout=0.2)), 0.4
    pcf.sessions["s"] = UE
    redis.servers[0].call("CONFIG", "SET", "maxmemory", 1)
    try:
        assert (await pcscf.ask(aar("s", Destination_Host=PCF1))).result == 3002
        await asyncio.sleep(0.5)
        assert [key for key in redis.keys() if key.startswith(ROUTES)] == [ROUTES + name_for(b"s")]  # noqa: SIM118
    finally:
        redis.servers[0].call("CONFIG", "SET", "maxmemory", 0)


@pytest.mark.parametrize("then", ["unserved STR", "served STR", "newer route", "nothing"])
async def test_a_session_that_is_taken_on_late_undoes_nothing(core, redis, monkeypatch, then):
    """The store fails to take the route of a session that began without us, until `is_back`."""
    pcf, other = await core.keeping_pcf(), await core.keeping_pcf(PCF2)
    node = await core.replica()
    await bind(node.http, PCF2)
    pcscf, routes = await core.pcscf(node), node.app.services.rx_book.routes
    usual, is_back, name = routes.add, False, name_for(b"s")

    async def add(name, route, **options):
        if route.is_live and not is_back:
            raise StoreError("the store is away")
        await usual(name, route, **options)

    monkeypatch.setattr(routes, "add", add)
    pcf.sessions["s"], end = UE, termination("s", Destination_Host=PCF1)
    assert (await pcscf.ask(aar("s", Destination_Host=PCF1))).result == 2001
    if then == "unserved STR":
        redis.servers[0].call("ACL", "SETUSER", "default", "-get")
        try:
            assert (await pcscf.ask(end)).result == 3004
        finally:
            redis.servers[0].call("ACL", "SETUSER", "default", "+get")
    elif then == "served STR":
        assert (await pcscf.ask(end)).result == 2001
    elif then == "newer route":
        await call(pcscf, "s")
    is_back = True
    await node.app.store.held.finish(20)
    route = await routes.get(name)
    if then.endswith("STR"):
        assert not (route and route.is_live)
        await eventually(lambda: not pcf.sessions)
    else:
        assert (route.is_live, route.pcf.decode()) == (True, PCF2 if other.sessions else PCF1)


async def test_an_unserved_str_has_no_unknown_peer_dialled(core, redis):
    node = await core.replica()
    pcscf = await core.pcscf(node)
    redis.servers[0].call("ACL", "SETUSER", "default", "-get")
    try:
        assert (await pcscf.ask(termination("s", Destination_Host="localhost"))).result == 3004
    finally:
        redis.servers[0].call("ACL", "SETUSER", "default", "+get")
    await node.app.store.held.finish(20)
    assert not await node.app.services.rx_book.routes.get(name_for(b"s"))


async def test_in_redirect_mode_a_refusal_and_a_purge_change_nothing_else(
    core, pcf, operator, store
):
    peer = await core.pcf()
    node = await core.replica(n5=True, mode="redirect")
    await bind(node.http, pcfId=PCF_ID), await pcf.bind(node.http, ipv4Addr=OTHER, supi=OTHER_SUPI)
    agent = await core.pcscf(node, "dra.test")
    await call(agent, "translated", OTHER)
    for request, result in (
        (aar("translated", UE, host="other.test"), 5012),
        (aar("redirected", UE), 3006),
        (aar("redirected", OTHER), 5012),
    ):
        assert (await agent.ask(request)).result == result
    await operator.json("bindings", "purge", "--pcf-id", PCF_ID)
    assert (await agent.ask(aar("redirected", UE))).result == 3006
    assert await store.read("TTL", ROUTES + name_for(b"translated")) > 600000
    assert (aborted(agent), peer.requests(STR)) == ([], [])


async def test_a_renewal_by_an_older_release_counts_in_full(core, node, any_pcf, store):
    await call(await core.pcscf(node), "s", Authorization_Lifetime=100)
    # It sets the route's time to live to `diameter.session_lifetime`, and does nothing else.
    route = await node.app.services.rx_book.routes.get(name := name_for(b"s"))
    route.began -= 1000
    await store.write("SET", ROUTES + name, msgspec.msgpack.encode(route), "EX", 604800)
    key = Between(route.af_name, route.pcf_name).key
    await eventually(lambda: store.read("ZSCORE", key, name))
    await store.write("ZADD", key, 1, name)
    await eventually(lambda: _is(0, store.read("ZCOUNT", key, 1, 1)))
    assert 95 < float(await store.read("ZSCORE", key, name)) / 1000 - time.time() < 105


async def test_a_ue_may_name_itself_in_another_way_later(core, any_pcf):
    node = await core.replica(n5=True)
    location = await any_pcf.bind(node.http, ipv6Prefix="2001:db8:1::/64", supi=SUPI)
    await call(pcscf := await core.pcscf(node), "s")
    await node.http.delete(location)
    by_imsi = messages.subscriber(1, SUPI.removeprefix("imsi-"))
    for request in (aar("s", "2001:db8:1::77"), aar("s", "", by_imsi), aar("s", UE, by_imsi)):
        assert (await pcscf.ask(request)).result == 2001


@pytest.mark.slow
@pytest.mark.parametrize("in_order", [False, True])
async def test_after_a_lost_connection_the_pcscf_is_asked_which_calls_it_has(
    core, node, any_pcf, monkeypatch, in_order
):
    monkeypatch.setattr(keeper, "LOST_SECONDS", 3)
    first = await core.pcscf(node)
    await call(first, "hung up unheard"), await call(first, "lives", OTHER)
    if in_order:
        await first.disconnect(first.links[0])
    await first.stop()
    back = await core.pcscf(node, respond=lambda r: 2001 if r["Session-Id"] == "lives" else 5002)
    if in_order:
        await asyncio.sleep(6)
        assert not back.requests(RAR)
    else:
        await eventually(lambda: any_pcf.ues() == [OTHER])
        assert (len(back.requests(RAR)), aborted(back)) == (2, [])


@pytest.mark.slow
async def test_a_pcscf_that_answers_no_rar_keeps_its_calls_and_is_soon_left_alone(
    core, node, any_pcf, monkeypatch
):
    monkeypatch.setattr(keeper, "LOST_SECONDS", 3)
    first = await core.pcscf(node)
    for number in range(40):
        await call(first, str(number))
    await first.stop()
    back = await core.pcscf(node, respond=lambda request: None)
    await eventually(lambda: back.requests(RAR))
    await asyncio.sleep(5)
    assert (len(any_pcf.sessions), len(back.requests(RAR)) <= 17) == (40, True)


@pytest.mark.parametrize("since_the_restart", [False, True])
async def test_the_sessions_of_an_older_release_get_the_same_care(
    core, any_pcf, redis, store, since_the_restart
):
    """Its routes have eight members, and it keeps neither lists nor proofs."""
    old = await core.replica(n5=True)
    await any_pcf.bind(old.http, supi=SUPI)
    await call(await core.pcscf(old), "s")
    await core.stop_replicas()
    key = ROUTES + name_for(b"s")
    members = msgspec.msgpack.decode(await store.read("GET", key))[:8]
    members[7] -= 2
    await store.write("SET", key, msgspec.msgpack.encode(members), "EX", 604800)
    for each in (LISTS, PROOFS, *(k for k in redis.keys() if b"rx-list:" in k)):  # noqa: SIM118
        await store.write("DEL", each)

    node = await core.replica(n5=True, timeout=0.3)
    first = await core.pcscf(node, state=1)
    await eventually(lambda: listed(node))
    await call(first, "s")
    await first.stop()
    if since_the_restart:
        await store.write("HSET", PEER_STATES, PCSCF, f"1 {time.time() - 100}")
    second = await core.pcscf(node, state=2)
    if since_the_restart:
        await eventually(lambda: store.read("EXISTS", RESTARTS))
        await eventually(lambda: _is(0, store.read("EXISTS", RESTARTS)))
        await call(second, "s")
    else:
        await eventually(lambda: not any_pcf.sessions)


async def test_a_list_forgets_a_session_that_an_older_release_has_ended(core, store):
    between = Between(PCSCF.encode(), PCF1.encode())
    await SessionLists(store).add(between, name_for(b"gone"), time.time() + 1000)
    await core.replica()
    await eventually(lambda: _is(0, store.read("ZCARD", between.key)))


@pytest.mark.slow
async def test_sigterm_waits_for_the_sessions_that_a_slow_pcf_creates(core, pcf, spawn, redis):
    settings = {"ENABLED": "1", "ORIGIN_HOST": BSF, "N5": "1"}
    env = {f"NF_DIAMETER__{name}": value for name, value in settings.items()}
    replica = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=env)
    async with client(replica.url) as http:
        await pcf.bind(http)
    pcf.interfere = lambda request: asyncio.sleep(0 if request.path.endswith("/delete") else 6)
    pcscf = await core.pcscf(replica)
    asking = [asyncio.create_task(pcscf.ask(aar(str(n), UE, voice()))) for n in range(200)]
    await pcf.received(200)
    assert await asyncio.to_thread(replica.stop) == 0
    assert {each.result for each in await asyncio.gather(*asking)} == {3002}
    assert (next(pcf.ids), pcf.sessions) == (201, {})


async def _is(expected, awaited):
    return await awaited == expected


async def test_a_restarted_af_may_use_the_session_id_of_an_str_that_was_not_served(core):
    results = [3004]
    pcf = await core.pcf(respond=lambda _: results.pop() if results else 2001)
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node, state=1)
    await pcscf.ask(termination("s", Destination_Host=PCF1))
    await eventually(lambda: len(pcf.requests(STR)) == 2)
    await pcscf.stop()
    pcscf = await core.pcscf(node, state=2)
    assert (await pcscf.ask(aar("s", UE, Rx_Request_Type=0))).result == 2001
