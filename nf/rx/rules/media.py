"""The service information of an AAR (TS 29.214 clause 5.3), as N5 has it (TS 29.514 clause 5.6)."""

from collections.abc import Mapping, Sequence

from nf.diameter.message import Avps, DiameterError, name_of
from nf.rx import model
from nf.rx.model import Json
from nf.sbi.body import merge_patch

MAX_COMPONENTS = MAX_SUB_COMPONENTS = MAX_FLOWS = 16
SPLIT = 1000
"""N5 has two flows in a sub-component. Further pairs get its number plus multiples of this."""

_MAX_TEXT = 4096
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


def updated(known: Json, request: Avps) -> Json:
    """The session's information after this AAR. What an AAR leaves out stays as it was."""
    components = [_component(each) for each in request.groups(model.MEDIA_COMPONENT_DESCRIPTION)]
    said = _present(
        afAppId=_label(request, model.AF_APPLICATION_IDENTIFIER),
        medComponents={str(each["medCompN"]): each for each in components},
    )
    information: Json = merge_patch(known, said)
    _limit(information.get("medComponents", {}), MAX_COMPONENTS, "media components")
    for component in components:
        merged = information["medComponents"][str(component["medCompN"])]
        _limit(subs := merged.get("medSubComps", {}), MAX_SUB_COMPONENTS, "sub-components")
        for number, sub in subs.items():
            # A component's new value also replaces what its flows were told before.
            own = component.get("medSubComps", {}).get(number, {})
            stale = ({"fStatus", *_MAXIMA} & sub.keys() & component.keys()) - own.keys()
            if stale and sub.get("fStatus") != "REMOVED":
                merged["medSubComps"] = subs = subs | {number: sub | {n: merged[n] for n in stale}}
    return information


def of_this_request(request: Avps) -> Json:
    """What holds for one AAR, and is not carried over to the next."""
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


def for_n5(information: Json, before: Json | None = None) -> Json:
    """Whole components, since Open5GS takes each that a patch names as complete. With `before`,
    a sub-component that is no longer needed is null.
    """
    earlier = (before or {}).get("medComponents", {})
    components = {}
    for number, component in information.get("medComponents", {}).items():
        subs = dict.fromkeys(_in_pairs(earlier.get(number, {}))) | _in_pairs(component)
        components[number] = component | _present(medSubComps=subs)
    return information | _present(medComponents=components)


def _in_pairs(component: Json) -> Json:
    subs: Json = {}
    for number, sub in component.get("medSubComps", {}).items():
        flows = sub.get("fDescs", [])
        subs[number] = sub | _present(fDescs=flows[:2])
        for at in range(2, len(flows), 2):
            further = sub["fNum"] + SPLIT * (at // 2)
            subs[str(further)] = sub | {"fNum": further, "fDescs": flows[at : at + 2]}
    return subs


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
    """An OctetString, which is nearly always text."""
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
