"""What the AF is told of a PCF's answer: the AVPs of an AAA or an STA, or the result of a refusal.

The PCF has acted by the time we read its answer. So a part that is flawed is ignored.
"""

import contextlib
import re
from decimal import Decimal
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from nf.bsf.lookup import Ue
from nf.diameter import codes
from nf.diameter.message import Avps, DiameterError, avp
from nf.events.model import Failure
from nf.rx.model import Json
from nf.rx.rules import avps
from nf.rx.rules.n5 import access, bodies, events, features, members
from nf.rx.rules.n5.bodies import EventsNotification
from nf.rx.rules.priority import is_emergency
from nf.sbi.message import Response

T = TypeVar("T")

NO_STATE = avp(codes.AUTH_SESSION_STATE, 1)
"""The AVP of an AAA that leaves no session behind."""

_BY_CAUSE = {
    "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED": avps.TEMPORARILY_NOT_AUTHORIZED,
    "APPLICATION_SESSION_CONTEXT_NOT_FOUND": codes.UNKNOWN_SESSION_ID,
    "INVALID_SERVICE_INFORMATION": avps.INVALID_SERVICE_INFORMATION,
    "FILTER_RESTRICTIONS": avps.FILTER_RESTRICTIONS,
    "REQUESTED_SERVICE_NOT_AUTHORIZED": avps.REQUESTED_SERVICE_NOT_AUTHORIZED,
    "DUPLICATED_AF_SESSION": avps.DUPLICATED_AF_SESSION,
    "PDU_SESSION_NOT_AVAILABLE": avps.IP_CAN_SESSION_NOT_AVAILABLE,
    "UNAUTHORIZED_NON_EMERGENCY_SESSION": avps.UNAUTHORIZED_NON_EMERGENCY_SESSION,
    "UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY": avps.UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY,
    "TEMPORARY_NETWORK_FAILURE": avps.TEMPORARY_NETWORK_FAILURE,
}
_BY_STATUS = {
    303: avps.DUPLICATED_AF_SESSION,
    400: avps.INVALID_SERVICE_INFORMATION,
    403: avps.REQUESTED_SERVICE_NOT_AUTHORIZED,
    **dict.fromkeys((408, 502, 504), codes.UNABLE_TO_DELIVER),
    **dict.fromkeys((429, 503), codes.TOO_BUSY),
}
_IN_AAA = ("ACCESS_TYPE_CHANGE", "PLMN_CHG", "CHARGING_CORRELATION")
_ID_TYPES = {"imsi": avps.END_USER_IMSI, "nai": avps.END_USER_NAI, "msisdn": avps.END_USER_E164}
_IMEISV = 0
_HEXADECIMAL = re.compile(r"[0-9A-Fa-f]+")
_BIT_RATE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?) (|K|M|G|T)bps")
_MOST = 0xFFFFFFFF


class RefusedError(DiameterError):
    """The PCF has answered with an error, so it has changed nothing."""

    has_cause = False
    """Whether the PCF has named a cause that Rx knows. A bare status may be about anything."""


class Acceptance(msgspec.Struct, frozen=True):
    """What a PCF says when it accepts a request."""

    features: int | None
    """Its features of N5, or None if it names none."""
    identities: tuple[bodies.Identities, ...]
    notification: EventsNotification


class _Context(msgspec.Struct, rename="camel"):
    """The parts of an AppSessionContext. Each is read by itself, since another may be flawed."""

    asc_req_data: msgspec.Raw = msgspec.Raw()
    asc_resp_data: msgspec.Raw = msgspec.Raw()
    evs_notif: msgspec.Raw = msgspec.Raw()


_context = msgspec.json.Decoder(_Context)
_session_data = msgspec.json.Decoder(bodies.SessionData)
_notification = msgspec.json.Decoder(EventsNotification)
_members = msgspec.json.Decoder(Json)
_NO_DATA, _NO_EVENTS = bodies.SessionData(), EventsNotification(ev_notifs=())


def acceptance(body: bytes) -> Acceptance:
    """Reads the AppSessionContext in a PCF's answer, which may have none."""
    given = _decoded(body, _context) or _Context()
    data = _decoded(given.asc_resp_data, _session_data) or _NO_DATA
    # Open5GS names its features in the request that it sends back.
    named = data.supp_feat or (_decoded(given.asc_req_data, _session_data) or _NO_DATA).supp_feat
    mask = _HEXADECIMAL.fullmatch(named)
    return Acceptance(
        int(mask[0], 16) & features.KNOWN_IN_N5 if mask else None,
        data.ue_ids,
        _decoded(given.evs_notif, _notification) or _NO_EVENTS,
    )


def callback_in(body: bytes) -> str:
    """The `notifUri` of the AppSessionContext in a PCF's answer, if there is one."""
    data = _parsed(body).get("ascReqData")
    return (_read(data.get("notifUri"), str) or "") if isinstance(data, dict) else ""


def for_aaa(request: Avps, accepted: Acceptance, agreed: int, of_pcf: int | None) -> bytes:
    """The AVPs of an AAA for what the PCF has reported with its answer.

    `agreed` are the session's features of Rx, and `of_pcf` the PCF's features of N5.
    """
    found = b""
    if (body := accepted.notification) is not _NO_EVENTS:
        found = access.access_type(body, agreed) + access.network(body) + events.charging(body)
    lacking = body.no_net_loc_supp or _cannot_locate(request, of_pcf)
    return found + (access.NO_LOCATION if lacking else b"")


def for_rar(accepted: Acceptance) -> EventsNotification:
    """The events in a PCF's answer that only a RAR can carry."""
    if not (body := accepted.notification).ev_notifs:
        return body
    told = (*_IN_AAA, "ANI_REPORT") if access.location(body) == access.NO_LOCATION else _IN_AAA
    return replace(body, ev_notifs=tuple(e for e in body.ev_notifs if e.event not in told))


def for_sta(request: Avps, body: bytes, of_pcf: int | None) -> bytes:
    """The AVPs of an STA for what the PCF has reported when it deleted the session."""
    found = body and access.location(acceptance(body).notification)
    return found or (access.NO_LOCATION if _cannot_locate(request, of_pcf) else b"")


def identities(request: Avps, accepted: Acceptance, ue: Ue, agreed: int) -> bytes:
    """The AVPs that identify an emergency caller, if the AAR asks for them (clauses A.5 and E.9).

    What the PCF does not say is taken from the UE's binding.
    """
    asked = members.of_first_request(request) if avps.AF_REQUESTED_DATA in request.places else {}
    if not ("afReqData" in asked and is_emergency(asked.get("servUrn", ""))):
        return b""
    known = (*accepted.identities, bodies.Identities(supi=ue.supi, gpsi=ue.gpsi))
    supi, gpsi, pei = (
        next(filter(None, (getattr(each, member) for each in known)), "")
        for member in ("supi", "gpsi", "pei")
    )
    return _subscription_id(supi) + _subscription_id(gpsi) + _equipment(pei, agreed)


def refusal(reply: Response, *, creating: bool) -> RefusedError:
    """The Diameter error that stands for a PCF's HTTP error."""
    problem = _parsed(reply.body)
    cause, title, detail = (_read(problem.get(n), str) or "" for n in ("cause", "title", "detail"))
    result = _BY_STATUS.get(reply.status, codes.UNABLE_TO_COMPLY)
    if reply.status == 404:
        result = avps.IP_CAN_SESSION_NOT_AVAILABLE if creating else codes.UNKNOWN_SESSION_ID
    result = _BY_CAUSE.get(cause, result)
    text = ": ".join(filter(None, (f"the PCF answered {reply.status}", cause, title, detail)))
    reason = "".join(c if c.isprintable() else " " for c in text[:512])
    advice = _acceptable(_read(problem.get("acceptableServInfo"), bodies.AcceptableService))
    pause = (reply.header(b"retry-after") or b"").strip()
    if result == avps.TEMPORARILY_NOT_AUTHORIZED and pause.isdigit() and len(pause) < 10:
        advice += avp(avps.RETRY_INTERVAL, int(pause), mandatory=False)
    error = RefusedError(result, reason, avps=advice, failure=Failure.PEER_REFUSED)
    error.onward_result = reply.status
    error.has_cause = cause in _BY_CAUSE
    return error


def _cannot_locate(request: Avps, of_pcf: int | None) -> bool:
    """Whether the request asks for a location, and the PCF has said that it reports none."""
    lacks_feature = of_pcf is not None and not of_pcf & features.N5_NETLOC
    return lacks_feature and bool(events.required_access_info(request))


def _subscription_id(identity: str) -> bytes:
    kind, _, value = identity.partition("-")
    if kind not in _ID_TYPES:
        return b""
    members = avp(avps.SUBSCRIPTION_ID_TYPE, _ID_TYPES[kind])
    return avp(avps.SUBSCRIPTION_ID, members + avp(avps.SUBSCRIPTION_ID_DATA, value.encode()))


def _equipment(pei: str, agreed: int) -> bytes:
    kind, _, digits = pei.partition("-")
    if kind == "imeisv":
        members = avp(avps.USER_EQUIPMENT_INFO_TYPE, _IMEISV, mandatory=False)
        members += avp(avps.USER_EQUIPMENT_INFO_VALUE, digits.encode(), mandatory=False)
        return avp(avps.USER_EQUIPMENT_INFO, members, mandatory=False)
    if kind == "imei" and agreed & features.EQUIPMENT_EXTENSION:
        member = avp(avps.USER_EQUIPMENT_INFO_IMEI, digits.encode(), mandatory=False)
        return avp(avps.USER_EQUIPMENT_INFO_EXTENSION, member, mandatory=False)
    return b""


def _acceptable(service: bodies.AcceptableService | None) -> bytes:
    """The Acceptable-Service-Info of a refusal: the bit rates that the PCF would have granted."""
    if not service:
        return b""
    found = b""
    for each in service.acc_bw_med_comps.values():
        number = avp(avps.MEDIA_COMPONENT_NUMBER, each.med_comp_n)
        found += avp(avps.MEDIA_COMPONENT_DESCRIPTION, number + _maxima(each))
    found += _maxima(service)
    return avp(avps.ACCEPTABLE_SERVICE_INFO, found) if found else b""


def _maxima(given: bodies.Bandwidth) -> bytes:
    found = b""
    for text, number, extended in (
        (given.mar_bw_ul, avps.MAX_REQUESTED_BANDWIDTH_UL, avps.EXTENDED_MAX_REQUESTED_BW_UL),
        (given.mar_bw_dl, avps.MAX_REQUESTED_BANDWIDTH_DL, avps.EXTENDED_MAX_REQUESTED_BW_DL),
    ):
        if match := _BIT_RATE.fullmatch(text):
            rate = int(Decimal(match[1]) * 1000 ** ("", "K", "M", "G", "T").index(match[2]))
            found += avp(number, min(rate, _MOST))
            if rate > _MOST:
                found += avp(extended, min(rate // 1000, _MOST), mandatory=False)
    return found


def _parsed(body: bytes) -> Json:
    return _decoded(body, _members) or {}


def _decoded(text: bytes | msgspec.Raw, decoder: "msgspec.json.Decoder[T]") -> T | None:
    try:
        return decoder.decode(text) if text else None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


def _read(value: object, kind: type[T]) -> T | None:
    with contextlib.suppress(msgspec.ValidationError, RecursionError):
        return msgspec.convert(value, kind)
    return None
