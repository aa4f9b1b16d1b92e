"""Which UE an AAR is about, read from its AVPs as a question for the BSF."""

import contextlib
from hashlib import blake2b
from ipaddress import IPv6Address, ip_interface

from nf.bsf.lookup import Ue, UeQuery
from nf.diameter.message import Avps, invalid
from nf.rx.rules import avps
from nf.rx.rules.avps import END_USER_E164, END_USER_IMSI

_NAMING = (
    avps.FRAMED_IP_ADDRESS,
    avps.FRAMED_IPV6_PREFIX,
    avps.SUBSCRIPTION_ID,
    avps.CALLED_STATION_ID,
    avps.IP_DOMAIN_ID,
)
_BLANK = blake2b(digest_size=8)
_MOST_DIGITS = 500


def ue_query(request: Avps) -> UeQuery | None:
    """What the request says about its UE, or None if it has no address, IMSI or E.164 number."""
    ipv4, (ipv6, length), (supi, gpsi) = _ipv4(request), _ipv6(request), _identities(request)
    dnn, domain = request.text(avps.CALLED_STATION_ID), request.text(avps.IP_DOMAIN_ID)
    if not (ipv4 or ipv6 or supi or gpsi):
        return None
    return UeQuery(ipv4, ipv6, length, supi, gpsi, dnn or "", domain or "")


def ue_of(query: UeQuery) -> Ue:
    """The UE that a request is about, as far as the request itself tells."""
    return Ue(query.supi, query.gpsi, _as_text(query.ipv4, query.ipv6, query.ipv6_length))


def addresses_in(request: Avps) -> list[str]:
    """The UE's address and prefix, as far as the request has them."""
    return _as_text(_ipv4(request), *_ipv6(request))


def queries_for(ue: Ue) -> list[UeQuery]:
    """A query for each IP address or prefix of a UE."""
    queries = []
    for text in ue.addresses:
        with contextlib.suppress(ValueError):
            given = ip_interface(text)
            ipv6 = UeQuery(ipv6=given.packed, ipv6_length=given.network.prefixlen)
            queries.append(ipv6 if given.version == 6 else UeQuery(given.packed))
    return queries


def signature(request: Avps) -> bytes:
    """A digest of the AVPs in which a request names its UE. It is quicker than reading them."""
    digest, places = _BLANK.copy(), request.places
    for code in _NAMING:
        if code in places:
            _, start, stop = places[code]
            repeats = code in request.repeats
            digest.update(request.encoded(code) if repeats else request.data[start:stop])
    return digest.digest()


def is_same_ue(known: Ue, query: UeQuery, bound: Ue | None) -> bool:
    """Whether an AAR is about a session's UE. `bound` is the UE of the AAR's binding, if any."""
    if known.supi and (supi := query.supi or (bound.supi if bound else "")):
        return supi == known.supi
    ours = queries_for(known)
    if not (ours and (query.ipv4 or query.ipv6)):
        return not (known.gpsi and query.gpsi) or known.gpsi == query.gpsi
    theirs = [query, *queries_for(bound or Ue())]
    return any(_share_address(one, other) for one in ours for other in theirs)


def _share_address(one: UeQuery, other: UeQuery) -> bool:
    """A phone may use any IPv6 address in its /64."""
    if one.ipv6 and other.ipv6:
        shift = 128 - min(64, one.ipv6_length, other.ipv6_length)
        return int.from_bytes(one.ipv6) >> shift == int.from_bytes(other.ipv6) >> shift
    return bool(one.ipv4) and one.ipv4 == other.ipv4


def _as_text(ipv4: bytes, ipv6: bytes, length: int) -> list[str]:
    addresses = [".".join(map(str, ipv4))] if ipv4 else []
    return [*addresses, f"{IPv6Address(ipv6)}/{length}"] if ipv6 else addresses


def _ipv4(request: Avps) -> bytes:
    if (value := request.get(avps.FRAMED_IP_ADDRESS)) is None:
        return b""
    # Some write the Address type of RFC 6733, which begins with the family.
    if len(packed := value.removeprefix(b"\0\1") if len(value) == 6 else value) != 4:
        raise invalid(avps.FRAMED_IP_ADDRESS, value, "must be an IPv4 address in four bytes")
    return packed


def _ipv6(request: Avps) -> tuple[bytes, int]:
    """The address of Framed-IPv6-Prefix, padded to sixteen bytes, and its prefix length."""
    if (value := request.get(avps.FRAMED_IPV6_PREFIX)) is None:
        return b"", 0
    if not (2 <= len(value) <= 18 and value[1] <= 8 * (len(value) - 2)):
        raise invalid(avps.FRAMED_IPV6_PREFIX, value, "must be a zero, a length and a prefix")
    return value[2:].ljust(16, b"\0"), value[1]


def _identities(request: Avps) -> tuple[str, str]:
    """The SUPI and the GPSI, each from the first Subscription-Id of its type that is all digits."""
    supi = gpsi = ""
    for value in request.all(avps.SUBSCRIPTION_ID):
        group = Avps(value)
        data = (group.get(avps.SUBSCRIPTION_ID_DATA) or b"").removeprefix(b"+")[:_MOST_DIGITS]
        if data.isdigit():
            kind = group.integer(avps.SUBSCRIPTION_ID_TYPE)
            if kind == END_USER_IMSI:
                supi = supi or f"imsi-{data.decode()}"
            elif kind == END_USER_E164:
                gpsi = gpsi or f"msisdn-{data.decode()}"
    return supi, gpsi
