"""Npcf_PolicyAuthorization (TS 29.514): a PCF's URLs, our requests, and its errors in Rx terms."""

import contextlib
from collections.abc import Sequence

import msgspec

from nf.bsf.lookup import PcfBinding, UeQuery
from nf.diameter import codes
from nf.diameter.message import Avps, DiameterError
from nf.rx import model
from nf.rx.model import Json, Translation
from nf.rx.rules.n5 import media
from nf.rx.rules.n5.events import EVENTS, events_for
from nf.sbi.message import authority_of
from nf.sbi.types import Model, format_features

SCOPE = "npcf-policyauthorization"

_SESSIONS = f"/{SCOPE}/v1/app-sessions"
_IMS_SBI, _PROV_AF_SIGNAL_FLOW, _ES3XX, _PATCH_CORRECTION = 1 << 4, 1 << 6, 1 << 25, 1 << 27
_FEATURES = format_features(_IMS_SBI | _PROV_AF_SIGNAL_FLOW | _ES3XX | _PATCH_CORRECTION)
_MOST_ADDRESSES = 4

_BY_CAUSE = {
    "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED": 4261,
    "APPLICATION_SESSION_CONTEXT_NOT_FOUND": codes.UNKNOWN_SESSION_ID,
    "INVALID_SERVICE_INFORMATION": model.INVALID_SERVICE_INFORMATION,
    "FILTER_RESTRICTIONS": 5062,
    "REQUESTED_SERVICE_NOT_AUTHORIZED": model.REQUESTED_SERVICE_NOT_AUTHORIZED,
    "DUPLICATED_AF_SESSION": 5064,
    "PDU_SESSION_NOT_AVAILABLE": model.IP_CAN_SESSION_NOT_AVAILABLE,
    "UNAUTHORIZED_NON_EMERGENCY_SESSION": 5066,
    "UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY": 5067,
    "TEMPORARY_NETWORK_FAILURE": 5068,
}
_BY_STATUS = {
    303: 5064,
    400: model.INVALID_SERVICE_INFORMATION,
    403: model.REQUESTED_SERVICE_NOT_AUTHORIZED,
    **dict.fromkeys((408, 502, 504), codes.UNABLE_TO_DELIVER),
    **dict.fromkeys((429, 503), codes.TOO_BUSY),
}


class _Problem(Model):
    cause: str = ""
    title: str = ""
    detail: str = ""


def collections(binding: PcfBinding, *, tls: bool) -> list[str]:
    """The URLs at which the binding's PCF may create a session, best first.

    A binding names no scheme, so `tls` chooses it.
    """
    name, scheme = binding.pcf_fqdn.rstrip("/"), "https" if tls else "http"
    is_url = "://" in name  # As free5GC sends it.
    by_name = [name] if is_url else []
    by_address = []
    for point in binding.pcf_ip_end_points:
        port = point.port if isinstance(point.port, int) else 443 if tls else 80
        for address in filter(None, (point.ipv4_address, point.ipv6_address)):
            by_address.append(f"{scheme}://{authority_of(address, port)}")
        if name and not is_url and ":" not in name:
            by_name.append(f"{scheme}://{name}:{port}")
    if name and not by_name:
        by_name.append(f"{scheme}://{name}")
    # A certificate is more likely to have the name, and a URL knows its scheme.
    roots = by_name + by_address if tls or is_url else by_address + by_name
    return [root + _SESSIONS for root in dict.fromkeys(roots)][:_MOST_ADDRESSES]


def actions(request: Avps, before: Sequence[int] = ()) -> list[int]:
    """The AAR's Specific-Actions that N5 can report. An AAR without any keeps the earlier ones."""
    return sorted(set(request.integers(model.SPECIFIC_ACTION) or before) & EVENTS.keys())


def creation(
    request: Avps, query: UeQuery, binding: PcfBinding, session: Translation, callback: str
) -> Json:
    """The AppSessionContext that creates the application session for a first AAR."""
    known = {"dnn": binding.dnn, "supi": binding.supi, "gpsi": binding.gpsi}
    data = {
        **_ue_address(query, binding),
        **{name: value for name, value in known.items() if value},
        **({"sliceInfo": msgspec.to_builtins(binding.snssai)} if binding.snssai else {}),
        **media.for_n5(session.information),
        **media.of_this_request(request),
        **media.of_first_request(request),
        **_subscription(session.actions, callback),
    }
    return {"ascReqData": data | {"notifUri": callback, "suppFeat": _FEATURES}}


def patch(request: Avps, before: Translation, session: Translation, callback: str) -> Json:
    """The AppSessionContextUpdateDataPatch that takes the PCF from `before` to `session`."""
    data = {
        **media.for_n5(session.information, before.removals),
        **media.of_this_request(request),
        **media.of_later_request(request),
    }
    if before.patch_unanswered and (components := data.get("medComponents")):
        data["medComponents"] = {
            n: media.with_explicit_sub_components(each) for n, each in components.items()
        }
    if before.patch_unanswered or session.actions != before.actions:
        data |= _subscription(session.actions, callback) or {"evSubsc": None}
    # Before PatchCorrection the members stood at the top, where free5GC still looks for them.
    # Open5GS looks inside, and does not offer the feature.
    return {"ascReqData": data, **data}


def refusal(status: int, body: bytes, *, creating: bool) -> DiameterError:
    """The Diameter error that stands for a PCF's HTTP error."""
    problem = _Problem()
    with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        problem = msgspec.json.decode(body, type=_Problem)
    result = _BY_STATUS.get(status, codes.UNABLE_TO_COMPLY)
    if status == 404:
        result = model.IP_CAN_SESSION_NOT_AVAILABLE if creating else codes.UNKNOWN_SESSION_ID
    parts = filter(None, (problem.cause, problem.title, problem.detail))
    text = ": ".join((f"the PCF answered {status}", *parts))
    reason = "".join(c if c.isprintable() else " " for c in text[:512])
    return DiameterError(_BY_CAUSE.get(problem.cause, result), reason)


def _ue_address(query: UeQuery, binding: PcfBinding) -> Json:
    """The members that name the UE's address. N5 takes only one address."""
    if (address := query.address_in(binding)) is None:
        raise DiameterError(model.IP_CAN_SESSION_NOT_AVAILABLE, "the UE has no IP address")
    if address.version == 6:
        return {"ueIpv6": str(address)}
    return {"ueIpv4": str(address)} | ({"ipDomain": binding.ip_domain} if binding.ip_domain else {})


def _subscription(wanted: Sequence[int], callback: str) -> Json:
    events = [{"event": name, "notifMethod": "EVENT_DETECTION"} for name in events_for(wanted)]
    return {"evSubsc": {"events": events, "notifUri": callback}} if events else {}
