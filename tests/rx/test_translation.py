"""Rx sessions that are served by way of N5."""

import asyncio
import itertools

import pytest

from loadtest.rx import messages
from loadtest.rx.messages import ASR, BSF, PCSCF, RAR, aar, avp, termination, voice
from loadtest.stores import free_port
from tests.nrf.stand_in import Nrf
from tests.support import keys
from tests.support.bindings import SUPI
from tests.support.n5 import SESSIONS, N5Pcf, post
from tests.support.node import eventually
from tests.support.rx import UE, outcome


@pytest.fixture
async def pcf():
    async with N5Pcf() as pcf:
        yield pcf


@pytest.fixture
async def pcscf(core, pcf):
    node = await core.replica(n5=True)
    await pcf.bind(node.http, dnn="ims")
    return await core.pcscf(node)


def leftovers(redis):
    return [key for key in redis.keys() if key.startswith((b"nf:rx:", b"nf:{rx}"))]  # noqa: SIM118


def again(request):
    return request[:4] + b"\xd0" + request[5:12] + b"copy" + request[16:]


def actions(*numbers):
    return [avp("Specific-Action", number) for number in numbers]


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
    assert pcf.session == made | {"medComponents": {"1": audio | {"fStatus": "ENABLED-UPLINK"}}}
    patch = pcf.requests[-1].json
    assert patch["medComponents"] == patch["ascReqData"]["medComponents"]
    assert patch["medComponents"] == pcf.session["medComponents"]
    assert outcome(await elsewhere.ask(termination("s"))) == (2001, BSF)
    await eventually(lambda: not (pcf.sessions or leftovers(redis)))
    assert (await pcscf.ask(termination("s"))).result == 5002


async def test_copies_of_an_aar_make_one_session_and_undo_nothing(core, pcf, pcscf):
    elsewhere = await core.pcscf(await core.replica(n5=True))
    pcf.interfere = lambda request: asyncio.sleep(0.1)
    first = aar("s", UE, voice())
    answers = await asyncio.gather(pcscf.ask(first), elsewhere.ask(again(first)))
    assert ([each.result for each in answers], len(pcf.requests)) == ([2001, 2001], 1)
    await pcscf.ask(aar("s", UE, voice(Flow_Status=3)))
    assert (await elsewhere.ask(again(first))).result == 2001
    assert (len(pcf.requests), pcf.session["medComponents"]["1"]["fStatus"]) == (2, "DISABLED")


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
    # Unless the AF asks again, it is deleted within a minute.
    (_, due) = await eventually(
        lambda: store.read("ZRANGE", b"nf:{rx}:expiries", 0, 0, "WITHSCORES")
    )
    now, _ = await store.ask(store.topology.primaries[0], "TIME")
    assert 50 < float(due) / 1000 - int(now) < 62
    assert (await pcscf.ask(again(first))).result == 2001
    assert len(pcf.requests) == len(pcf.sessions) == 1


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
        await pcscf.ask(termination("s"))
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
    _, due = await store.read("ZRANGE", b"nf:{rx}:expiries", 0, 0, "WITHSCORES")
    now, _ = await store.ask(store.topology.primaries[0], "TIME")
    assert float(due) / 1000 - int(now) < 32


async def _is(expected, awaited):
    return await awaited == expected
