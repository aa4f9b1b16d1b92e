"""Translating an AAR's service information (TS 29.214 clause 5.3) to N5 (TS 29.514 clause 5.6).

This includes finding a call on hold in the SDP, since some AFs show it nowhere else.
"""

import re
from collections.abc import Mapping, Sequence

from nf.diameter.message import Avps, DiameterError, name_of
from nf.rx import model
from nf.rx.model import Json
from nf.sbi.body import merge_patch

MAX_COMPONENTS = MAX_SUB_COMPONENTS = MAX_FLOWS = 16
SPLIT = 1000
"""N5 has two flows in a sub-component. Further pairs get its number plus multiples of this."""

_MAX_TEXT = 4096
_RTCP_SHARE = 20  # RFC 3550 gives RTCP a twentieth of the bandwidth.
_MEDIA_TYPES = ("AUDIO", "VIDEO", "DATA", "APPLICATION", "CONTROL", "TEXT", "MESSAGE")
_FLOW_STATUS = ("ENABLED-UPLINK", "ENABLED-DOWNLINK", "ENABLED", "DISABLED", "REMOVED")
_FLOW_USAGE = ("NO_INFO", "RTCP", "AF_SIGNALLING")
_PROTOCOLS = ("NO_INFORMATION", "SIP")
_MAXIMA = {"marBwUl": model.MAX_REQUESTED_BANDWIDTH_UL, "marBwDl": model.MAX_REQUESTED_BANDWIDTH_DL}
_BANDWIDTHS = _MAXIMA | {
    "mirBwUl": model.MIN_REQUESTED_BANDWIDTH_UL,
    "mirBwDl": model.MIN_REQUESTED_BANDWIDTH_DL,
    "rrBw": model.RR_BANDWIDTH,
    "rsBw": model.RS_BANDWIDTH,
}

_PORT = re.compile(r"^m=\S+ ([0-9]+)", re.MULTILINE)
_DIRECTION = re.compile(r"^a=(sendonly|recvonly|inactive)\s*$", re.MULTILINE)
_UPLINK_PORT = re.compile(r"^permit in \S+ from \S+ ([0-9]+)")


def updated(known: Json, request: Avps) -> Json:
    """The session's information after this AAR. What an AAR leaves out stays as it was."""
    components = dict(known.get("medComponents", {}))
    for given in map(_component, request.groups(model.MEDIA_COMPONENT_DESCRIPTION)):
        number = str(given["medCompN"])
        components[number] = _merged(components.get(number, {}), given)
    _limit(components := _without_removed(components), MAX_COMPONENTS, "media components")
    application = _label(request, model.AF_APPLICATION_IDENTIFIER) or known.get("afAppId")
    return _present(afAppId=application, medComponents=components)


def of_this_request(request: Avps) -> Json:
    """The N5 members that hold for this AAR alone, and are not carried over to the next."""
    status = _choice(request, model.SERVICE_INFO_STATUS, ("FINAL", "PRELIMINARY"))
    return {"servInfStatus": status or "FINAL"}


def of_first_request(request: Avps) -> Json:
    return _present(
        afChargId=_label(request, model.AF_CHARGING_IDENTIFIER),
        servUrn=_label(request, model.SERVICE_URN),
    )


def of_later_request(request: Avps) -> Json:
    forking = ("SINGLE_DIALOGUE", "SEVERAL_DIALOGUES")
    return _present(sipForkInd=_choice(request, model.SIP_FORKING_INDICATION, forking))


def for_n5(information: Json, removals: Json | None = None) -> Json:
    """The session's service information as it is sent to the PCF.

    Each media component is sent whole, because Open5GS treats a component in a patch as complete.
    For a patch, pass `removals`: the result of `removals_for` on all that the PCF may have. The
    current components are written over those, so the patch removes only what the session no longer
    has.
    """
    components = dict(removals or {})
    for number, component in information.get("medComponents", {}).items():
        subs = dict(components.get(number, {}).get("medSubComps", {}))
        for sub in component.get("medSubComps", {}).values():
            subs |= _in_pairs(sub)
        components[number] = _present(**component | {"medSubComps": subs})
        if removals is not None:
            # A removed component may have had this number, and its status would otherwise stay.
            components[number] = {"fStatus": "ENABLED"} | components[number] | _minima(component)
    return information | _present(medComponents=components)


def with_explicit_sub_components(component: Json) -> Json:
    """The component, with a status and maximum bit rates stated in every sub-component.

    A missing status becomes the component's, and a missing maximum becomes null. This overwrites
    whatever an earlier patch, which got no answer, may have set at the PCF.
    """
    usual = dict.fromkeys(_MAXIMA) | {"fStatus": component["fStatus"]}
    subs = {n: sub and usual | sub for n, sub in component.get("medSubComps", {}).items()}
    return component | _present(medSubComps=subs)


def removals_for(data: Json) -> Json:
    """The patch entry that would remove each media component of this N5 request, by its number.

    An entry has the status REMOVED, because the OpenAPI does not let a component be null. It
    repeats the type, which Open5GS requires, and the maximum bit rates, which Open5GS would
    otherwise fill in.
    """
    return {
        number: _present(
            medCompN=each["medCompN"],
            **{name: each.get(name) for name in ("medType", *_MAXIMA)},
            fStatus="REMOVED",
            medSubComps=dict.fromkeys(each.get("medSubComps", ())),
        )
        for number, each in data.get("medComponents", {}).items()
    }


def _merged(known: Json, given: Json) -> Json:
    # A component's new value also replaces what its flows were told before.
    renewed = {name: given[name] for name in ("fStatus", *_MAXIMA) if name in given}
    subs = {
        number: sub | {name: value for name, value in renewed.items() if name in sub}
        for number, sub in known.get("medSubComps", {}).items()
    }
    subs = _without_removed(merge_patch(subs, given.get("medSubComps", {})))
    _limit(subs, MAX_SUB_COMPONENTS, "sub-components")
    return _present(**known | given | {"medSubComps": subs})


def _without_removed(by_number: Json) -> Json:
    return {number: each for number, each in by_number.items() if each.get("fStatus") != "REMOVED"}


def _minima(component: Json) -> Json:
    """The guaranteed bit rates (`mirBwUl` and `mirBwDl`) to send in a patch of this component.

    A direction that is on hold gets a twentieth of its maximum, for RTCP. Otherwise the rate is the
    AF's, or else null, which removes the rate that an earlier hold has set.
    """
    subs = component.get("medSubComps", {}).values()
    flows = [flow for sub in subs for flow in sub.get("fDescs", ())]
    minima = {name: component.get(name) for name in ("mirBwUl", "mirBwDl")}
    if component.get("fStatus", "ENABLED") == "ENABLED":
        for direction in _silent_directions(component.get("codecs", []), flows):
            if most := component.get(f"marBw{direction}"):
                minima[f"mirBw{direction}"] = f"{int(most.split()[0]) // _RTCP_SHARE} bps"
    return minima


def _silent_directions(codecs: Sequence[str], flows: Sequence[str]) -> list[str]:
    """The directions that a call on hold has silenced: `Ul`, `Dl`, both or neither.

    Kamailio shows a hold only in the SDP offer and answer, which `codecs` holds. `_minima` lowers a
    silent direction's guaranteed bit rate to what RTCP needs. Its flows and its maximum stay, so a
    call is not muted if the AF fails to report its resumption. Open5GS would also ignore a closed
    gate, and would not restore a flow that had been removed.
    """
    ports = {_search(_UPLINK_PORT, flow) for flow in flows} - {""}
    own = [sdp for sdp in codecs if _search(_PORT, sdp) in ports]
    # Kamailio calls the callee's offer "uplink" too, so that word decides only between equal ports.
    if len(own) > 1:
        own = [sdp for sdp in own if sdp.startswith("uplink")]
    if len(own) != 1 or len(codecs) != 2:
        return []
    ue, far = (_search(_DIRECTION, sdp) for sdp in sorted(codecs, key=own[0].__ne__))
    ends = {"Ul": (ue, far), "Dl": (far, ue)}
    return [
        direction
        for direction, (sender, receiver) in ends.items()
        if sender in ("recvonly", "inactive") or receiver in ("sendonly", "inactive")
    ]


def _search(pattern: re.Pattern[str], text: str) -> str:
    return match[1] if (match := pattern.search(text)) else ""


def _in_pairs(sub: Json) -> Json:
    """Splits an Rx sub-component into those of N5, which have two flows at most."""
    flows = sub.get("fDescs", [])
    pairs = {sub["fNum"] + SPLIT * n: flows[2 * n : 2 * n + 2] for n in range(MAX_FLOWS // 2)}
    split = {str(n): sub | {"fNum": n, "fDescs": pair} for n, pair in pairs.items() if pair}
    return split or {str(sub["fNum"]): sub}


def _component(group: Avps) -> Json:
    subs = [_sub_component(each) for each in group.groups(model.MEDIA_SUB_COMPONENT)]
    kind = group.integer(model.MEDIA_TYPE)
    return _bit_rates(group, _BANDWIDTHS) | _present(
        medCompN=_number(group, model.MEDIA_COMPONENT_NUMBER),
        medType=None if kind is None else dict(enumerate(_MEDIA_TYPES)).get(kind, "OTHER"),
        afAppId=_label(group, model.AF_APPLICATION_IDENTIFIER),
        fStatus=_choice(group, model.FLOW_STATUS, _FLOW_STATUS),
        codecs=[_bounded(each) for each in group.texts(model.CODEC_DATA)[:2]],
        medSubComps={str(each["fNum"]): each for each in subs},
    )


def _sub_component(group: Avps) -> Json:
    _limit(flows := group.texts(model.FLOW_DESCRIPTION), MAX_FLOWS, "flow descriptions")
    return _bit_rates(group, _MAXIMA) | _present(
        fNum=_number(group, model.FLOW_NUMBER),
        fDescs=[_bounded(each) for each in flows],
        fStatus=_choice(group, model.FLOW_STATUS, _FLOW_STATUS),
        flowUsage=_choice(group, model.FLOW_USAGE, _FLOW_USAGE),
        afSigProtocol=_choice(group, model.AF_SIGNALLING_PROTOCOL, _PROTOCOLS),
    )


def _bit_rates(group: Avps, members: Mapping[str, int]) -> Json:
    rates = {name: group.integer(number) for name, number in members.items()}
    return {name: f"{rate} bps" for name, rate in rates.items() if rate is not None}


def _number(group: Avps, number: int) -> int:
    if (value := group.integer(number)) is None or value >= SPLIT:
        raise _invalid(f"{name_of(number)} must be given, and be below {SPLIT}")
    return value


def _choice(group: Avps, number: int, names: Sequence[str]) -> str | None:
    if (value := group.integer(number)) is None:
        return None
    if value >= len(names):
        raise _invalid(f"{name_of(number)} has the unknown value {value}")
    return names[value]


def _label(group: Avps, number: int) -> str:
    """An OctetString AVP as text. Bytes that are not UTF-8, which are rare, are escaped."""
    return _bounded((group.get(number) or b"").rstrip(b"\0").decode(errors="backslashreplace"))


def _bounded(text: str) -> str:
    if len(text) > _MAX_TEXT:
        raise _invalid(f"a text is over {_MAX_TEXT} characters")
    return text


def _limit(things: Json | list[str], most: int, what: str) -> None:
    if len(things) > most:
        raise _invalid(f"there are more than {most} {what}")


def _present(**members: object) -> Json:
    return {name: value for name, value in members.items() if value or value == 0}


def _invalid(reason: str) -> DiameterError:
    return DiameterError(model.INVALID_SERVICE_INFORMATION, reason)
