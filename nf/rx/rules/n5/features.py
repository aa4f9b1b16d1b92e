"""Negotiating the features of Rx (TS 29.214 clause 5.4.1) by those of N5 (TS 29.514 clause 5.8).

The features of Rx are kept as one mask: the first feature list, and above its 32 bits the second.
"""

import functools
from typing import NamedTuple

from nf.diameter import codes
from nf.diameter.message import Avps, avp
from nf.rx.model import Translation
from nf.rx.rules import avps

_LIST_BITS = 32
_LISTS = (1, 2)


def _rx(feature_list: int, bit: int) -> int:
    return 1 << _LIST_BITS * (feature_list - 1) + bit


def _n5(number: int) -> int:
    return 1 << number - 1


N5_NETLOC, N5_RESTORATION = _n5(6), _n5(19)
RAN_NAS_CAUSE, TRUSTED_N3GA, EQUIPMENT_EXTENSION = _rx(1, 9), _rx(2, 12), _rx(2, 15)
_ATSSS = _rx(2, 9)
KNOWN_IN_N5 = _n5(64) - 1
"""The features of N5 that are kept of a PCF's answer, so that they fit a stored integer."""


class _Feature(NamedTuple):
    """A feature of Rx, the feature that the PCF must have for it, and those of Rx that it needs."""

    rx: int
    n5: int = 0
    needs: tuple[str, ...] = ()


# A feature comes after those that it needs.
_FEATURES = {
    "Rel8": _Feature(_rx(1, 0)),
    "Rel9": _Feature(_rx(1, 1)),
    "ProvAFsignalFlow": _Feature(_rx(1, 2), _n5(7)),
    "Rel10": _Feature(_rx(1, 4)),
    "NetLoc": _Feature(_rx(1, 5), N5_NETLOC),
    "ExtendedFilter": _Feature(_rx(1, 6)),
    "Netloc-Trusted-WLAN": _Feature(_rx(1, 8), needs=("NetLoc",)),
    "RAN-NAS-Cause": _Feature(RAN_NAS_CAUSE, _n5(14)),
    "ResShare": _Feature(_rx(1, 11), _n5(8)),
    "DeferredService": _Feature(_rx(1, 12)),
    "DSCP": _Feature(_rx(1, 13)),
    "E2EQOSMTSI": _Feature(_rx(1, 15)),
    "NetLoc-Untrusted-WLAN": _Feature(_rx(1, 16), needs=("NetLoc",)),
    "MCPTT": _Feature(_rx(1, 17), _n5(9)),
    "PrioritySharing": _Feature(_rx(1, 18), _n5(11)),
    "PLMNInfo": _Feature(_rx(1, 19)),
    "MediaComponentVersioning": _Feature(_rx(1, 20), _n5(3)),
    "MCPTT-Preemption": _Feature(_rx(1, 21), _n5(12), ("MCPTT", "PrioritySharing")),
    "MCVideo": _Feature(_rx(1, 22), _n5(10)),
    "PCSCF-Restoration-Enhancement": _Feature(_rx(2, 0), N5_RESTORATION),
    "Extended-Max-Requested-BW-NR": _Feature(_rx(2, 1)),
    "Extended-Min-Requested-BW-NR": _Feature(_rx(2, 2), needs=("Rel10",)),
    "Extended-BW-E2EQOSMTSI-NR": _Feature(
        _rx(2, 3), needs=("E2EQOSMTSI", "Extended-Max-Requested-BW-NR")
    ),
    "CHEM": _Feature(_rx(2, 5), _n5(20)),
    "FLUS": _Feature(_rx(2, 7), _n5(21)),
    "EPSFallbackReport": _Feature(_rx(2, 8), _n5(22)),
    "ATSSS": _Feature(_ATSSS, _n5(23)),
    "QoSHint": _Feature(_rx(2, 10), _n5(24)),
    "ReallocationOfCredit": _Feature(_rx(2, 11), _n5(25)),
    "Netloc-Trusted-N3GA": _Feature(TRUSTED_N3GA, needs=("Netloc-Trusted-WLAN",)),
    "NetLoc-Wireline": _Feature(_rx(2, 13), needs=("NetLoc",)),
    "MPSforDTS": _Feature(_rx(2, 14), _n5(29)),
    "User-Equipment-Info-Extension": _Feature(EQUIPMENT_EXTENSION),
    "AuthorizationForMpsSignalling": _Feature(_rx(2, 16), _n5(54)),
}
# With these a PCF reports more than it is asked for, so they are offered only if the AF has them.
_ONLY_IF_WANTED = RAN_NAS_CAUSE | _ATSSS
# IMS_SBI, ES3XX, PatchCorrection, AccNetChargId_String and WLAN_Location have no twin in Rx.
_ALWAYS_OFFERED = sum(map(_n5, (5, 26, 28, 39, 40)))


def of_request(request: Avps) -> int:
    """The features that an AAR says its AF has."""
    if avps.SUPPORTED_FEATURES not in request.places:
        return 0
    return sum(mask << _LIST_BITS * (number - 1) for number, mask in _lists(request).items())


@functools.lru_cache(maxsize=256)
def offer(of_af: int) -> int:
    """The features of N5 to offer a PCF."""
    withheld = _ONLY_IF_WANTED & ~of_af
    return _ALWAYS_OFFERED | sum(each.n5 for each in _FEATURES.values() if not each.rx & withheld)


@functools.lru_cache(maxsize=256)
def agreed(of_af: int, of_pcf: int | None) -> int:
    """The features of Rx that the AF has, that we translate, and that the PCF can serve."""
    common = 0
    for rx, n5, needs in _FEATURES.values():
        if of_af & rx and n5 & (of_pcf or 0) == n5 and all(common & _FEATURES[n].rx for n in needs):
            common |= rx
    return common


def of_session(session: Translation) -> int:
    """The features of Rx that are agreed for a session."""
    return agreed(session.af_features, session.pcf_features)


def answer(request: Avps, common: int) -> bytes:
    """The Supported-Features of an AAA: one for each feature list that the AAR has."""
    groups = []
    for number in _lists(request):
        mask = common >> _LIST_BITS * (number - 1) & 0xFFFFFFFF
        members = avp(codes.VENDOR_ID, codes.VENDOR_3GPP)
        members += avp(avps.FEATURE_LIST_ID, number, mandatory=False)
        members += avp(avps.FEATURE_LIST, mask, mandatory=False)
        groups.append(avp(avps.SUPPORTED_FEATURES, members, mandatory=False))
    return b"".join(groups)


def _lists(request: Avps) -> dict[int, int]:
    """The masks of 3GPP's feature lists in an AAR, by the number of the list."""
    return {
        number: group.integer(avps.FEATURE_LIST) or 0
        for group in request.groups(avps.SUPPORTED_FEATURES)
        if group.integer(codes.VENDOR_ID) in (codes.VENDOR_3GPP, None)
        and (number := group.integer(avps.FEATURE_LIST_ID) or 0) in _LISTS
    }
