"""What a P-CSCF uses of Rx beyond plain media, at a PCF that follows TS 29.514."""

import asyncio

import pytest

from loadtest.rx.messages import RAR, aar, avp, subscriber, termination
from tests.support.bindings import SUPI
from tests.support.calls import (
    actions,
    again,
    agreed,
    audio,
    component,
    flows,
    sub,
    supported,
    text,
    video,
)
from tests.support.n5 import SESSIONS, post
from tests.support.node import eventually
from tests.support.rx import UE

PLMN = {"mcc": "001", "mnc": "01"}
CELL = {"tai": {"plmnId": PLMN, "tac": "000007"}, "ncgi": {"plmnId": PLMN, "nrCellId": "00000abcd"}}
WHERE = {"ueLoc": {"nrLocation": CELL}, "ueTimeZone": "+01:00"}
ENCODED_CELL = bytes.fromhex("89 00f110 000007 00f110 000000abcd")
NETLOC, RAN_NAS_CAUSE = 5, 9


@pytest.fixture
async def pcscf(core, pcf):
    node = await core.replica(n5=True, timeout=1)
    await pcf.bind(node.http, dnn="ims", gpsi="msisdn-15550001")
    return await core.pcscf(node)


def has_features(pcf, *numbers):
    pcf.says["ascRespData"] = {"suppFeat": f"{sum(1 << n - 1 for n in numbers):x}"}


def subscribed(pcf):
    return {each["event"]: each["notifMethod"] for each in pcf.session["evSubsc"]["events"]}


async def test_the_features_are_those_of_the_af_that_the_pcf_can_serve(pcf, pcscf):
    has_features(pcf, 5, 6, 22)
    first = aar("s", UE, audio(), supported(1, *range(23)), supported(2, 0, 1, 8))
    answer = await pcscf.ask(first)
    assert agreed(answer) == {1: [0, 1, 4, 5, 6, 8, 12, 13, 15, 16, 19], 2: [1, 8]}
    assert not any(each.is_mandatory for each in answer.members if each.code == 628)
    assert agreed(await pcscf.ask(again(first))) == agreed(answer)
    assert agreed(await pcscf.ask(aar("s", UE))) == agreed(await pcscf.ask(aar("t", UE))) == {}


async def test_the_answer_has_what_the_pcf_says_of_access_network_and_charging(pcf, pcscf):
    charging = {"anChargIds": [{"accNetChaIdValue": 7}], "anChargAddr": {"anChargIpv4Addr": UE}}
    pcf.reports(
        *("ACCESS_TYPE_CHANGE", "PLMN_CHG", "CHARGING_CORRELATION", "EPS_FALLBACK"),
        **{"accessType": "3GPP_ACCESS", "ratType": "NR", "plmnId": PLMN, **charging},
    )
    first = aar("s", UE, audio(), *actions(1, 6, 16, 17))
    for request in (first, again(first), aar("s", UE)):
        answer = await pcscf.ask(request)
        assert (answer["IP-CAN-Type"], answer["RAT-Type"]) == (8, 1006)
        assert (answer["3GPP-SGSN-MCC-MNC"], answer["Access-Network-Charging-Address"][1]) == (
            "00101",
            UE,
        )
        assert answer["Access-Network-Charging-Identifier"]
    # An AAA cannot carry the fallback.
    await eventually(lambda: [each["Specific-Action"] for each in pcscf.requests(RAR)] == [17, 17])
    assert [each.command for each in pcscf.heard][1] == 265


@pytest.mark.parametrize("body", [b"", b"<html>", b"[]", b'{"evsNotif": 1, "ascRespData": []}'])
async def test_a_flawed_answer_does_not_lose_the_session(pcf, pcscf, body):
    pcf.interfere = lambda request: asyncio.sleep(0, (201, body, pcf.serve(request)[2]))
    answer = await pcscf.ask(aar("s", UE, audio(), supported(1, 0, NETLOC)))
    assert (answer.result, agreed(answer)) == (2001, {1: [0]})


async def test_a_request_for_the_location_leaves_the_other_actions_standing(pcf, pcscf):
    await pcscf.ask(aar("s", UE, audio(), *actions(9)))
    answer = await pcscf.ask(aar("s", UE, *actions(12), Required_Access_Info=0))
    assert (answer.result, answer["NetLoc-Access-Support"]) == (2001, None)
    wanted = {"FAILED_RESOURCES_ALLOCATION": "EVENT_DETECTION", "ANI_REPORT": "ONE_TIME"}
    assert (subscribed(pcf), pcf.session["evSubsc"]["reqAnis"]) == (wanted, ["USER_LOCATION"])
    # An update neither ends the open request nor makes it anew.
    await pcscf.ask(aar("s", UE, audio(rate=20000)))
    assert (subscribed(pcf), "evSubsc" in pcf.requests[-1].json["ascReqData"]) == (wanted, False)
    assert await pcf.notify("ANI_REPORT", **WHERE) == 204
    assert await pcf.notify("FAILED_RESOURCES_ALLOCATION") == 204
    assert await pcf.notify("ANI_REPORT", noNetLocSupp="ANR_NOT_SUPPORTED") == 204
    located, failed, unable = pcscf.requests(RAR)
    assert (located["Specific-Action"], located["3GPP-User-Location-Info"]) == (12, ENCODED_CELL)
    assert (located["3GPP-MS-TimeZone"], failed["Specific-Action"]) == (b"\x40\0", 9)
    assert (unable["Specific-Action"], unable["NetLoc-Access-Support"]) == (14, 0)


async def test_kamailio_names_the_action_for_a_location_without_wanting_one(pcf, pcscf):
    await pcscf.ask(aar("s", UE, audio(), *actions(5, 6, 12)))
    assert list(subscribed(pcf)) == ["ACCESS_TYPE_CHANGE"]


async def test_the_af_need_not_wait_for_a_location_that_the_pcf_cannot_give(pcf, pcscf):
    has_features(pcf, 5)
    for request in (
        aar("s", UE, *actions(12), Required_Access_Info=1),
        termination("s", Required_Access_Info=1),
    ):
        answer = await pcscf.ask(request)
        assert (answer.result, answer["NetLoc-Access-Support"]) == (2001, 0)


async def test_the_sta_has_the_location_at_release(pcf, pcscf, redis):
    await pcscf.ask(aar("s", UE, audio()))
    pcf.reports("ANI_REPORT", **WHERE)
    both = [avp("Required-Access-Info", n) for n in (0, 1)]
    answer = await pcscf.ask(termination("s", *both))
    assert (answer.result, answer["3GPP-User-Location-Info"]) == (2001, ENCODED_CELL)
    assert pcf.requests[-1].json["reqAnis"] == ["USER_LOCATION", "UE_TIME_ZONE"]
    assert not [key for key in redis.keys() if key.startswith(b"nf:{rx}")]  # noqa: SIM118
    assert (await pcscf.ask(termination("s", *both))).result == 5002


@pytest.mark.parametrize("trouble", [503, None])
async def test_a_release_succeeds_without_the_location_if_the_pcf_fails(core, pcf, trouble):
    node = await core.replica(n5=True, timeout=0.2)
    await pcf.bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("s", UE, audio()))

    async def failing(request):
        return (trouble or await asyncio.sleep(5)) if request.body else None

    pcf.interfere = failing
    answer = await pcscf.ask(termination("s", Required_Access_Info=0))
    assert (answer.result, answer["3GPP-User-Location-Info"]) == (2001, None)
    await eventually(lambda: not pcf.sessions)


async def test_release_causes_reach_an_af_that_has_their_feature(pcf, pcscf):
    await pcscf.ask(aar("plain", UE, audio()))
    await pcscf.ask(termination("plain"))
    await eventually(lambda: not pcf.sessions)
    await pcscf.ask(aar("s", UE, audio(), *actions(4), supported(1, RAN_NAS_CAUSE)))
    offers = [int(r.json["ascReqData"]["suppFeat"], 16) for r in pcf.requests if r.path == SESSIONS]
    assert [offer >> 13 & 1 for offer in offers] == [0, 1]
    why = {"ranNasRelCauses": [{"ngApCause": {"group": 0, "value": 21}, "5gSmCause": 36}], **WHERE}
    await pcf.notify("FAILED_RESOURCES_ALLOCATION", "RAN_NAS_CAUSE", **why)
    pcf.reports("RAN_NAS_CAUSE", **why)
    for told in (*pcscf.requests(RAR), await pcscf.ask(termination("s"))):
        cause = told["5GS-RAN-NAS-Release-Cause"]
        assert (cause["5GSM-Cause"], cause["NGAP-Cause"]["NGAP-Value"]) == (36, 21)
        assert told["3GPP-User-Location-Info"] == ENCODED_CELL
    assert [each["Specific-Action"] for each in pcscf.requests(RAR)] == [4]


async def test_an_emergency_caller_is_identified(pcf, pcscf):
    def identities(answer):
        given = answer.all("Subscription-Id")
        return {each["Subscription-Id-Type"]: each["Subscription-Id-Data"] for each in given}

    registered = await pcscf.ask(aar("r", UE, Service_URN="sos", AF_Requested_Data=1))
    assert pcf.session.items() >= {"servUrn": "sos", "afReqData": "UE_IDENTITY"}.items()
    assert identities(registered) == {1: SUPI.removeprefix("imsi-"), 0: "15550001"}
    pcf.says["ascRespData"] = {"ueIds": [{"gpsi": "msisdn-15550002", "pei": "imeisv-" + "4" * 16}]}
    called = await pcscf.ask(aar("c", UE, audio(), Service_URN="sos.fire", AF_Requested_Data=1))
    assert identities(called)[0] == "15550002"
    assert called["User-Equipment-Info"]["User-Equipment-Info-Value"] == "4" * 16
    for name, values in enumerate(({"Service_URN": "sos"}, {"AF_Requested_Data": 1})):
        assert not identities(await pcscf.ask(aar(str(name), UE, audio(), **values)))


async def test_priorities_reach_the_pcf_and_stay(pcf, pcscf):
    first = aar("s", UE, audio(Reservation_Priority=2), Reservation_Priority=14, MPS_Identifier="m")
    await pcscf.ask(first)
    await pcscf.ask(aar("s", UE, MCPTT_Identifier="mcpttp", Reservation_Priority=15))
    wanted = {"mpsId": "m", "mcpttId": "mcpttp", "resPrio": "PRIO_16"}
    assert pcf.session.items() >= wanted.items()
    assert pcf.session["medComponents"]["1"]["resPrio"] == "PRIO_3"


async def test_forking_keeps_what_any_dialogue_needs_until_the_final_answer(pcf, pcscf):
    await pcscf.ask(aar("s", UE, audio(Flow_Status=1), video()))
    fork = (audio(port=4100, rate=20000, Flow_Status=0), video(Flow_Status=4))
    await pcscf.ask(aar("s", UE, *fork, SIP_Forking_Indication=1))
    voice, picture = (pcf.session["medComponents"][number] for number in "12")
    assert (pcf.session["sipForkInd"], picture["fStatus"]) == ("SEVERAL_DIALOGUES", "ENABLED")
    assert (voice["marBwDl"], voice["medSubComps"]["1"]["fStatus"]) == ("41000 bps", "ENABLED")
    await pcscf.ask(aar("s", UE, audio(port=4100, rate=20000, Flow_Status=0)))
    voice, picture = (pcf.session["medComponents"][number] for number in "12")
    assert (pcf.session["sipForkInd"], picture["fStatus"]) == ("SINGLE_DIALOGUE", "REMOVED")
    assert (voice["marBwDl"], voice["medSubComps"]["1"]["fStatus"]) == (
        "20000 bps",
        "ENABLED-UPLINK",
    )


async def test_the_rate_of_rtcp_is_not_that_of_its_component(pcf, pcscf):
    rtcp = sub(2, flows(4001), Flow_Usage=1, Max_Requested_Bandwidth_DL=2000)
    await pcscf.ask(aar("s", UE, audio(rtcp, sub(3, flows(4010), Max_Requested_Bandwidth_DL=9))))
    await pcscf.ask(aar("s", UE, component(1, rate=41000)))
    subs = pcf.session["medComponents"]["1"]["medSubComps"]
    assert (subs["2"]["marBwDl"], subs["3"]["marBwDl"]) == ("2000 bps", "41000 bps")


async def test_a_refused_change_of_the_video_leaves_it_as_it_was_and_the_af_is_told(pcf, pcscf):
    async def not_more_video(request):
        return 403 if b"2000000 bps" in request.body else None

    await pcscf.ask(aar("s", UE, audio(), video(), *actions(9)))
    pcf.interfere = not_more_video
    asking = aar("s", UE, audio(rate=20000), component(2, rate=2000000), text())
    assert (await pcscf.ask(asking)).result == 2001
    (told,) = await eventually(lambda: pcscf.requests(RAR))
    assert (told["Specific-Action"], told["Flows"]["Media-Component-Number"]) == (9, 2)
    assert (await pcscf.ask(aar("s", UE, component(2, Flow_Status=3)))).result == 2001
    voice, picture, words = (pcf.session["medComponents"][number] for number in "123")
    assert (voice["marBwDl"], words["medType"]) == ("20000 bps", "TEXT")
    assert (picture["marBwDl"], picture["fStatus"]) == ("900000 bps", "DISABLED")


async def test_a_refusal_says_what_would_do_and_when_to_try_again(pcf, pcscf):
    acceptable = {"accBwMedComps": {"1": {"medCompN": 1, "marBwUl": "12.5 Kbps"}}}
    problem = {
        "cause": "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED",
        "acceptableServInfo": acceptable | {"marBwDl": "5 Gbps"},
    }
    pcf.interfere = lambda request: asyncio.sleep(0, (403, problem, {"retry-after": "30"}))
    refusal = await pcscf.ask(aar("s", UE, audio(), video()))
    assert (refusal.result, refusal["Retry-Interval"], len(pcf.requests)) == (4261, 30, 1)
    advice = refusal["Acceptable-Service-Info"]
    assert advice["Media-Component-Description"]["Max-Requested-Bandwidth-UL"] == 12500
    assert advice["Extended-Max-Requested-BW-DL"] == 5_000_000


async def test_a_restoration_is_passed_on_and_leaves_no_session(pcf, pcscf, redis):
    asking = {"Rx_Request_Type": 2, "Auth_Session_State": 1, "Called_Station_Id": "ims"}
    by_imsi = subscriber(1, SUPI.removeprefix("imsi-"))
    for request in (
        aar("s", UE, supported(2, 0), **asking),
        aar("t", "", by_imsi, supported(2, 0), **asking),
    ):
        answer = await pcscf.ask(request)
        assert (answer.result, answer["Auth-Session-State"], agreed(answer)) == (2001, 1, {2: [0]})
        sent = pcf.requests[-1]
        assert (sent.path, sent.json["ueIpv4"]) == (f"{SESSIONS}/pcscf-restoration", UE)
    pcf.interfere = lambda request: asyncio.sleep(0, (500, {"cause": "PDU_SESSION_NOT_AVAILABLE"}))
    assert (await pcscf.ask(aar("u", UE, **asking))).result == 5065
    assert not [key for key in redis.keys() if key.startswith((b"nf:rx", b"nf:{rx}"))]  # noqa: SIM118


async def test_the_bare_callback_uri_takes_only_the_two_kinds_of_body(pcf, pcscf):
    await pcscf.ask(aar("s", UE, audio()))
    callback = pcf.session["notifUri"]
    assert [await post(callback, json=body) for body in ({}, [], {"evNotifs": 1})] == [400] * 3
    assert await post(callback[:-1] + "x", json={"termCause": "PDU_SESSION_TERMINATION"}) == 404
    assert (await pcscf.ask(aar("s", UE))).result == 2001
