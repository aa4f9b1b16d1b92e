"""Rx sessions that are served by way of N5."""

import asyncio
import itertools
import time

import pytest

from loadtest.rx import messages
from loadtest.rx.messages import ASR, BSF, PCSCF, RAR, aar, avp, termination, voice
from loadtest.stores import free_port
from nf.rx.procedures.n5 import changes, creation
from nf.rx.rules.n5 import requests
from nf.rx.store.keys import EXPIRIES, ROUTES, name_for
from nf.rx.store.lists import Between
from nf.rx.store.routes import read_route
from tests.nrf.stand_in import Nrf
from tests.support import keys
from tests.support.bindings import SUPI
from tests.support.calls import actions, again
from tests.support.n5 import SESSIONS, N5Pcf, post
from tests.support.node import eventually
from tests.support.rx import UE, outcome


@pytest.fixture
async def pcscf(core, pcf):
    node = await core.replica(n5=True)
    await pcf.bind(node.http, dnn="ims")
    return await core.pcscf(node)


def leftovers(redis):
    """The route of an ended session stays a little, and is not among these."""
    return [key for key in redis.keys() if key.startswith(b"nf:{rx}")]  # noqa: SIM118


async def seconds_left(store):
    """Until the only session is deleted."""
    _, due = await store.read("ZRANGE", EXPIRIES, 0, 0, "WITHSCORES")
    now, _ = await store.ask(store.topology.primaries[0], "TIME")
    return float(due) / 1000 - int(now)


async def seconds_until_told(store, pcf):
    """Until a PCF is told of the only session that it is owed."""
    _, due = await store.read("ZRANGE", Between(b"", pcf.url.encode()).key, 0, 0, "WITHSCORES")
    return float(due) / 1000 - time.time()


@pytest.mark.any_topology
async def test_a_call_from_start_to_end_through_two_replicas(core, pcf, pcscf, redis):
    first = aar("s", UE, voice(), *actions(2, 5), AF_Application_Identifier="IMS Services")
    answer = await pcscf.ask(first)
    assert (outcome(answer), answer["Auth-Application-Id"]) == ((2001, BSF), messages.RX)
    made = pcf.session
    assert (made["ueIpv4"], made["supi"], made["dnn"]) == (UE, SUPI, "ims")
    assert (made["afAppId"], made["sliceInfo"]) == ("IMS Services", {"sst": 1})
    assert [each["event"] for each in made["evSubsc"]["events"]] == ["QOS_NOTIF"]
    audio = made["medComponents"]["1"]
    assert (audio["medType"], audio["marBwUl"], audio["fStatus"]) == (
        "AUDIO",
        "41000 bps",
        "ENABLED",
    )
    assert audio["medSubComps"]["1"]["fDescs"][1].startswith(f"permit in 17 from {UE} 40000")

    elsewhere = await core.pcscf(await core.replica(n5=True))
    hold = avp(
        "Media-Component-Description", messages.avps(Media_Component_Number=1, Flow_Status=0)
    )
    assert (await elsewhere.ask(aar("s", "", hold))).result == 2001
    status = {"fStatus": "ENABLED-UPLINK"}
    held = audio | status | {"medSubComps": {"1": audio["medSubComps"]["1"] | status}}
    assert pcf.session == made | {"medComponents": {"1": held}}
    patch = pcf.requests[-1].json
    assert patch["medComponents"]["1"].items() >= held.items()
    assert outcome(await elsewhere.ask(termination("s"))) == (2001, BSF)
    await eventually(lambda: not (pcf.sessions or leftovers(redis)))
    assert (await pcscf.ask(termination("s"))).result == 5002


async def test_copies_of_an_aar_make_one_session_and_undo_nothing(core, pcf, pcscf):
    elsewhere = await core.pcscf(await core.replica(n5=True))
    pcf.interfere = lambda request: asyncio.sleep(0.1)
    first = aar("s", UE, voice())
    answers = await asyncio.gather(pcscf.ask(first), elsewhere.ask(again(first)))
    assert ([each.result for each in answers], len(pcf.changes)) == ([2001, 2001], 1)
    await pcscf.ask(aar("s", UE, voice(Flow_Status=3)))
    assert (await elsewhere.ask(again(first))).result == 2001
    assert (len(pcf.changes), pcf.session["medComponents"]["1"]["fStatus"]) == (2, "DISABLED")


async def test_a_session_that_the_pcf_creates_too_late_is_neither_doubled_nor_lost(
    core, pcf, store
):
    node = await core.replica(n5=True, timeout=0.2)
    await pcf.bind(node.http)
    pcscf, release = await core.pcscf(node), asyncio.Event()

    async def late(request):
        await release.wait()

    pcf.interfere, first = late, aar("s", UE, voice())
    assert [(await pcscf.ask(each)).result for each in (first, again(first))] == [3002, 3002]
    release.set()
    # Unless the AF asks again, it is deleted within seconds.
    await eventually(lambda: store.read("EXISTS", EXPIRIES))
    assert 2 < await seconds_left(store) < 7
    assert (await pcscf.ask(again(first))).result == 2001
    assert len(pcf.requests) == len(pcf.sessions) == 1


@pytest.mark.slow
async def test_of_the_sessions_created_too_late_only_one_that_is_taken_on_stays_live(
    core, pcf, store
):
    node = await core.replica(n5=True, timeout=1)
    await pcf.bind(node.http)
    pcscf, release = await core.pcscf(node), asyncio.Event()

    async def late(request):
        await release.wait()

    pcf.interfere, kept, failed = late, aar("kept", UE, voice()), aar("failed", UE, voice())
    answers = await asyncio.gather(pcscf.ask(kept), pcscf.ask(failed))
    assert [each.result for each in answers] == [3002, 3002]
    release.set()
    assert (await pcscf.ask(again(kept))).result == 2001

    async def has_ended():
        return (await read_route(store, name_for(b"failed"))).ended

    await eventually(has_ended)
    await eventually(lambda: len(pcf.sessions) == 1)
    assert (await read_route(store, name_for(b"kept"))).is_live


async def test_a_session_that_the_pcf_creates_after_we_have_given_up_is_deleted(
    core, pcf, store, monkeypatch
):
    monkeypatch.setattr(creation, "PATIENCE_SECONDS", 0.05)
    node = await core.replica(n5=True, timeout=0.2)
    await pcf.bind(node.http)
    pcscf, release = await core.pcscf(node), asyncio.Event()

    async def late(request):
        await release.wait()

    async def has_ended():
        return (await read_route(store, name_for(b"s"))).ended

    pcf.interfere = late
    assert (await pcscf.ask(aar("s", UE, voice()))).result == 3002
    await eventually(has_ended)
    release.set()
    await eventually(lambda: f"{SESSIONS}/1/delete" in [each.path for each in pcf.requests])
    await eventually(lambda: not pcf.sessions)


async def test_a_first_aar_that_times_out_as_a_change_keeps_its_place_until_that_ends(
    pcscf, monkeypatch
):
    places, release = [], asyncio.Event()

    async def overdue_change(self, changing, route, lease):
        places.append(changing.admission)
        changing.time_out(1)
        await release.wait()

    monkeypatch.setattr(requests, "needs_new_session", lambda before, after: True)
    monkeypatch.setattr(changes.Changer, "change", overdue_change)
    assert (await pcscf.ask(aar("s", UE, voice()))).result == 3002
    had_left = places[0].has_left
    release.set()
    assert not had_left
    await eventually(lambda: places[0].has_left)


async def test_a_delete_is_tried_until_it_works(pcf, pcscf, redis):
    async def refusing(request):
        return 503 if len(pcf.requests) < 4 else None

    await pcscf.ask(aar("s", UE, voice()))
    pcf.interfere = refusing
    assert (await pcscf.ask(termination("s"))).result == 2001
    await eventually(lambda: not (pcf.sessions or leftovers(redis)))
    assert [each.path for each in pcf.requests[1:]] == [f"{SESSIONS}/1/delete"] * 3


async def test_a_session_is_deleted_at_the_end_of_its_life(core, pcf, redis):
    node = await core.replica(n5=True, session_lifetime=1)
    await pcf.bind(node.http)
    assert (await (await core.pcscf(node)).ask(aar("s", UE, voice()))).result == 2001
    await eventually(lambda: not (pcf.sessions or leftovers(redis)))


async def test_a_restarted_pcf_that_gives_out_a_uri_again_keeps_its_new_session(pcf, pcscf, redis):
    for name in ("old", "older", "new"):
        pcf.sessions, pcf.ids = {}, itertools.count(1)
        await pcscf.ask(aar(name, UE, voice()))
    assert (await pcscf.ask(aar("old", UE, voice(Flow_Status=3)))).result == 5002
    assert (await pcscf.ask(termination("older"))).result == 2001
    assert not [key for key in leftovers(redis) if b"outbox" in key]
    assert len(pcf.requests) == 3
    # One that the PCF has forgotten is as good as deleted.
    pcf.sessions = {}
    assert (await pcscf.ask(aar("new", UE, voice()))).result == 5002
    await pcscf.ask(termination("new"))
    await eventually(lambda: not leftovers(redis))


async def test_a_refusal_becomes_the_nearest_result_with_its_reason(pcf, pcscf, redis):
    for status, body, result in [
        (403, {"cause": "REQUESTED_SERVICE_NOT_AUTHORIZED", "detail": "no\nrule"}, 5063),
        (403, {"cause": "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED"}, 4261),
        (500, {"cause": "PDU_SESSION_NOT_AVAILABLE"}, 5065),
        (404, {"title": "Not found"}, 5065),
        (400, b"<html>", 5061),
        (503, {"cause": 7}, 3004),
        (500, b"", 5012),
    ]:
        pcf.interfere = lambda request, answer=(status, body): asyncio.sleep(0, answer)
        refusal = await pcscf.ask(aar("s", UE, voice()))
        assert refusal.result == result
        assert refusal["Error-Message"].startswith(f"the PCF answered {status}")
        assert refusal["Error-Message"].endswith("no rule") == (result == 5063)
    assert (await pcscf.ask(aar("s", UE, voice(Flow_Status=9)))).result == 5061
    assert (len(pcf.requests), leftovers(redis)) == (7, [])


async def test_the_pcf_is_called_only_where_the_guard_allows(core, pcf, redis):
    node = await core.replica({"notifier": {"allow": ["127.0.0.1/32"]}}, n5=True)
    pcscf = await core.pcscf(node)
    refused = {"ipv4Address": "127.0.0.2", "port": pcf.port}
    await pcf.bind(node.http, pcfIpEndPoints=[refused])
    refusal = await pcscf.ask(aar("s", UE, voice()))
    assert (refusal.result, "notifier.allow" in refusal["Error-Message"]) == (3002, True)
    points = [{"ipv4Address": "127.0.0.1", "port": port} for port in (free_port(), pcf.port)]
    await pcf.bind(node.http, pcfIpEndPoints=[refused, *points])
    assert (await pcscf.ask(aar("s", UE, voice()))).result == 2001

    location = {"location": f"http://127.0.0.2:{pcf.port}{SESSIONS}/1"}
    pcf.interfere = lambda request: asyncio.sleep(0, (201, {}, location))
    assert (await pcscf.ask(aar("t", UE, voice()))).result == 2001
    pcf.interfere = None
    await pcscf.ask(termination("t"))
    await eventually(lambda: not pcf.sessions)


async def test_tls_and_tokens_apply(core, tmp_path):
    authority = keys.Authority(tmp_path, "core")
    pair = authority.issue("nf")
    async with N5Pcf(ssl=authority.server_context(pair)) as pcf, Nrf() as nrf:
        tls = {**pair.settings, "ca_file": str(authority.file)}
        tables = {"tls": tls, "oauth2": {"fetch_tokens": True}, "nrf": {"uri": nrf.url}}
        node = await core.replica(
            tables | {"server": {"port": free_port()}, "jobs": True}, n5=True, tls=False
        )
        await eventually(lambda: len(nrf.profiles) == 3)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("s", UE, voice()))).result == 2001
        assert pcf.session["notifUri"].startswith(f"{node.url}/callbacks/")
        plain = {"location": f"http://127.0.0.1:{pcf.port}{SESSIONS}/1"}
        for status, result in ((307, 3002), (201, 2001)):
            pcf.interfere = lambda request, status=status: asyncio.sleep(0, (status, {}, plain))
            assert (await pcscf.ask(aar("t", UE, voice()))).result == result
        pcf.interfere = None
        await pcscf.ask(termination("t"))
        await eventually(lambda: not pcf.sessions)
        assert all(each.headers["authorization"].startswith("Bearer ") for each in pcf.requests)


async def test_the_pcfs_callbacks_reach_the_af_through_another_replica(core, pcf, pcscf, store):
    await pcscf.ask(aar("s", UE, voice(), *actions(2, 4, 6)))
    await pcscf.stop()
    assert await pcf.notify("ACCESS_TYPE_CHANGE") == 503
    moved = await core.pcscf(await core.replica(n5=True))
    await eventually(lambda: _is(204, pcf.notify("ACCESS_TYPE_CHANGE", accessType="3GPP_ACCESS")))
    report = {"notifType": "NOT_GUARANTEED", "flows": [{"medCompN": 1, "fNums": [1, 1001]}]}
    assert await pcf.notify("QOS_NOTIF", "OUT_OF_CREDIT", qncReports=[report]) == 204
    change, loss = await eventually(lambda: moved.requests(RAR)[1:] and moved.requests(RAR))
    assert (change["Specific-Action"], change["IP-CAN-Type"]) == (6, 8)
    assert (loss["Specific-Action"], loss["Flows"].all("Flow-Number")) == (2, [1])
    assert (loss["Session-Id"], loss["Destination-Host"], loss["Origin-Host"]) == ("s", PCSCF, BSF)

    callback = pcf.session["notifUri"]
    for guess in (callback[:-1] + "x", callback[:-1] + "é", callback.replace("/rx/", "/rx/0")):
        assert await post(f"{guess}/terminate") == 404
    assert await post(f"{callback}/notify", json={"evNotifs": 1}) == 400
    assert await pcf.terminate("PS_TO_CS_HO") == 204
    assert await post(f"{callback}/terminate") == 204
    await eventually(lambda: [each["Abort-Cause"] for each in moved.requests(ASR)] == [3, 0])
    # Should no STR follow, the session ends soon.
    assert (await moved.ask(aar("s", UE, voice()))).result == 5002
    assert 20 < await seconds_until_told(store, pcf) < 32


async def test_nothing_that_comes_after_the_str_brings_a_session_back(core, pcf, pcscf, redis):
    elsewhere = await core.pcscf(await core.replica(n5=True))
    release = asyncio.Event()

    async def slow_to_create_and_patch(request):
        if not request.path.endswith("/delete"):
            await release.wait()

    await pcscf.ask(first := aar("s", UE, voice()))
    pcf.interfere = slow_to_create_and_patch
    overtaken = asyncio.gather(pcscf.ask(aar("s", UE, voice())), pcscf.ask(aar("t", UE, voice())))
    await pcf.received(3)
    assert [(await elsewhere.ask(termination(name))).result for name in "st"] == [2001, 2001]
    release.set()
    assert [each.result for each in await overtaken] == [5002, 5002]
    assert (await pcscf.ask(again(first))).result == 5002
    await eventually(lambda: not (pcf.sessions or leftovers(redis)))


async def test_overlapping_aars_take_turns(core, pcf, pcscf):
    await pcscf.ask(aar("s", UE, voice()))
    elsewhere = await core.pcscf(await core.replica(n5=True))
    pcf.interfere = lambda request: asyncio.sleep(0.3 if len(pcf.requests) == 2 else 0)
    slow = asyncio.create_task(pcscf.ask(aar("s", UE, voice(Flow_Status=3))))
    await pcf.received(2)
    assert (await elsewhere.ask(aar("s", UE, voice()))).result == (await slow).result == 2001
    assert (await pcscf.ask(aar("s"))).result == 2001
    assert pcf.session["medComponents"]["1"]["fStatus"] == "ENABLED"


async def test_a_burst_keeps_its_order(pcf, pcscf):
    pcf.interfere = lambda request: asyncio.sleep(0.03)
    burst = [aar("s", UE, voice(Flow_Status=n)) for n in (2, 0, 3, 1)] + [termination("s")]
    assert {each.result for each in await asyncio.gather(*map(pcscf.ask, burst))} == {2001}
    sent = [each.json["ascReqData"]["medComponents"]["1"]["fStatus"] for each in pcf.requests[:4]]
    assert sent == ["ENABLED", "ENABLED-UPLINK", "DISABLED", "ENABLED-DOWNLINK"]
    await eventually(lambda: not pcf.sessions)


async def test_a_creation_that_fails_after_the_str_leaves_the_session_ended(
    core, pcf, pcscf, store
):
    elsewhere, release = await core.pcscf(await core.replica(n5=True)), asyncio.Event()

    async def refusing_late(request):
        return await release.wait() and 503

    pcf.interfere = refusing_late
    asking = asyncio.create_task(pcscf.ask(first := aar("s", UE, voice())))
    await pcf.received(1)
    assert (await elsewhere.ask(termination("s"))).result == 2001
    release.set()
    assert [(await each).result for each in (asking, pcscf.ask(again(first)))] == [3004, 5002]
    assert 200 < await store.read("TTL", ROUTES + name_for(b"s")) <= 240


async def test_what_a_pcf_may_have_done_unseen_is_neither_repeated_nor_left(pcf, pcscf):
    async def through_a_proxy_that_gives_up(request):
        pcf.serve(request)
        return 504

    await pcscf.ask(aar("s", UE, voice()))
    pcf.interfere = through_a_proxy_that_gives_up
    muted = voice(Media_Sub_Component=messages.avps(Flow_Number=1, Flow_Status=3))
    unseen = aar("s", UE, muted, voice(Media_Component_Number=2), *actions(6))
    assert (await pcscf.ask(unseen)).result == 3002
    assert list(pcf.session["medComponents"]) == ["1", "2"]
    pcf.interfere = None
    await pcscf.ask(aar("s"))
    assert pcf.session["medComponents"]["2"]["fStatus"] == "REMOVED"
    assert pcf.session["medComponents"]["1"]["medSubComps"]["1"]["fStatus"] == "ENABLED"
    assert "evSubsc" not in pcf.session
    pcf.interfere, first = through_a_proxy_that_gives_up, aar("t", UE, voice())
    assert [(await pcscf.ask(each)).result for each in (first, again(first))] == [3002, 5002]
    assert len(pcf.sessions) == 2


async def test_a_location_is_read_from_where_a_redirect_led(pcf, pcscf):
    async def relative(request):
        if request.path == SESSIONS:
            return *other.serve(request)[:2], {"location": f"{SESSIONS}/1?x=1#y"}
        return None

    await pcscf.ask(aar("stays", UE, voice()))
    async with N5Pcf() as other:
        other.interfere = relative
        pcf.interfere = lambda r: asyncio.sleep(0, (307, b"", {"location": other.url + r.path}))
        assert (await pcscf.ask(aar("s", UE, voice()))).result == 2001
        pcf.interfere = None
        await pcscf.ask(termination("s"))
        await eventually(lambda: not other.sessions)
    assert len(pcf.sessions) == 1


async def test_calls_still_end_in_a_full_store(pcf, pcscf, redis, store):
    await pcscf.ask(aar("s", UE, voice()))
    redis.servers[0].call("CONFIG", "SET", "maxmemory", 1)
    try:
        assert (await pcscf.ask(aar("t", UE, voice()))).result == 3004
        assert (await pcf.terminate(), len(pcscf.requests(ASR))) == (204, 1)
        assert 20 < await seconds_until_told(store, pcf) < 32
        assert (await pcscf.ask(termination("s"))).result == 2001
        await eventually(lambda: not pcf.sessions)
    finally:
        redis.servers[0].call("CONFIG", "SET", "maxmemory", 0)


async def _is(expected, awaited):
    return await awaited == expected
