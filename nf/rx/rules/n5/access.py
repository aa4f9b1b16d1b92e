"""The AVPs that describe a UE's access and location (TS 29.214 Annex E), from what a PCF reports.

TS 29.061 clause 16.4.7 has the encodings of a cell, a time zone and a WLAN. A detail that cannot be
encoded is left out.
"""

import base64
import re
from collections.abc import Callable
from ipaddress import ip_address
from typing import TypeVar

from nf.diameter.message import address_value, avp
from nf.rx.rules import avps
from nf.rx.rules.n5 import bodies, features
from nf.rx.rules.n5.bodies import EventsNotification
from nf.sbi.types import parse_date_time

T = TypeVar("T")

NO_LOCATION = avp(avps.NETLOC_ACCESS_SUPPORT, 0, mandatory=False)
"""The AVP that says that the access network cannot report a location."""

_IP_CAN_TYPES = {"3GPP_ACCESS": 8, "NON_3GPP_ACCESS": 9}
_ORBITS = ("LEO", "MEO", "GEO", "OTHERSAT")
_RAT_TYPES = {
    "WLAN": 0,
    "TRUSTED_WLAN": 0,
    "VIRTUAL": 1,
    "TRUSTED_N3GA": 2,
    "WIRELINE": 3,
    "WIRELINE_CABLE": 4,
    "WIRELINE_BBF": 5,
    "EUTRA": 1004,
    "NBIOT": 1005,
    "NR": 1006,
    "LTE-M": 1007,
    "NR_U": 1008,
    "EUTRA_U": 1009,
    # Table E.2-1 gives 1023 to two orbits of NB-IoT. The other families show that one is 1024.
    **{
        f"{family}_{orbit}": first + place
        for family, first in (("WB_E_UTRAN", 1011), ("NB_IOT", 1021), ("LTE_M", 1031))
        for place, orbit in enumerate(_ORBITS)
    },
    "NR_LEO": 1035,
    "NR_MEO": 1036,
    "NR_GEO": 1037,
    "NR_OTHER_SAT": 1038,
    "NR_REDCAP": 1039,
    "NR_EREDCAP": 1040,
}
_AN_TRUSTED = {"TRUSTED_WLAN": 0, "TRUSTED_N3GA": 0, "WLAN": 1}
_LINE_TYPES = {"DSL": 0, "PON": 1}
_RELEASED = 1

# The kinds of 3GPP-User-Location-Info, by whether it has the tracking area and the cell.
_EUTRA_KINDS = {(True, False): 128, (False, True): 129, (True, True): 130}
_NR_KINDS = {(False, True): 135, (True, False): 136, (True, True): 137}
_PLMN = re.compile(r"[0-9]{3}-[0-9]{2,3}")
_TIME_ZONE = re.compile(r"([+-])([01][0-9]):([0-5][0-9])(?:\+([12]))?")
_SECONDS_FROM_1900 = 2_208_988_800


def access_type(body: EventsNotification, agreed: int) -> bytes:
    """The AVPs of the UE's access. `agreed` are the session's features of Rx."""
    found = _type_of(body, agreed) + _number(avps.AN_TRUSTED, _AN_TRUSTED.get(body.rat_type))
    if gateway := body.an_gw_addr:
        found += address(avps.AN_GW_ADDRESS, gateway.an_gw_ipv4_addr)
        found += address(avps.AN_GW_ADDRESS, gateway.an_gw_ipv6_addr)
    if added := body.add_access_info:
        found += _group(avps.MA_INFORMATION, _type_of(added, agreed))
    elif released := body.rel_access_info:
        action = _number(avps.MA_INFORMATION_ACTION, _RELEASED)
        found += _group(avps.MA_INFORMATION, _type_of(released, agreed) + action)
    return found


def network(body: EventsNotification) -> bytes:
    """The AVPs of the network that serves the UE."""
    if not (plmn := body.plmn_id) or not (found := _encoded(avps.SGSN_MCC_MNC, _digits, plmn)):
        return b""
    return found + _encoded(avps.NID, str.encode, plmn.nid)


def location(body: EventsNotification) -> bytes:
    """The AVPs of the UE's location and time zone, and of the causes of a release."""
    found = b""
    if place := body.ue_loc:
        found += _encoded(avps.USER_LOCATION_INFO, _cell, place.nr_location or place.eutra_location)
        found += _non_3gpp(place.non_3gpp) if place.non_3gpp else b""
    return b"".join(
        (
            found,
            _encoded(avps.USER_LOCATION_INFO_TIME, _time, body.ue_loc_time),
            _encoded(avps.MS_TIME_ZONE, _time_zone, body.ue_time_zone),
            network(body),
            *map(_release_cause, body.ran_nas_rel_causes),
            NO_LOCATION if body.no_net_loc_supp else b"",
        )
    )


def address(number: int, text: str) -> bytes:
    """An AVP of the type Address, or nothing if the text is no IP address."""
    return _encoded(number, lambda given: address_value(ip_address(given)), text)


def _type_of(access: bodies.Access, agreed: int) -> bytes:
    kind, rat = _IP_CAN_TYPES.get(access.access_type), access.rat_type
    if rat == "TRUSTED_N3GA" and not agreed & features.TRUSTED_N3GA:
        rat = "TRUSTED_WLAN"
    ip_can = avp(avps.IP_CAN_TYPE, kind) if kind else b""
    return ip_can + _number(avps.RAT_TYPE, _RAT_TYPES.get(rat))


def _non_3gpp(place: bodies.Non3gppLocation) -> bytes:
    port = avps.TCP_SOURCE_PORT if place.protocol == "TCP" else avps.UDP_SOURCE_PORT
    cable = place.hfc_node_id.hfc_n_id if place.hfc_node_id else ""
    line = _encoded(avps.HFC_NODE_IDENTIFIER, str.encode, cable)
    line += _encoded(avps.GLI_IDENTIFIER, str.encode, place.gli)
    line += _number(avps.LINE_TYPE, _LINE_TYPES.get(place.line_type))
    return (
        _encoded(avps.TWAN_IDENTIFIER, _access_point, place.twap_id or place.tnap_id)
        + address(avps.UE_LOCAL_IP_ADDRESS, place.ue_ipv4_addr or place.ue_ipv6_addr)
        + _number(port, place.port_number)
        + _group(avps.WIRELINE_USER_LOCATION_INFO, line)
    )


def _release_cause(cause: bodies.ReleaseCause) -> bytes:
    members = _number(avps.CAUSE_5GMM, cause.mm_cause) + _number(avps.CAUSE_5GSM, cause.sm_cause)
    if ngap := cause.ng_ap_cause:
        both = _number(avps.NGAP_GROUP, ngap.group) + _number(avps.NGAP_VALUE, ngap.value)
        members += _group(avps.NGAP_CAUSE, both)
    in_eps = _encoded(avps.RAN_NAS_RELEASE_CAUSE, bytes.fromhex, cause.eps_cause)
    return in_eps + _group(avps.RELEASE_CAUSE_5GS, members)


def _cell(place: bodies.RadioLocation) -> bytes:
    """The value of 3GPP-User-Location-Info."""
    kinds, tac_size, cell_size = (_NR_KINDS, 3, 5) if place.ncgi else (_EUTRA_KINDS, 2, 4)
    area = cell = b""
    # In E-UTRA the AVP has no room for a code of three bytes, which a 5G core may use there.
    if (tai := place.tai) and not place.ignore_tai and int(tai.tac, 16) < 1 << 8 * tac_size:
        area = _plmn(tai.plmn_id) + int(tai.tac, 16).to_bytes(tac_size)
    if (cgi := place.ncgi or place.ecgi) and not (place.ignore_ncgi or place.ignore_ecgi):
        cell = _plmn(cgi.plmn_id) + int(cgi.nr_cell_id or cgi.eutra_cell_id, 16).to_bytes(cell_size)
    return bytes([kinds[bool(area), bool(cell)]]) + area + cell if area or cell else b""


def _digits(plmn: bodies.Network) -> bytes:
    if not _PLMN.fullmatch(f"{plmn.mcc}-{plmn.mnc}"):
        raise ValueError("not a PLMN")
    return (plmn.mcc + plmn.mnc).encode()


def _plmn(plmn: bodies.Network) -> bytes:
    """A PLMN in three bytes. The third digit of the MNC, or else a filler, follows the MCC."""
    digits = _digits(plmn).decode().ljust(6, "f")
    return bytes.fromhex("".join(digits[at] for at in (1, 0, 5, 2, 4, 3)))


def _access_point(point: bodies.AccessPoint) -> bytes:
    """The value of TWAN-Identifier: flags for the BSSID and the civic address, and the parts."""
    ssid, civic = point.ss_id.encode(), base64.b64decode(point.civic_address)
    bssid = bytes.fromhex(re.sub("[:-]", "", point.bss_id))
    bssid = bssid if len(bssid) == 6 else b""
    head = bytes([bool(bssid) | bool(civic) << 1, len(ssid)])
    return head + ssid + bssid + (bytes([len(civic)]) + civic if civic else b"")


def _time(text: str) -> bytes:
    seconds = int(parse_date_time(text).timestamp()) + _SECONDS_FROM_1900
    return (seconds & 0xFFFFFFFF).to_bytes(4)


def _time_zone(text: str) -> bytes:
    """The value of 3GPP-MS-TimeZone: quarters of an hour as swapped digits, and the summer time."""
    if not (match := _TIME_ZONE.fullmatch(text)):
        return b""
    tens, units = divmod(int(match[2]) * 4 + int(match[3]) // 15, 10)
    return bytes([units << 4 | (match[1] == "-") << 3 | tens, int(match[4] or 0)])


def _encoded(number: int, encode: Callable[[T], bytes], given: T | None) -> bytes:
    """An optional AVP, or nothing if `given` is empty or cannot be encoded."""
    try:
        return _group(number, encode(given)) if given else b""
    except (ValueError, OverflowError):
        return b""


def _group(number: int, value: bytes) -> bytes:
    return avp(number, value, mandatory=False) if value else b""


def _number(number: int, value: int | None) -> bytes:
    return b"" if value is None else avp(number, value, mandatory=False)
