"""The events that Rx and N5 have in common, and the RAR or ASR that reports each."""

import contextlib
from collections.abc import Collection, Iterator
from ipaddress import ip_address
from typing import Annotated

from msgspec import Meta

from nf.diameter import codes
from nf.diameter.message import address_value, avp
from nf.rx import model
from nf.rx.rules.n5.media import SPLIT
from nf.sbi.types import Model, PlmnId, Text

CHARGING, LOSS, RECOVERY, RELEASE = 1, 2, 3, 4
ACCESS_CHANGE, OUT_OF_CREDIT, ALLOCATED, NOT_ALLOCATED, PLMN_CHANGE = 6, 7, 8, 9, 16

EVENTS = {
    CHARGING: "CHARGING_CORRELATION",
    LOSS: "QOS_NOTIF",
    RECOVERY: "QOS_NOTIF",
    RELEASE: "FAILED_RESOURCES_ALLOCATION",
    ACCESS_CHANGE: "ACCESS_TYPE_CHANGE",
    OUT_OF_CREDIT: "OUT_OF_CREDIT",
    ALLOCATED: "SUCCESSFUL_RESOURCES_ALLOCATION",
    NOT_ALLOCATED: "FAILED_RESOURCES_ALLOCATION",
    PLMN_CHANGE: "PLMN_CHG",
}
"""The N5 event for each Specific-Action of Rx."""

_ABORT_CAUSES = {
    "INSUFFICIENT_SERVER_RESOURCES": 1,
    "INSUFFICIENT_QOS_FLOW_RESOURCES": 2,
    "PS_TO_CS_HO": 3,
    "SPONSORED_DATA_CONNECTIVITY_DISALLOWED": 4,
}
_BEARER_RELEASED = _AUTHORIZE_ONLY = 0
_IP_CAN_TYPES = {"3GPP_ACCESS": 8, "NON_3GPP_ACCESS": 9}
_RAT_TYPES = {"WLAN": 0, "VIRTUAL": 1, "EUTRA": 1004, "NBIOT": 1005, "NR": 1006}

_Number = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]
_FEW = Meta(max_length=32)


class _Flows(Model):
    med_comp_n: _Number
    f_nums: Annotated[tuple[_Number, ...], _FEW] = ()


class _Report(Model):
    """Any of N5's reports that name flows."""

    flows: Annotated[tuple[_Flows, ...], _FEW] = ()
    event: Text = ""
    notif_type: Text = ""
    acc_net_cha_id_value: _Number | None = None
    acc_net_charg_id_string: Text = ""


_Reports = Annotated[tuple[_Report, ...], _FEW]


class _ChargingAddress(Model):
    an_charg_ipv4_addr: Text = ""
    an_charg_ipv6_addr: Text = ""


class EventsNotification(Model):
    ev_notifs: _Reports
    qnc_reports: _Reports = ()
    failed_resourc_alloc_reports: _Reports = ()
    succ_resourc_alloc_reports: _Reports = ()
    out_of_cred_reports: _Reports = ()
    an_charg_ids: _Reports = ()
    an_charg_addr: _ChargingAddress | None = None
    access_type: Text = ""
    rat_type: Text = ""
    plmn_id: PlmnId | None = None


class TerminationInfo(Model):
    term_cause: Text = ""


def events_for(actions: Collection[int]) -> list[str]:
    return sorted({EVENTS[action] for action in actions})


def abort(info: TerminationInfo) -> bytes:
    """The AVPs of the ASR that tells the AF why the PCF has ended its session."""
    return avp(model.ABORT_CAUSE, _ABORT_CAUSES.get(info.term_cause, _BEARER_RELEASED))


def reports(notification: EventsNotification, wanted: Collection[int]) -> list[bytes]:
    """The AVPs of a RAR for each event that the AF has asked to hear of."""
    kind = avp(codes.RE_AUTH_REQUEST_TYPE, _AUTHORIZE_ONLY)
    found = [
        kind + avp(model.SPECIFIC_ACTION, action) + details
        for event in notification.ev_notifs
        for action, details in _actions(notification, event, wanted)
        if action in wanted
    ]
    return list(dict.fromkeys(found))


def _actions(
    body: EventsNotification, event: _Report, wanted: Collection[int]
) -> Iterator[tuple[int, bytes]]:
    """The Specific-Actions that one N5 event stands for, each with the AVPs of its details."""
    match event.event:
        case "QOS_NOTIF":
            for action, kind in ((LOSS, "NOT_GUARANTEED"), (RECOVERY, "GUARANTEED")):
                if own := [report for report in body.qnc_reports if report.notif_type == kind]:
                    yield action, _flows(*own) or _flows(event)
        case "FAILED_RESOURCES_ALLOCATION":
            # N5 does not say whether the resources were there before.
            action = NOT_ALLOCATED if NOT_ALLOCATED in wanted else RELEASE
            yield action, _flows(*body.failed_resourc_alloc_reports) or _flows(event)
        case "SUCCESSFUL_RESOURCES_ALLOCATION":
            yield ALLOCATED, _flows(*body.succ_resourc_alloc_reports) or _flows(event)
        case "OUT_OF_CREDIT":
            yield OUT_OF_CREDIT, _flows(*body.out_of_cred_reports) or _flows(event)
        case "ACCESS_TYPE_CHANGE":
            yield ACCESS_CHANGE, _access(body)
        case "PLMN_CHG" if plmn := body.plmn_id:
            yield PLMN_CHANGE, avp(model.SGSN_MCC_MNC, (plmn.mcc + plmn.mnc).encode())
        case "CHARGING_CORRELATION":
            yield CHARGING, _charging(body)


def _flows(*reports: _Report) -> bytes:
    """The Flows AVPs of these reports.

    A sub-component that was split for N5 (see `media.SPLIT`) is reported by its original number.
    """
    groups: dict[bytes, None] = {}
    for flows in (flows for report in reports for flows in report.flows):
        members = [avp(model.FLOW_NUMBER, n) for n in sorted({n % SPLIT for n in flows.f_nums})]
        component = avp(model.MEDIA_COMPONENT_NUMBER, flows.med_comp_n)
        groups[avp(model.FLOWS, b"".join((component, *members)))] = None
    return b"".join(groups)


def _access(body: EventsNotification) -> bytes:
    avps = b""
    if kind := _IP_CAN_TYPES.get(body.access_type):
        avps += avp(model.IP_CAN_TYPE, kind)
    if body.rat_type in _RAT_TYPES:
        avps += avp(model.RAT_TYPE, _RAT_TYPES[body.rat_type], mandatory=False)
    return avps


def _charging(body: EventsNotification) -> bytes:
    avps = b""
    for report in body.an_charg_ids:
        value = report.acc_net_charg_id_string.encode() or report.acc_net_cha_id_value
        if value is not None:
            members = avp(model.CHARGING_IDENTIFIER_VALUE, value) + _flows(report)
            avps += avp(model.CHARGING_IDENTIFIER, members)
    if given := body.an_charg_addr:
        with contextlib.suppress(ValueError):
            address = ip_address(given.an_charg_ipv4_addr or given.an_charg_ipv6_addr)
            avps += avp(model.CHARGING_ADDRESS, address_value(address), mandatory=False)
    return avps
