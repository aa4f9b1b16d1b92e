"""Calls at the PCFs of Open5GS and free5GC, judged by the rules that their SMFs are given."""

import asyncio
import time

import pytest

from loadtest.rx.messages import ASR, RAR, aar, avp, termination
from nf.rx.store.keys import APP_SESSIONS, EXPIRIES
from tests.support.calls import (
    AUDIO,
    CONTROL,
    FAR,
    VIDEO,
    actions,
    as_kamailio,
    audio,
    component,
    flows,
    signalling,
    sub,
    text,
    video,
)
from tests.support.n5 import SESSIONS
from tests.support.node import eventually, metric
from tests.support.open_cores import Free5gcPcf, Open5gsPcf
from tests.support.rx import UE

VOICE, PICTURE = 43050, 945000
"""The guarantees for audio and for video, each with its RTCP."""
LOWERED = 1000


@pytest.fixture
async def open5gs():
    async with Open5gsPcf() as pcf:
        yield pcf


@pytest.fixture
async def free5gc():
    async with Free5gcPcf() as pcf:
        yield pcf


@pytest.fixture(params=[Open5gsPcf, Free5gcPcf])
async def pcf(request):
    async with request.param() as pcf:
        yield pcf


async def calling(core, pcf, product="stand-in", **binding):
    """A P-CSCF, and a function that sends an AAR of its call and expects success."""
    node = await core.replica(n5=True)
    await pcf.bind(node.http, **binding)
    pcscf = await core.pcscf(node, product=product)

    async def ask(*members, session="call", ue=UE, **values):
        answer = await pcscf.ask(aar(session, ue, *members, **values))
        assert answer.result == 2001, answer["Error-Message"]

    return pcscf, ask


async def test_a_call_through_hold_resumption_removal_of_video_and_its_end(core, pcf):
    pcscf, ask = await calling(core, pcf)
    await ask(*as_kamailio(AUDIO))
    await ask(*as_kamailio(AUDIO, VIDEO))
    assert pcf.guarantees() == {"AUDIO": VOICE, "VIDEO": PICTURE}
    await ask(*as_kamailio(AUDIO, VIDEO, hold=True))
    assert pcf.guarantees()["AUDIO"] <= 41000 // 10
    assert pcf.guarantees("Ul") == {"AUDIO": VOICE, "VIDEO": PICTURE}
    await ask(*as_kamailio(AUDIO, VIDEO))
    assert pcf.guarantees() == {"AUDIO": VOICE, "VIDEO": PICTURE}
    for _ in range(2):
        await ask(*as_kamailio(AUDIO))
        left = {"VIDEO": LOWERED} if isinstance(pcf, Open5gsPcf) else {}
        assert pcf.guarantees() == {"AUDIO": VOICE} | left
        await ask(*as_kamailio(AUDIO, VIDEO))
        assert pcf.guarantees() == {"AUDIO": VOICE, "VIDEO": PICTURE}
    assert (await pcscf.ask(termination("call"))).result == 2001
    await eventually(lambda: not (pcf.sessions or pcf.smf))


@pytest.mark.parametrize(
    "members",
    [
        [sub(1, flows(4000) + flows(4001))],
        [sub(1, sorted(flows(4000) + flows(4001), reverse=True), Flow_Usage=0)],
        [sub(1, flows(4000)), sub(2, flows(4001))],
        [sub(1, flows(4000)), sub(2, flows(4001), Flow_Usage=1)],
    ],
)
async def test_a_second_pair_of_flows_on_the_next_ports_is_rtcp(core, open5gs, members):
    _, ask = await calling(core, open5gs)
    await ask(component(1, *members, Media_Type=AUDIO, rate=41000))
    assert open5gs.guarantees("Ul") == open5gs.guarantees("Dl") == {"AUDIO": 43050}


async def test_a_registration_costs_later_calls_nothing(core, pcf):
    _, ask = await calling(core, pcf)
    await ask(signalling(), *actions(4), session="registration")
    await ask(signalling(), session="registration")
    await ask(Service_URN="sos", AF_Requested_Data=1, session="emergency")
    await ask(Specific_Action=12, Required_Access_Info=0, session="emergency")
    await ask(audio())
    assert (len(pcf.sessions), pcf.guarantees()) == (3, {"AUDIO": 41000})


async def test_open5gs_is_told_that_signalling_is_control(core, open5gs):
    _, ask = await calling(core, open5gs)
    await ask(signalling())
    (request,) = open5gs.requests
    assert request.json["ascReqData"]["medComponents"]["0"]["medType"] == "CONTROL"


@pytest.mark.parametrize(
    ("others", "subscribed", "bearers", "refused"),
    [
        ([text()], ["AUDIO", "VIDEO"], ["AUDIO"], ["text"]),
        ([video()], ["AUDIO"], ["AUDIO"], ["video"]),
        ([video(), text()], ["AUDIO", "VIDEO"], ["AUDIO", "VIDEO"], ["text"]),
        ([video(), text()], ["AUDIO"], ["AUDIO"], ["text", "video"]),
        ([component(4, sub(1, flows(4006)))], ["AUDIO"], ["AUDIO"], ["other"]),
    ],
)
@pytest.mark.parametrize("from_the_start", [True, False])
async def test_a_medium_without_a_rule_never_costs_the_voice(
    core, others, subscribed, bearers, refused, from_the_start
):
    def counted():
        return [metric("nf_rx_media_left_out_total", type=kind) for kind in refused]

    async with Open5gsPcf(subscribed=subscribed) as pcf:
        _, ask = await calling(core, pcf)
        before = counted()
        if not from_the_start:
            await ask(audio())
        await ask(audio(port=4100), *others)
        assert sorted(pcf.guarantees()) == bearers
        assert flows(4100) in [rule.flows for rule in pcf.smf.values()]
        assert counted() == [count + 1 for count in before]
        await ask(audio(rate=20000), *(component(n, Flow_Status=4) for n in (2, 3, 4)))
        assert pcf.guarantees()["AUDIO"] == 20000


async def test_a_call_whose_voice_has_no_rule_is_refused_for_that_reason(core):
    async with Open5gsPcf(subscribed=["VIDEO"]) as pcf:
        pcscf, _ = await calling(core, pcf)
        refusal = await pcscf.ask(aar("call", UE, audio(), video(), text()))
        assert (refusal.result, "No PCC Rule" in refusal["Error-Message"]) == (5063, True)
        assert (await pcscf.ask(aar("chat", UE, text()))).result == 5061
        assert not pcf.sessions


@pytest.mark.parametrize(
    ("product", "host", "more", "stays"),
    [
        ("CDiameterPeer", "pcscf.ims.test", [], False),
        ("Kamailio", "pcscf.ims.test", [], False),
        ("an agent", "behind.ims.test", as_kamailio(AUDIO), False),
        ("Kamailio", "behind.ims.test", [], True),
        ("a vendor", "pcscf.ims.test", [avp("AF-Application-Identifier", "IMS Services")], True),
    ],
)
async def test_only_for_kamailio_does_a_medium_end_by_being_left_out(
    core, open5gs, product, host, more, stays
):
    _, ask = await calling(core, open5gs, product)
    await ask(audio(), video(), host=host)
    await ask(host=host)
    assert open5gs.guarantees()["VIDEO"] == 900000
    await ask(*more, audio(), host=host)
    assert open5gs.guarantees()["VIDEO"] == (900000 if stays else LOWERED)


@pytest.mark.parametrize("ue", [UE, "2001:db8:77:5:9c1e:42ff:7a10:3b6d"])
async def test_flows_that_are_written_back_to_front_are_turned(core, ue):
    async with Open5gsPcf(ue) as pcf:
        _, ask = await calling(core, pcf, ipv6Prefix="2001:db8:77:5::/64")
        turned = [
            f"permit out 17 from {ue} 4000 to {FAR} 5000",
            f"permit in 17 from {FAR} 5000 to {ue} 4000",
        ]
        for address in (ue, ""):
            await ask(component(1, sub(1, turned), Media_Type=AUDIO), ue=address)
            assert [rule.flows for rule in pcf.smf.values()] == [flows(4000, ue)]


async def test_free5gc_calls_back_at_the_bare_uri_even_after_updates(core, free5gc):
    pcscf, ask = await calling(core, free5gc)
    await ask(audio(), video(), *actions(6))
    updates = ([], [audio(rate=20000)], [video(Flow_Status=4)])
    for count, update in enumerate(updates, 1):
        await ask(*update)
        assert await free5gc.notify("ACCESS_TYPE_CHANGE", accessType="3GPP_ACCESS") == 204
        assert [each["IP-CAN-Type"] for each in pcscf.requests(RAR)] == [8] * count
    assert await free5gc.terminate() == 204
    assert [each["Abort-Cause"] for each in pcscf.requests(ASR)] == [0]


async def test_free5gc_loses_the_rule_of_whatever_is_removed_or_moved(core, free5gc):
    _, ask = await calling(core, free5gc)
    await ask(audio(sub(2, flows(4010))), video())
    await ask(component(2, Flow_Status=4))
    assert sorted(free5gc.gates()) == [4000, 4010]
    await ask(component(1, sub(2, Flow_Status=4)))
    assert sorted(free5gc.gates()) == [4000]
    await ask(audio(port=4020))
    assert (sorted(free5gc.gates()), len(free5gc.sessions)) == ([4020], 1)


async def test_free5gc_keeps_its_session_where_a_patch_will_do(core, free5gc):
    _, ask = await calling(core, free5gc)
    await ask(*as_kamailio(AUDIO))
    for hold in (False, True, False):
        await ask(*as_kamailio(AUDIO, VIDEO, hold=hold))
    assert [each.method for each in free5gc.requests] == ["POST", "PATCH", "PATCH", "PATCH"]


async def test_at_free5gc_a_components_status_closes_the_gate_but_not_for_rtcp(core, free5gc):
    _, ask = await calling(core, free5gc)
    await ask(audio(sub(2, flows(4001), Flow_Usage=1), Flow_Status=3))
    assert free5gc.gates() == {4000: "DISABLED", 4001: "ENABLED"}
    for status, gate in ((2, "ENABLED"), (3, "DISABLED"), (0, "ENABLED-UPLINK"), (2, "ENABLED")):
        await ask(component(1, Flow_Status=status))
        assert (free5gc.gates(), len(free5gc.smf)) == ({4000: gate, 4001: "ENABLED"}, 2)


async def test_free5gc_finds_an_ipv6_phone_by_the_text_of_its_prefix(core):
    async with Free5gcPcf(prefix := "2001:db8:77:5::/64") as pcf:
        _, ask = await calling(core, pcf, ipv4Addr=None, ipv6Prefix=prefix)
        ue = "2001:db8:77:5:9c1e:42ff:7a10:3b6d"
        await ask(audio(ue=ue), video(ue=ue), ue=ue)
        await ask(component(2, Flow_Status=4), ue="")
        assert pcf.guarantees() == {"AUDIO": 41000}


async def test_the_signalling_flows_of_kamailio_are_not_taken_for_rtcp(core, open5gs):
    _, ask = await calling(core, open5gs)
    await ask(component(1, sub(1, flows(5060) + flows(5061), Flow_Usage=2), Media_Type=CONTROL))
    subs = open5gs.requests[0].json["ascReqData"]["medComponents"]["1"]["medSubComps"]
    assert [each["flowUsage"] for each in subs.values()] == ["AF_SIGNALLING"] * 2


async def test_at_open5gs_the_open_audio_with_the_lowest_number_gets_the_rule(core, open5gs):
    def early(status):
        """Early media have a number above 1,000 (TS 29.214 clause A.7)."""
        return component(
            1001, sub(1, flows(4100)), Media_Type=AUDIO, rate=20000, Flow_Status=status
        )

    _, ask = await calling(core, open5gs)
    for update, port, rate in (
        ([audio(Flow_Status=3), early(1)], 4100, 20000),
        ([audio(Flow_Status=2)], 4000, 41000),
        ([early(4)], 4000, 41000),
        ([early(2), audio(Flow_Status=4)], 4100, 20000),
    ):
        await ask(*update)
        assert [(r.flows, r.guaranteed["Dl"]) for r in open5gs.smf.values()] == [
            (flows(port), rate)
        ]


@pytest.mark.parametrize("first", [[], [signalling()]])
async def test_a_call_that_begins_without_media_gets_a_rule_for_each(core, pcf, first):
    _, ask = await calling(core, pcf)
    await ask(*first, Service_URN="sos", AF_Charging_Identifier="icid")
    await ask(audio())
    await ask(video())
    assert pcf.guarantees() == {"AUDIO": 41000, "VIDEO": 900000}
    (session,) = pcf.sessions.values()
    assert (
        session["data"].items()
        >= {"servUrn": "sos", "afChargId": "icid", "dnn": "internet"}.items()
    )


async def test_a_fork_neither_lowers_nor_doubles_the_guarantee(core, pcf):
    def dialogue(port, *more, **values):
        subs = (sub(1, flows(port)), sub(2, flows(port + 1)))
        return component(1, *subs, *more, Media_Type=AUDIO, rate=41000, Flow_Status=2, **values)

    def filters():
        return {flow for rule in pcf.smf.values() for flow in rule.flows}

    _, ask = await calling(core, pcf)
    await ask(dialogue(4000))
    sdp = [avp("Codec-Data", f"m=audio {port} RTP/AVP 96\r\na=inactive") for port in (4100, 5100)]
    await ask(dialogue(4100, *sdp, Min_Requested_Bandwidth_DL=12000), SIP_Forking_Indication=1)
    assert filters() == {flow for port in (4100, 4101) for flow in flows(port)}
    assert pcf.guarantees()["AUDIO"] == VOICE
    await ask(video(), video(Flow_Status=4), video(Flow_Status=2), SIP_Forking_Indication=1)
    await ask(Specific_Action=12, Required_Access_Info=0)
    await ask(dialogue(4000, avp("Codec-Data", "m=audio 4000 RTP/AVP 96")))
    assert (pcf.guarantees()["AUDIO"], pcf.guarantees().get("VIDEO", 0) <= LOWERED) == (VOICE, True)
    assert not filters() & {*flows(4100), *flows(4101)}


async def test_a_gate_that_opens_outranks_the_sdp_from_before(core, open5gs):
    _, ask = await calling(core, open5gs)
    sdp = [avp("Codec-Data", f"m=audio {port} RTP/AVP 96\r\na=inactive") for port in (4000, 5000)]
    await ask(audio(*sdp, Flow_Status=3))
    await ask(component(1, Flow_Status=2))
    assert open5gs.guarantees() == {"AUDIO": 41000}


async def test_at_free5gc_the_guarantee_of_rtcp_follows_its_medium(core, free5gc):
    _, ask = await calling(core, free5gc)
    await ask(*as_kamailio(AUDIO, VIDEO))
    await ask(component(2, rate=100000))
    assert free5gc.guarantees() == {"AUDIO": VOICE, "VIDEO": 105000}


async def test_a_registration_costs_nothing_at_a_free5gc_that_no_binding_reveals(core, free5gc):
    pcscf = await core.pcscf(await core.replica(fallback=[free5gc.url]))
    for name, members in (("registration", signalling()), ("call", audio())):
        assert (await pcscf.ask(aar(name, UE, members))).result == 2001
    assert (len(free5gc.sessions), free5gc.guarantees()) == (2, {"AUDIO": 41000})


async def test_a_first_aar_that_fails_while_free5gc_is_found_out_leaves_nothing(core, free5gc):
    pcscf = await core.pcscf(await core.replica(fallback=[free5gc.url]))
    free5gc.interfere(lambda request, serve: 503 if len(free5gc.requests) == 3 else serve())
    assert (await pcscf.ask(aar("call", UE, audio(), signalling()))).result == 3004
    await eventually(lambda: not (free5gc.sessions or free5gc.smf))


async def test_the_answers_flow_joins_that_of_the_offer(core, pcf):
    _, ask = await calling(core, pcf)
    await ask(component(1, sub(1, flows(4000)[:1]), Media_Type=AUDIO, rate=41000))
    await ask(audio())
    assert [rule.flows for rule in pcf.smf.values()] == [flows(4000)]


@pytest.mark.parametrize("ending", [{}, {"SIP_Forking_Indication": 0}])
async def test_video_that_is_added_after_a_fork_leaves_the_voice(core, open5gs, ending):
    _, ask = await calling(core, open5gs)
    await ask(audio())
    await ask(audio(), SIP_Forking_Indication=1)
    await ask(**ending)
    await ask(video())
    await ask(audio())
    assert open5gs.guarantees() == {"AUDIO": 41000, "VIDEO": 900000}


class TestReplacingASessionAtFree5gc:
    """A call with audio and video loses the video, and something goes wrong."""

    @pytest.fixture
    async def pcscf(self, core, free5gc):
        node = await core.replica(n5=True, timeout=0.2)
        await free5gc.bind(node.http)
        pcscf = await core.pcscf(node)
        await pcscf.ask(aar("call", UE, audio(), video()))
        return pcscf

    async def remove_video(self, pcscf):
        return (await pcscf.ask(aar("call", UE, component(2, Flow_Status=4)))).result

    async def test_nothing_is_left_of_the_old_one(self, pcscf, free5gc, store):
        assert await self.remove_video(pcscf) == 2001
        assert await store.read("HLEN", APP_SESSIONS) == len(free5gc.sessions) == 1

    @pytest.mark.parametrize("slow", [SESSIONS, "/delete"])
    async def test_a_slow_pcf_costs_the_call_nothing(self, pcscf, free5gc, store, slow):
        free5gc.interfere(lambda r, serve: asyncio.sleep(0.9 * r.path.endswith(slow), serve()))
        assert await self.remove_video(pcscf) == 3002

        async def is_kept():
            due = await store.read("ZRANGE", EXPIRIES, 0, -1, "WITHSCORES")
            return len(free5gc.requests) == 3 and due and float(due[1]) / 1000 > time.time() + 3600

        await eventually(is_kept)
        assert (free5gc.guarantees(), pcscf.requests(ASR)) == ({"AUDIO": 41000}, [])
        # The AF believes that the video stands, so its next AAR brings that back.
        free5gc.interfere(lambda request, serve: serve())
        assert (await pcscf.ask(aar("call", UE))).result == 2001
        assert free5gc.guarantees() == {"AUDIO": 41000, "VIDEO": 900000}
        assert (await pcscf.ask(termination("call"))).result == 2001
        await eventually(lambda: not free5gc.sessions)

    async def test_after_a_refusal_the_old_one_is_made_again(self, pcscf, free5gc):
        free5gc.interfere(lambda r, serve: 503 if len(free5gc.requests) == 3 else serve())
        assert await self.remove_video(pcscf) == 3004
        assert free5gc.guarantees() == {"AUDIO": 41000, "VIDEO": 900000}
        assert (await self.remove_video(pcscf), free5gc.guarantees()) == (2001, {"AUDIO": 41000})

    @pytest.mark.parametrize(
        ("path", "status"), [(SESSIONS, 503), (SESSIONS, 504), ("/delete", 504)]
    )
    async def test_a_call_that_may_have_no_bearer_is_aborted(self, pcscf, free5gc, path, status):
        free5gc.interfere(lambda r, serve: status if r.path.endswith(path) else serve())
        assert await self.remove_video(pcscf) in (3002, 3004)
        assert len(await eventually(lambda: pcscf.requests(ASR))) == 1
        free5gc.interfere(lambda request, serve: serve())
        assert (await pcscf.ask(termination("call"))).result == 2001
        await eventually(lambda: not free5gc.sessions)

    async def test_a_refused_deletion_changes_nothing(self, pcscf, free5gc):
        free5gc.interfere(lambda request, serve: 503)
        assert (await self.remove_video(pcscf), pcscf.requests(ASR)) == (3004, [])
        assert len(free5gc.guarantees()) == 2

    async def test_what_an_unanswered_patch_has_added_goes_too(self, pcscf, free5gc):
        free5gc.interfere(lambda r, serve: serve() and 504 if r.method == "PATCH" else serve())
        assert (await pcscf.ask(aar("call", UE, text()))).result == 3002
        assert (await pcscf.ask(aar("call", UE))).result == 2001
        assert sorted(free5gc.gates()) == [4000, 4002]
