"""The member of N5 (TS 29.514 clause 5.6) for each AVP of an AAR (TS 29.214 clause 5.3).

The tables at the end hold the mapping. A value that N5 cannot take raises DiameterError.
"""

import functools
import math
import struct
from collections.abc import Callable, Mapping, Sized

from nf.diameter.message import Avps, DiameterError, invalid, name_of
from nf.rx.model import Json
from nf.rx.rules import avps

NUMBER_LIMIT = 1000
"""The number of a sub-component must be below this, since higher ones are ours to give."""

_ORDINAL_LIMITS = {avps.MEDIA_COMPONENT_NUMBER: 1 << 31, avps.FLOW_NUMBER: NUMBER_LIMIT}
_MAX_FLOWS = 16
_MAX_TEXT = 4096
_SHORT_VALUE = 24
_MEDIA_TYPES = ("AUDIO", "VIDEO", "DATA", "APPLICATION", "CONTROL", "TEXT", "MESSAGE")

_Reader = Callable[[Avps, int], object]
"""Gives the value of a member from the AVP of this number, which is present."""
_Table = Mapping[int, tuple[str, _Reader]]


def of_session(request: Avps) -> Json:
    """The members that stay until a later AAR changes them, apart from the media."""
    return _members(request, _OF_SESSION)


def of_first_request(request: Avps) -> Json:
    """The members that only the creation of an application session has."""
    return _members(request, _OF_FIRST_REQUEST)


def of_this_request(request: Avps) -> Json:
    """The members that hold for this AAR alone, and are not carried over to the next."""
    return {"servInfStatus": "FINAL"} | _members(request, _OF_THIS_REQUEST)


def components(request: Avps) -> list[Json]:
    return list(map(_component, request.groups(avps.MEDIA_COMPONENT_DESCRIPTION)))


def bits_per_second(rate: str) -> int:
    """The number in one of the bit rates that this module writes."""
    return int(rate.removesuffix(" bps"))


def present(**members: object) -> Json:
    """These members, without those that are None or empty."""
    if all(members.values()):
        return members
    return {name: value for name, value in members.items() if value or value == 0}


def without(members: Json, *names: str) -> Json:
    rest = members.copy()
    for name in names:
        rest.pop(name, None)
    return rest


def check_limit(things: Sized, most: int, what: str) -> None:
    if len(things) > most:
        raise _invalid(f"there are more than {most} {what}")


def _component(group: Avps) -> Json:
    subs = {}
    for each in group.groups(avps.MEDIA_SUB_COMPONENT):
        if "fNum" not in (sub := _members(each, _OF_SUB_COMPONENT)):
            raise _bad_ordinal(avps.FLOW_NUMBER)
        subs[str(sub["fNum"])] = sub
    if "medCompN" not in (component := _members(group, _OF_COMPONENT)):
        raise _bad_ordinal(avps.MEDIA_COMPONENT_NUMBER)
    if subs:
        component["medSubComps"] = subs
    return component


def _members(group: Avps, table: _Table) -> Json:
    """The members for the group's AVPs. If two AVPs give one member, the higher number wins."""
    places, members = group.places, {}
    for number in sorted(places.keys() & table.keys()):
        (name, read), (at, start, stop) = table[number], places[number]
        if stop - start > _SHORT_VALUE or number in group.repeats:
            value = read(group, number)
        else:
            value = _read_short(read, number, group.data[at:stop])
        if value or value == 0:
            members[name] = value
    return members


@functools.lru_cache(maxsize=1024)
def _read_short(read: _Reader, number: int, encoded: bytes) -> object:
    """Reads one short AVP. Most calls have the same few statuses, types and bit rates."""
    return read(Avps(encoded), number)


def _ordinal(group: Avps, number: int) -> int:
    if (value := group.integer(number) or 0) >= _ORDINAL_LIMITS[number]:
        raise _bad_ordinal(number)
    return value


def _bad_ordinal(number: int) -> DiameterError:
    return _invalid(f"{name_of(number)} must be given, and be below {_ORDINAL_LIMITS[number]}")


def _one_of(*names: str) -> _Reader:
    """The reader of an enumeration, whose values count from 0."""

    def read(group: Avps, number: int) -> str:
        if (value := group.integer(number) or 0) >= len(names):
            raise _invalid(f"{name_of(number)} has the unknown value {value}")
        return names[value]

    return read


def _first_bit(*names: str) -> _Reader:
    """The reader of a bit mask. It gives the name of the lowest known bit that is set, if any."""

    def read(group: Avps, number: int) -> str | None:
        mask = group.integer(number) or 0
        return next((name for bit, name in enumerate(names) if mask >> bit & 1), None)

    return read


def _media_type(group: Avps, number: int) -> str:
    value = group.integer(number) or 0
    return _MEDIA_TYPES[value] if value < len(_MEDIA_TYPES) else "OTHER"


def _bits(group: Avps, number: int) -> str:
    return f"{group.integer(number)} bps"


def _kilobits(group: Avps, number: int) -> str:
    return f"{1000 * (group.integer(number) or 0)} bps"


def _unsigned64(group: Avps, number: int) -> int:
    return int.from_bytes(_octets(group, number, 8))


def _float32(group: Avps, number: int) -> float:
    if not math.isfinite(value := struct.unpack(">f", _octets(group, number, 4))[0]):
        raise _invalid(f"{name_of(number)} is no number")
    return float(f"{value:.7g}")


def _per_mille(group: Avps, number: int) -> int:
    return min(max(round(_float32(group, number)), 0), 1000)


def _traffic_class(group: Avps, number: int) -> str:
    return _octets(group, number, 2).hex().upper()


def _octets(group: Avps, number: int, size: int) -> bytes:
    if len(value := group.get(number) or b"") != size:
        raise invalid(number, value[:16], f"must have {size} bytes")
    return value


def _label(group: Avps, number: int) -> str:
    """An OctetString AVP as text. Bytes that are not UTF-8, which are rare, are escaped."""
    return _bounded((group.get(number) or b"").rstrip(b"\0").decode(errors="backslashreplace"))


def _codecs(group: Avps, number: int) -> list[str]:
    return list(map(_bounded, group.texts(number)[:2]))


def _flows(group: Avps, number: int) -> list[str]:
    check_limit(flows := group.texts(number), _MAX_FLOWS, "flow descriptions")
    return list(map(_bounded, flows))


def _bounded(text: str) -> str:
    if len(text) > _MAX_TEXT:
        raise _invalid(f"a text is over {_MAX_TEXT} characters")
    return text


def _invalid(reason: str) -> DiameterError:
    return DiameterError(avps.INVALID_SERVICE_INFORMATION, reason)


_priority = _one_of(*(f"PRIO_{n}" for n in range(1, 17)))
_flow_status = _one_of("ENABLED-UPLINK", "ENABLED-DOWNLINK", "ENABLED", "DISABLED", "REMOVED")
_mps_action = _one_of(
    "DISABLE_MPS_FOR_DTS",
    "ENABLE_MPS_FOR_DTS",
    "AUTHORIZE_AND_ENABLE_MPS_FOR_DTS",
    "AUTHORIZE_AND_ENABLE_MPS_FOR_AF_SIGNALLING",
)

_OF_FIRST_REQUEST: _Table = {
    avps.AF_CHARGING_IDENTIFIER: ("afChargId", _label),
    avps.SERVICE_URN: ("servUrn", _label),
    avps.AF_REQUESTED_DATA: ("afReqData", _first_bit("UE_IDENTITY")),
}
_OF_THIS_REQUEST: _Table = {
    avps.SERVICE_INFO_STATUS: ("servInfStatus", _one_of("FINAL", "PRELIMINARY")),
    avps.MPS_ACTION: ("mpsAction", _mps_action),
}
_OF_SESSION: _Table = {
    avps.AF_APPLICATION_IDENTIFIER: ("afAppId", _label),
    avps.SIP_FORKING_INDICATION: ("sipForkInd", _one_of("SINGLE_DIALOGUE", "SEVERAL_DIALOGUES")),
    avps.RESERVATION_PRIORITY: ("resPrio", _priority),
    avps.MPS_IDENTIFIER: ("mpsId", _label),
    avps.MCPTT_IDENTIFIER: ("mcpttId", _label),
    avps.MCVIDEO_IDENTIFIER: ("mcVideoId", _label),
    avps.PRE_EMPTION_CONTROL_INFO: (
        "preemptControlInfo",
        _first_bit("MOST_RECENT", "LEAST_RECENT", "HIGHEST_BW"),
    ),
}
_OF_BOTH_LEVELS: _Table = {
    avps.FLOW_STATUS: ("fStatus", _flow_status),
    avps.MAX_REQUESTED_BANDWIDTH_UL: ("marBwUl", _bits),
    avps.MAX_REQUESTED_BANDWIDTH_DL: ("marBwDl", _bits),
    avps.EXTENDED_MAX_REQUESTED_BW_UL: ("marBwUl", _kilobits),
    avps.EXTENDED_MAX_REQUESTED_BW_DL: ("marBwDl", _kilobits),
}
_OF_COMPONENT: _Table = {
    **_OF_BOTH_LEVELS,
    avps.MEDIA_COMPONENT_NUMBER: ("medCompN", _ordinal),
    avps.MEDIA_TYPE: ("medType", _media_type),
    avps.AF_APPLICATION_IDENTIFIER: ("afAppId", _label),
    avps.CODEC_DATA: ("codecs", _codecs),
    avps.MIN_REQUESTED_BANDWIDTH_UL: ("mirBwUl", _bits),
    avps.MIN_REQUESTED_BANDWIDTH_DL: ("mirBwDl", _bits),
    avps.EXTENDED_MIN_REQUESTED_BW_UL: ("mirBwUl", _kilobits),
    avps.EXTENDED_MIN_REQUESTED_BW_DL: ("mirBwDl", _kilobits),
    avps.MAX_SUPPORTED_BANDWIDTH_UL: ("maxSuppBwUl", _bits),
    avps.MAX_SUPPORTED_BANDWIDTH_DL: ("maxSuppBwDl", _bits),
    avps.EXTENDED_MAX_SUPPORTED_BW_UL: ("maxSuppBwUl", _kilobits),
    avps.EXTENDED_MAX_SUPPORTED_BW_DL: ("maxSuppBwDl", _kilobits),
    avps.MIN_DESIRED_BANDWIDTH_UL: ("minDesBwUl", _bits),
    avps.MIN_DESIRED_BANDWIDTH_DL: ("minDesBwDl", _bits),
    avps.EXTENDED_MIN_DESIRED_BW_UL: ("minDesBwUl", _kilobits),
    avps.EXTENDED_MIN_DESIRED_BW_DL: ("minDesBwDl", _kilobits),
    avps.RR_BANDWIDTH: ("rrBw", _bits),
    avps.RS_BANDWIDTH: ("rsBw", _bits),
    avps.RESERVATION_PRIORITY: ("resPrio", _priority),
    avps.PRIORITY_SHARING_INDICATOR: ("prioSharingInd", _one_of("ENABLED", "DISABLED")),
    avps.PRE_EMPTION_CAPABILITY: ("preemptCap", _one_of("MAY_PREEMPT", "NOT_PREEMPT")),
    avps.PRE_EMPTION_VULNERABILITY: ("preemptVuln", _one_of("PREEMPTABLE", "NOT_PREEMPTABLE")),
    avps.SHARING_KEY_UL: ("sharingKeyUl", Avps.integer),
    avps.SHARING_KEY_DL: ("sharingKeyDl", Avps.integer),
    avps.CONTENT_VERSION: ("contVer", _unsigned64),
    avps.MAX_PLR_UL: ("maxPacketLossRateUl", _per_mille),
    avps.MAX_PLR_DL: ("maxPacketLossRateDl", _per_mille),
    avps.FLUS_IDENTIFIER: ("flusId", _label),
    avps.DESIRED_MAX_LATENCY: ("desMaxLatency", _float32),
    avps.DESIRED_MAX_LOSS: ("desMaxLoss", _float32),
}
_OF_SUB_COMPONENT: _Table = {
    **_OF_BOTH_LEVELS,
    avps.FLOW_NUMBER: ("fNum", _ordinal),
    avps.FLOW_DESCRIPTION: ("fDescs", _flows),
    avps.FLOW_USAGE: ("flowUsage", _one_of("NO_INFO", "RTCP", "AF_SIGNALLING")),
    avps.AF_SIGNALLING_PROTOCOL: ("afSigProtocol", _one_of("NO_INFORMATION", "SIP")),
    avps.TOS_TRAFFIC_CLASS: ("tosTrCl", _traffic_class),
}
