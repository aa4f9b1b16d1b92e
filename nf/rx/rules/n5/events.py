"""The events that Rx and N5 have in common, and the RAR or ASR that reports each."""

import functools
from collections.abc import Collection, Iterable, Iterator, Sequence

from nf.diameter import codes
from nf.diameter.message import Avps, avp
from nf.rx.model import Json
from nf.rx.rules import avps
from nf.rx.rules.n5 import access
from nf.rx.rules.n5.bodies import EventsNotification, Flows, Report, TerminationInfo
from nf.rx.rules.n5.members import NUMBER_LIMIT, present

# The values of Specific-Action.
CHARGING, LOSS, RECOVERY, RELEASE = 1, 2, 3, 4
ACCESS_CHANGE, OUT_OF_CREDIT, ALLOCATED, NOT_ALLOCATED = 6, 7, 8, 9
LOCATION, NO_LOCATION = 12, 14
PLMN_CHANGE, EPS_FALLBACK, CREDIT_REALLOCATED, QOS_UPDATED, QOS_NOT_UPDATED = range(16, 21)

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
    EPS_FALLBACK: "EPS_FALLBACK",
    CREDIT_REALLOCATED: "REALLOCATION_OF_CREDIT",
    QOS_UPDATED: "SUCCESSFUL_QOS_UPDATE",
    QOS_NOT_UPDATED: "FAILED_QOS_UPDATE",
}
"""The N5 event for each Specific-Action that lasts as long as its session."""

_ACCESS_INFO = {0: "USER_LOCATION", 1: "UE_TIME_ZONE"}
_ABORT_CAUSES = {
    "INSUFFICIENT_SERVER_RESOURCES": 1,
    "INSUFFICIENT_QOS_FLOW_RESOURCES": 2,
    "PS_TO_CS_HO": 3,
    "SPONSORED_DATA_CONNECTIVITY_DISALLOWED": 4,
}
_FINAL_UNIT_ACTIONS = {"TERMINATE": 0, "REDIRECT": 1, "RESTRICT_ACCESS": 2}
_RESOURCE_STATUS = {"ACTIVE": 0, "INACTIVE": 1}
_BEARER_RELEASED = 0


def actions(request: Avps, before: Sequence[int] = ()) -> list[int]:
    """The session's lasting Specific-Actions after this AAR. None ever ends (clause 5.3.13)."""
    return sorted({*before, *_asked_in(request.encoded(avps.SPECIFIC_ACTION))} & EVENTS.keys())


def required_access_info(request: Avps) -> list[str]:
    """What an AAR or an STR asks to be told once: the UE's location, its time zone, or both."""
    if not (asked := request.integers(avps.REQUIRED_ACCESS_INFO)):
        return []
    return [name for value, name in _ACCESS_INFO.items() if value in asked]


def subscription(wanted: Collection[int], access_info: Sequence[str], callback: str = "") -> Json:
    """The EventsSubscReqData for these actions and this access information. It may be empty."""
    events = _events_for(*wanted)
    if access_info:
        events = [*events, {"event": "ANI_REPORT", "notifMethod": "ONE_TIME"}]
    return present(events=events, notifUri=callback, reqAnis=access_info) if events else {}


def abort_cause(info: TerminationInfo) -> int:
    """The Abort-Cause that tells the AF why the PCF has ended its session."""
    return _ABORT_CAUSES.get(info.term_cause, _BEARER_RELEASED)


def reports(notification: EventsNotification, wanted: Collection[int], agreed: int) -> list[bytes]:
    """The AVPs of a RAR for each event that the AF has asked to hear of.

    `agreed` are the session's features of Rx. A location is always passed on: the PCF sends it only
    when asked, and may do so before we have stored that we asked.
    """
    kind = avp(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)
    found = [
        kind + avp(avps.SPECIFIC_ACTION, action) + details
        for event in notification.ev_notifs
        for action, details in _actions(notification, event, wanted, agreed)
        if action in wanted or action in (LOCATION, NO_LOCATION)
    ]
    return list(dict.fromkeys(found))


def failure_of(numbers: Iterable[int]) -> EventsNotification:
    """The notification that these media components have not got their resources."""
    flows = tuple(Flows(med_comp_n=number) for number in numbers)
    return EventsNotification(ev_notifs=(Report(event=EVENTS[NOT_ALLOCATED], flows=flows),))


def charging(body: EventsNotification) -> bytes:
    """The AVPs with which the access network identifies the session's charging."""
    found = b""
    for report in body.an_charg_ids:
        value = report.acc_net_charg_id_string.encode() or report.acc_net_cha_id_value
        if value is not None:
            members = avp(avps.CHARGING_IDENTIFIER_VALUE, value) + _flows(report)
            found += avp(avps.CHARGING_IDENTIFIER, members)
    if given := body.an_charg_addr:
        text = given.an_charg_ipv4_addr or given.an_charg_ipv6_addr
        found += access.address(avps.CHARGING_ADDRESS, text)
    return found


@functools.lru_cache(maxsize=32)
def _asked_in(encoded: bytes) -> frozenset[int]:
    """The values of these Specific-Action AVPs, which an AF repeats in call after call."""
    return frozenset(Avps(encoded).integers(avps.SPECIFIC_ACTION))


@functools.lru_cache(maxsize=256)
def _events_for(*wanted: int) -> list[Json]:
    names = sorted({EVENTS[action] for action in wanted})
    return [{"event": name, "notifMethod": "EVENT_DETECTION"} for name in names]


def _actions(
    body: EventsNotification, event: Report, wanted: Collection[int], agreed: int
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
            flows = _flows(*body.failed_resourc_alloc_reports) or _flows(event)
            yield action, flows + access.location(body)
        case "SUCCESSFUL_RESOURCES_ALLOCATION":
            yield ALLOCATED, _flows(*body.succ_resourc_alloc_reports) or _flows(event)
        case "OUT_OF_CREDIT":
            yield OUT_OF_CREDIT, _flows(*body.out_of_cred_reports) or _flows(event)
        case "ACCESS_TYPE_CHANGE":
            yield ACCESS_CHANGE, access.access_type(body, agreed)
        case "PLMN_CHG" if network := access.network(body):
            yield PLMN_CHANGE, network
        case "CHARGING_CORRELATION":
            yield CHARGING, charging(body)
        case "ANI_REPORT":
            details = access.location(body)
            yield NO_LOCATION if details == access.NO_LOCATION else LOCATION, details
        case "REALLOCATION_OF_CREDIT":
            yield CREDIT_REALLOCATED, _flows(event)
        case "EPS_FALLBACK":
            yield EPS_FALLBACK, b""
        case "SUCCESSFUL_QOS_UPDATE":
            yield QOS_UPDATED, b""
        case "FAILED_QOS_UPDATE":
            yield QOS_NOT_UPDATED, b""


def _flows(*reports: Report) -> bytes:
    """The Flows AVPs of these reports.

    A sub-component that was split for N5 (see `pcscf_quirks.in_pairs`) has its original number.
    """
    groups: dict[bytes, None] = {}
    for report in reports:
        for flows in report.flows:
            members = [avp(avps.MEDIA_COMPONENT_NUMBER, flows.med_comp_n)]
            numbers = sorted({n % NUMBER_LIMIT for n in flows.f_nums})
            members += [avp(avps.FLOW_NUMBER, n) for n in numbers]
            versions = [n.to_bytes(8) for n in flows.cont_vers if n < 1 << 64]
            members += [avp(avps.CONTENT_VERSION, each, mandatory=False) for each in versions]
            if (action := _FINAL_UNIT_ACTIONS.get(report.fin_unit_act)) is not None:
                members.append(avp(avps.FINAL_UNIT_ACTION, action))
            if (status := _RESOURCE_STATUS.get(report.mc_resourc_status)) is not None:
                members.append(avp(avps.MEDIA_COMPONENT_STATUS, status, mandatory=False))
            groups[avp(avps.FLOWS, b"".join(members))] = None
    return b"".join(groups)
