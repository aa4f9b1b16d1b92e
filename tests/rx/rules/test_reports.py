"""What a PCF reports, as AVPs."""

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadtest.rx import messages
from loadtest.rx.messages import Received, aar
from nf.diameter.message import Message, encode
from nf.rx.rules.avps import GROUPED
from nf.rx.rules.n5 import bodies, events, features
from tests.support.calls import agreed, supported

PLMN, LONG_PLMN = {"mcc": "001", "mnc": "01"}, {"mcc": "310", "mnc": "410"}
TAI, ECGI = {"plmnId": LONG_PLMN, "tac": "1234"}, {"plmnId": PLMN, "eutraCellId": "abcdef0"}
NCGI = {"plmnId": PLMN, "nrCellId": "123456789"}


def reported(wanted, *names, common=0, **members):
    body = {"evNotifs": [{"event": name, "flows": [{"medCompN": 2}]} for name in names], **members}
    found = events.reports(msgspec.convert(body, bodies.EventsNotification), wanted, common)
    return [Received(encode(0xC0, messages.RAR, messages.RX, 1, each)) for each in found]


def test_each_event_becomes_the_action_that_was_asked_for():
    def actions(wanted, *names, **members):
        return [each["Specific-Action"] for each in reported(wanted, *names, **members)]

    everything = events.EVENTS
    reports = [{"notifType": kind} for kind in ("GUARANTEED", "NOT_GUARANTEED")]
    plmn = {"mcc": "001", "mnc": "01"}
    names = [*everything.values(), "USAGE_REPORT"]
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


@pytest.mark.parametrize(
    ("access", "rat", "common", "expected"),
    [
        ("3GPP_ACCESS", "EUTRA", 0, (8, 1004, None)),
        ("3GPP_ACCESS", "LTE-M", 0, (8, 1007, None)),
        ("3GPP_ACCESS", "WB_E_UTRAN_GEO", 0, (8, 1013, None)),
        ("3GPP_ACCESS", "NB_IOT_OTHERSAT", 0, (8, 1024, None)),
        ("3GPP_ACCESS", "LTE_M_LEO", 0, (8, 1031, None)),
        ("3GPP_ACCESS", "NR_EREDCAP", 0, (8, 1040, None)),
        ("3GPP_ACCESS", "OF_THE_FUTURE", 0, (8, None, None)),
        ("NON_3GPP_ACCESS", "WLAN", 0, (9, 0, 1)),
        ("NON_3GPP_ACCESS", "TRUSTED_WLAN", 0, (9, 0, 0)),
        ("NON_3GPP_ACCESS", "TRUSTED_N3GA", 0, (9, 0, 0)),
        ("NON_3GPP_ACCESS", "TRUSTED_N3GA", features.TRUSTED_N3GA, (9, 2, 0)),
        ("NON_3GPP_ACCESS", "WIRELINE_BBF", 0, (9, 5, None)),
    ],
)
def test_the_access_types_of_annex_e(access, rat, common, expected):
    (told,) = reported([6], "ACCESS_TYPE_CHANGE", common=common, accessType=access, ratType=rat)
    assert (told["IP-CAN-Type"], told["RAT-Type"], told["AN-Trusted"]) == expected


def test_a_second_access_a_gateway_and_a_private_network():
    gone = {"accessType": "NON_3GPP_ACCESS", "ratType": "WLAN"}
    change, plmn = reported(
        [6, 16],
        *("ACCESS_TYPE_CHANGE", "PLMN_CHG"),
        relAccessInfo=gone,
        anGwAddr={"anGwIpv4Addr": "192.0.2.5", "anGwIpv6Addr": "2001:db8::5"},
        plmnId=PLMN | {"nid": "000007ed9d5"},
    )
    second = change["MA-Information"]
    assert (second["IP-CAN-Type"], second["RAT-Type"], second["MA-Information-Action"]) == (9, 0, 1)
    assert change.all("AN-GW-Address") == [(1, "192.0.2.5"), (2, "2001:db8::5")]
    assert plmn["NID"] == "000007ed9d5"


def payload(name, **members):
    (told,) = reported([], "ANI_REPORT", **members)
    code = messages.avp(name, b"").code
    return next((each.payload.hex() for each in told.members if each.code == code), None)


@pytest.mark.parametrize(
    ("kind", "place", "expected"),
    [
        ("eutra", {"tai": TAI, "ecgi": ECGI}, "82 130014 1234 00f110 0abcdef0"),
        ("eutra", {"tai": TAI, "ecgi": ECGI, "ignoreEcgi": True}, "80 130014 1234"),
        ("eutra", {"tai": TAI, "ecgi": ECGI, "ignoreTai": True}, "81 00f110 0abcdef0"),
        ("eutra", {"tai": TAI | {"tac": "123456"}, "ecgi": ECGI}, "81 00f110 0abcdef0"),
        ("nr", {"tai": TAI, "ncgi": NCGI}, "89 130014 001234 00f110 0123456789"),
        ("nr", {"tai": TAI, "ncgi": NCGI, "ignoreNcgi": True}, "88 130014 001234"),
        ("nr", {"tai": TAI | {"tac": "none"}, "ncgi": NCGI}, None),
    ],
)
def test_a_cell(kind, place, expected):
    found = payload("3GPP-User-Location-Info", ueLoc={f"{kind}Location": place})
    assert found == (expected and expected.replace(" ", ""))


@pytest.mark.parametrize(
    ("zone", "expected"),
    [("+00:00", "0000"), ("+05:45", "3200"), ("-08:00+1", "2b01"), ("+14:00", "6500"), ("Z", None)],
)
def test_a_time_zone(zone, expected):
    assert payload("3GPP-MS-TimeZone", ueTimeZone=zone) == expected


def test_a_location_outside_the_mobile_network():
    point = {"ssId": "ab", "bssId": "00-00-5e-00-53-01", "civicAddress": "REU="}
    wlan = {"twapId": point, "ueIpv4Addr": "192.0.2.7", "portNumber": 4500, "protocol": "TCP"}
    members = {"ueLoc": {"n3gaLocation": wlan}, "ueLocTime": "1970-01-01T00:00:01Z"}
    assert payload("3GPP-TWAN-Identifier", **members) == "0302616200005e005301024445"
    assert payload("User-Location-Info-Time", **members) == "83aa7e81"
    (told,) = reported([], "ANI_REPORT", **members)
    assert told["UE-Local-IP-Address"] == (1, "192.0.2.7")
    assert (told["TCP-Source-Port"], told["UDP-Source-Port"]) == (4500, None)
    line = {"hfcNodeId": {"hfcNId": "n1"}, "gli": "REU=", "w5gbanLineType": "PON"}
    (told,) = reported([], "ANI_REPORT", ueLoc={"n3gaLocation": line})
    wire = told["Wireline-User-Location-Info"]
    assert (wire["HFC-Node-Identifier"], wire["GLI-Identifier"], wire["Line-Type"]) == (
        "n1",
        "REU=",
        1,
    )


def test_a_report_of_flows_has_their_details():
    flows = [{"medCompN": 1, "fNums": [2, 1002], "contVers": [1 << 40]}]
    failed, broke = reported(
        [7, 9],
        *("FAILED_RESOURCES_ALLOCATION", "OUT_OF_CREDIT"),
        failedResourcAllocReports=[{"flows": flows, "mcResourcStatus": "ACTIVE"}],
        outOfCredReports=[{"flows": flows, "finUnitAct": "RESTRICT_ACCESS"}],
    )
    assert (failed["Flows"]["Flow-Number"], failed["Flows"]["Content-Version"]) == (2, 1 << 40)
    assert (failed["Flows"]["Media-Component-Status"], broke["Flows"]["Final-Unit-Action"]) == (
        0,
        2,
    )


ODD = st.sampled_from(
    ["", "0", "01", "001", "-1", "f" * 300, "é", "+99:99", "9999-12-31T23:59:60Z"]
)


@settings(max_examples=100)
@given(st.lists(ODD, min_size=9, max_size=9))
def test_no_text_in_a_report_keeps_it_from_being_sent(texts):
    mcc, mnc, tac, cell, ssid, bssid, civic, moment, cause = texts
    plmn = {"mcc": mcc, "mnc": mnc, "nid": cell}
    radio = {"tai": {"plmnId": plmn, "tac": tac}, "ncgi": {"plmnId": plmn, "nrCellId": cell}}
    wlan = {"tnapId": {"ssId": ssid, "bssId": bssid, "civicAddress": civic}, "ueIpv6Addr": tac}
    (told,) = reported(
        [],
        "ANI_REPORT",
        ueLoc={"nrLocation": radio, "n3gaLocation": wlan},
        plmnId=plmn,
        ueLocTime=moment,
        ueTimeZone=moment,
        ranNasRelCauses=[{"epsCause": cause}],
    )
    assert (told["Specific-Action"], Message(told.data, GROUPED).flaw) == (12, None)


BITS = st.sets(st.integers(0, 31))


@settings(max_examples=100)
@given(BITS, BITS, st.integers(0, 1 << 60))
def test_a_feature_is_agreed_only_with_all_that_it_needs(first, second, of_pcf):
    request = Message(aar("s", "", supported(1, *first), supported(2, *second), supported(3, 1)))
    of_af = features.of_request(request)
    common = features.agreed(of_af, of_pcf & features.offer(of_af))
    told = agreed(
        Received(encode(0, messages.AAR, messages.RX, 1, features.answer(request, common)))
    )
    one, two = set(told.pop(1)), set(told.pop(2))
    assert (one <= first - {3, 7, 10, 14}, two <= second - {4, 6}, told) == (True, True, {})
    assert (5 in one) == (5 in first and bool(of_pcf >> 5 & 1))
    assert 5 in one or not (one & {8, 16} or two & {12, 13})
    assert 21 not in one or {17, 18} <= one
