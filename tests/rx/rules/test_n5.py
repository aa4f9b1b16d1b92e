"""The translation's pure rules."""

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadtest.rx import messages
from loadtest.rx.messages import Received, aar, avp, avps
from nf.bsf.model import PcfBinding
from nf.diameter.message import DiameterError, Message, encode
from nf.rx.rules.n5 import events, media
from nf.rx.rules.n5 import requests as n5
from nf.sbi.body import merge_patch
from tests.support.n5 import FILE, SESSIONS


def sub_component(number, flows=0, **values):
    texts = [avp("Flow-Description", f"permit out 17 from any to any {n}") for n in range(flows)]
    return avp("Media-Sub-Component", avps(Flow_Number=number, **values) + texts)


def component(number, subs=(), **values):
    return avp(
        "Media-Component-Description", [*avps(Media_Component_Number=number, **values), *subs]
    )


def after(known, *components):
    return media.updated(known, Message(aar("s", "", *components)))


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
    component,
    st.integers(0, 2),
    st.lists(SUBS, max_size=2),
    Flow_Status=STATUS,
    Media_Type=maybe(st.integers(-1, 6)),
    Max_Requested_Bandwidth_UL=RATE,
    RS_Bandwidth=RATE,
)


@settings(max_examples=60)
@given(st.lists(st.lists(COMPONENTS, max_size=2), min_size=1, max_size=3))
def test_patches_leave_the_pcf_with_what_a_creation_would_give_it(contract, requests):
    known, removals, at_pcf = {}, {}, {}
    for components in requests:
        patch = media.for_n5(known := after(known, *components), removals)
        contract.check_schema(FILE, "AppSessionContextUpdateData", patch)
        at_pcf, whole = merge_patch(at_pcf, patch), media.for_n5(known)
        removals = media.removals_for(whole)
        live = {n: c for n, c in at_pcf.get("medComponents", {}).items() if n in removals}
        assert {n: each.get("medSubComps", {}).keys() for n, each in live.items()} == {
            n: each.get("medSubComps", {}).keys() for n, each in removals.items()
        }
        assert merge_patch(at_pcf, whole) == at_pcf
        for number, each in at_pcf.get("medComponents", {}).items():
            assert (each.get("fStatus") == "REMOVED") == (number not in removals)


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
    known = after({}, component(1, members, Flow_Status=status, **rates))
    created, patched = (media.for_n5(known, n)["medComponents"]["1"] for n in (None, {}))
    assert patched == created | {
        "fStatus": patched["fStatus"],
        "mirBwUl": uplink,
        "mirBwDl": downlink,
    }
    assert "mirBwDl" not in created


def test_flows_go_in_pairs_and_a_later_status_reaches_them_all():
    known = after({}, component(1, [sub_component(7, 3, Flow_Status=2)], Media_Type=1))
    subs = media.for_n5(known)["medComponents"]["1"]["medSubComps"]
    assert {n: (sub["fNum"], len(sub["fDescs"])) for n, sub in subs.items()} == {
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
        [component(1, [sub_component(1000)])],
        [component(1, [sub_component(1, 17)])],
        [component(1, [sub_component(n) for n in range(17)])],
        [component(n) for n in range(17)],
        [component(1, Codec_Data="x" * 4097)],
    ],
)
def test_service_information_past_a_limit_is_invalid(components):
    with pytest.raises(DiameterError) as refusal:
        after({}, *components)
    assert refusal.value.result == 5061


POINT = {"ipv4Address": "192.0.2.1", "port": 7777}


@pytest.mark.parametrize(
    ("name", "points", "tls", "roots"),
    [
        ("", [POINT, {"ipv6Address": "::1"}], False, ["http://192.0.2.1:7777", "http://[::1]:80"]),
        ("pcf", [POINT], True, ["https://pcf:7777", "https://192.0.2.1:7777"]),
        ("pcf", [{"port": 8000}], False, ["http://pcf:8000"]),
        ("pcf:8000", [], False, ["http://pcf:8000"]),
        ("https://pcf:8000/", [], False, ["https://pcf:8000"]),
    ],
)
def test_where_a_pcf_is_called(name, points, tls, roots):
    members = {"pcfFqdn": name, "pcfIpEndPoints": points}
    binding = msgspec.convert({n: value for n, value in members.items() if value}, PcfBinding)
    assert n5.collections(binding, tls=tls) == [root + SESSIONS for root in roots]


def reported(wanted, *names, **members):
    body = {"evNotifs": [{"event": name, "flows": [{"medCompN": 2}]} for name in names], **members}
    found = events.reports(msgspec.convert(body, events.EventsNotification), wanted)
    return [Received(encode(0xC0, messages.RAR, messages.RX, 1, each)) for each in found]


def test_each_event_becomes_the_action_that_was_asked_for():
    def actions(wanted, *names, **members):
        return [each["Specific-Action"] for each in reported(wanted, *names, **members)]

    everything = events.EVENTS
    reports = [{"notifType": kind} for kind in ("GUARANTEED", "NOT_GUARANTEED")]
    plmn = {"mcc": "001", "mnc": "01"}
    names = [*events.events_for(everything), "USAGE_REPORT"]
    assert {*actions(everything, *names, qncReports=reports, plmnId=plmn), 4} == everything.keys()
    assert actions([4], *names) == [4]
    (failed,) = reported([9], "FAILED_RESOURCES_ALLOCATION")
    assert failed["Flows"]["Media-Component-Number"] == 2
    (change,) = reported([16], "PLMN_CHG", plmnId=plmn)
    assert change["3GPP-SGSN-MCC-MNC"] == "00101"
    charging = {
        "anChargIds": [{"accNetChargIdString": "id"}],
        "anChargAddr": {"anChargIpv4Addr": "192.0.2.5"},
    }
    (told,) = reported([1], "CHARGING_CORRELATION", **charging)
    identifier = told["Access-Network-Charging-Identifier"]
    assert identifier["Access-Network-Charging-Identifier-Value"] == "id"
    assert told["Access-Network-Charging-Address"] == (1, "192.0.2.5")
