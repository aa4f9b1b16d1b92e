"""From the media of an AAR to those of N5."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from loadtest.rx.messages import aar, avp, avps
from nf.bsf.lookup import Ue
from nf.diameter.message import DiameterError, Message
from nf.rx.model import Translation
from nf.rx.rules.n5 import media, pcf_quirks, pcscf_quirks, requests
from nf.rx.rules.n5.targets import Target
from nf.sbi.body import merge_patch
from tests.support.calls import component, flows, sub
from tests.support.n5 import FILE
from tests.support.rx import UE

EMPTY = Message(aar("s"))
TARGET = Target([], {"ueIpv4": UE}, pcf_quirks.STANDARD)


def sub_component(number, count=0, **values):
    return sub(number, [f"permit out 17 from any to any {n}" for n in range(count)], **values)


def after(known, *members, **values):
    request = Message(aar("s", "", *members, **values))
    return requests.information_after(known, request, Ue(addresses=[UE]), b"")


def session(known, **members):
    return Translation(b"s", b"af", b"realm", "secret", known, [], [], answer=b"", **members)


def created(known):
    return requests.creations(EMPTY, session(known), TARGET, "http://nf")[0]


def patch(known, removals):
    now = session(known, uri="/1", removals=removals)
    return requests.patches(EMPTY, replace(now, information={}), now, "http://nf")[0]


def maybe(values):
    return st.none() | values


STATUS, RATE = maybe(st.integers(0, 4)), maybe(st.integers(0, 0xFFFFFFFF))
SUBS = st.builds(
    sub_component,
    st.integers(0, 2),
    st.integers(0, 5),
    Flow_Status=STATUS,
    Flow_Usage=maybe(st.integers(0, 2)),
    Max_Requested_Bandwidth_UL=RATE,
)
COMPONENTS = st.builds(
    lambda number, subs, **values: component(number, *subs, **values),
    st.integers(0, 2),
    st.lists(SUBS, max_size=2),
    Flow_Status=STATUS,
    Media_Type=maybe(st.integers(-1, 6)),
    Max_Requested_Bandwidth_UL=RATE,
    RS_Bandwidth=RATE,
)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.lists(COMPONENTS, max_size=2), st.booleans(), st.booleans()), max_size=4)
)
def test_patches_leave_the_pcf_with_what_a_creation_would_give_it(contract, steps):
    def essence(each):
        subs = each.get("medSubComps", {})
        own = {n: (s["fStatus"], s.get("marBwUl")) for n, s in subs.items()}
        return each.get("fStatus", "ENABLED"), each.get("marBwUl"), own

    known, removals, at_pcf = {}, {}, {}
    for components, forked, answered in steps:
        new = after(known, *components, SIP_Forking_Indication=int(forked))
        sent = requests.components_in(body := patch(new, removals))
        contract.check_schema(FILE, "AppSessionContextUpdateDataPatch", body)
        at_pcf = merge_patch(at_pcf, sent)
        removals = media.removals_after(removals, sent, answered=answered)
        known = new if answered else known
        live = {n: essence(each) for n, each in at_pcf.items() if not media.is_removed(each)}
        assert live == {n: essence(c) for n, c in requests.components_in(created(new)).items()}


@pytest.mark.parametrize(
    ("offer", "answer", "status", "uplink", "downlink"),
    [
        ((40, "sendonly"), (30, "recvonly"), 2, None, "50 bps"),
        ((40, "sendrecv"), (30, "sendonly"), 2, "100 bps", None),
        ((30, "sendonly"), (40, "recvonly"), None, "100 bps", None),
        ((40, "sendonly"), (40, "recvonly"), 2, None, "50 bps"),
        ((40, "sendonly"), (30, "inactive"), 2, "100 bps", "50 bps"),
        ((40, "sendrecv"), (30, "sendrecv"), 2, None, None),
        ((40, "sendonly"), (30, "recvonly"), 0, None, None),
        ((50, "sendonly"), (30, "recvonly"), 2, None, None),
    ],
)
def test_a_hold_that_only_the_sdp_shows_lowers_a_guarantee(offer, answer, status, uplink, downlink):
    flow = avps(Flow_Number=1, Flow_Description="permit in 17 from 10.45.0.2 40 to 192.0.2.9 30")
    codecs = [
        avp("Codec-Data", f"{label}\nm=audio {port} RTP/AVP 96\r\na={direction}\r\n")
        for label, (port, direction) in (("uplink\noffer", offer), ("downlink\nanswer", answer))
    ]
    rates = {"Max_Requested_Bandwidth_UL": 2000, "Max_Requested_Bandwidth_DL": 1000}
    members = [avp("Media-Sub-Component", flow), *codecs]
    known = after({}, component(1, *members, Flow_Status=status, **rates))
    first, later = (
        requests.components_in(body)["1"] for body in (created(known), patch(known, {}))
    )
    assert (later["mirBwUl"], later["mirBwDl"], "mirBwDl" in first) == (uplink, downlink, False)
    assert (later["marBwUl"], later["marBwDl"]) == ("2000 bps", "1000 bps")


def test_flows_go_in_pairs_and_a_later_status_reaches_them_all():
    known = after({}, component(1, sub(7, flows(10) + flows(20)[:1], Flow_Status=2), Media_Type=1))
    subs = requests.components_in(created(known))["1"]["medSubComps"]
    assert {n: (each["fNum"], len(each["fDescs"])) for n, each in subs.items()} == {
        "7": (7, 2),
        "1007": (1007, 1),
    }
    held = after(known, component(1, Flow_Status=3))["medComponents"]["1"]
    assert (held["medType"], held["medSubComps"]["7"]["fStatus"]) == ("VIDEO", "DISABLED")
    assert known["medComponents"]["1"]["medSubComps"]["7"]["fStatus"] == "ENABLED"


@pytest.mark.parametrize(
    "components",
    [
        [component(None)],
        [component(1 << 31)],
        [component(1, sub_component(1000))],
        [component(1, sub_component(1, 17))],
        [component(1, *[sub_component(n) for n in range(17)])],
        [component(n) for n in range(17)],
        [component(1, Codec_Data="x" * 4097)],
        [component(1, Reservation_Priority=16)],
        [component(1, Desired_Max_Loss=float("nan"))],
    ],
)
def test_service_information_past_a_limit_is_invalid(components):
    with pytest.raises(DiameterError) as refusal:
        after({}, *components)
    assert refusal.value.result == 5061


@settings(max_examples=100)
@given(st.lists(st.integers(4000, 4007), unique=True, max_size=8), st.randoms())
def test_pairing_loses_no_flow_and_marks_only_those_that_follow_another(ports, chance):
    chance.shuffle(texts := [text for port in ports for text in flows(port)])
    subs = pcscf_quirks.in_pairs({"medSubComps": {"1": {"fNum": 1, "fDescs": texts}}})[
        "medSubComps"
    ]
    assert sorted(text for each in subs.values() for text in each["fDescs"]) == sorted(texts)
    assert all(len(each["fDescs"]) <= 2 and int(n) % 1000 == 1 for n, each in subs.items())
    marked = {text for each in subs.values() if "flowUsage" in each for text in each["fDescs"]}
    following = [port for port in ports if port % 2 and {port - 1, port - 2} & set(ports)]
    assert marked == {text for port in following for text in flows(port)}


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        (f"permit in ip from any to {UE}/32", f"permit in ip from {UE}/32 to any"),
        (f"permit  out 6 from {UE} 1 to 192.0.2.1 ", f"permit out 6 from 192.0.2.1 to {UE} 1"),
        (f"permit out 17 from {UE} 1 to {UE} 2", None),
        ("permit out 17 from 192.0.2.1 1 to 192.0.2.2 2", None),
        ("deny out ip from any to assigned frag", None),
    ],
)
def test_a_flow_is_turned_only_if_it_has_the_ue_at_the_wrong_end_alone(written, sent):
    known = after({}, component(1, sub(1, [written])))
    assert known["medComponents"]["1"]["medSubComps"]["1"]["fDescs"] == [sent or written]


def test_every_avp_of_the_service_has_its_member(contract):
    bandwidths = {
        "Max_Requested_Bandwidth_DL": 0xFFFFFFFF,
        "Extended_Max_Requested_BW_DL": 5_000_000,
        "Extended_Min_Requested_BW_UL": 7,
        "Max_Supported_Bandwidth_UL": 1,
        "Extended_Max_Supported_BW_DL": 2,
        "Min_Desired_Bandwidth_DL": 3,
        "Extended_Min_Desired_BW_UL": 4,
    }
    priorities = avps(Priority_Sharing_Indicator=0, Sharing_Key_DL=0, Content_Version=1 << 33)
    priorities += [avp("Pre-emption-Capability", 1), avp("Pre-emption-Vulnerability", 0)]
    hints = avps(
        Max_PLR_UL=5, FLUS_Identifier="flus1", Desired_Max_Latency=0.1, Desired_Max_Loss=2.0
    )
    marked = sub(1, ToS_Traffic_Class=b"\xb8\xfc")
    members = [component(1, marked, *priorities, *hints, **bandwidths)]
    members += [avp("Pre-emption-Control-Info", 4), avp("MCVideo-Identifier", "v")]
    request = Message(aar("s", "", *members, MPS_Action=1, Service_Info_Status=1))
    known = requests.information_after({}, request, Ue(), b"")
    body = requests.creations(request, session(known), TARGET, "http://nf")[0]
    contract.check_schema(FILE, "AppSessionContext", body)
    assert (
        body["ascReqData"].items()
        >= {
            "preemptControlInfo": "HIGHEST_BW",
            "mcVideoId": "v",
            "mpsAction": "ENABLE_MPS_FOR_DTS",
            "servInfStatus": "PRELIMINARY",
        }.items()
    )
    assert requests.components_in(body)["1"] == {
        "medCompN": 1,
        "marBwDl": "5000000000 bps",
        "mirBwUl": "7000 bps",
        "maxSuppBwUl": "1 bps",
        "maxSuppBwDl": "2000 bps",
        "minDesBwDl": "3 bps",
        "minDesBwUl": "4000 bps",
        "prioSharingInd": "ENABLED",
        "preemptCap": "NOT_PREEMPT",
        "preemptVuln": "PREEMPTABLE",
        "sharingKeyDl": 0,
        "contVer": 1 << 33,
        "maxPacketLossRateUl": 5,
        "flusId": "flus1",
        "desMaxLatency": 0.1,
        "desMaxLoss": 2.0,
        "medSubComps": {"1": {"fNum": 1, "fStatus": "ENABLED", "tosTrCl": "B8FC"}},
    }


def test_flows_that_the_af_treats_in_their_own_way_are_not_taken_for_rtcp():
    known = after({}, component(1, sub(1, flows(4000)), sub(2, flows(4001), Flow_Status=3)))
    second = requests.components_in(created(known))["1"]["medSubComps"]["2"]
    assert (second["fStatus"], "flowUsage" in second) == ("DISABLED", False)


def test_a_sub_component_that_is_no_longer_rtcp_loses_that_mark():
    first = requests.components_in(created(after({}, component(1, sub(1, flows(40) + flows(41))))))
    known = after({}, component(1, sub(1, flows(40) + flows(50))))
    sent = requests.components_in(patch(known, media.removals_after({}, first, answered=True)))
    assert merge_patch(first, sent)["1"]["medSubComps"]["1001"]["flowUsage"] == "NO_INFO"


def test_the_final_answer_removes_the_flows_of_the_other_dialogues():
    known = after({}, component(1, sub(1, flows(40)), sub(2, flows(50))), SIP_Forking_Indication=1)
    assert list(after(known, component(1, sub(2)))["medComponents"]["1"]["medSubComps"]) == ["2"]
    assert after(known, component(2, Flow_Status=4))["medComponents"] == known["medComponents"]


def test_a_session_of_an_older_release_may_have_been_left_forked():
    for answer, expected in ((None, "SINGLE_DIALOGUE"), (b"", None)):
        stored = replace(session({}, uri="/1"), answer=answer)
        assert requests.patches(EMPTY, stored, stored, "")[0].get("sipForkInd") == expected
