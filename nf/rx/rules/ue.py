"""Which UE an AAR is about, as a query for the BSF's discovery."""

from ipaddress import IPv4Address, IPv6Address

from nf.bsf.rules import terms
from nf.bsf.rules.kinds import identities
from nf.bsf.rules.matching import LooseFilters, Query
from nf.bsf.rules.terms import Term
from nf.diameter.message import Avps, invalid
from nf.rx import model

_E164, _IMSI = 0, 1


def binding_query(request: Avps) -> Query | None:
    """None if it names no UE."""
    ipv4, ipv6, filters = _ipv4(request), _ipv6(request), _filters(request)
    if ipv4 and ipv6:
        return Query("dual", (ipv4, ipv6), filters)
    if ipv4 or ipv6:
        return Query("ipv4" if ipv4 else "ipv6", (ipv4 or ipv6,), filters)
    if filters and (known_as := identities(filters.supi, filters.gpsi)):
        return Query("identity", tuple(known_as), filters)
    return None


def address_of(term: Term) -> IPv4Address | IPv6Address:
    return IPv4Address(term[2:]) if term.startswith(terms.IPV4) else IPv6Address(term[2:])


def _ipv4(request: Avps) -> Term:
    if (value := request.get(model.FRAMED_IP_ADDRESS)) is None:
        return b""
    # Some write the Address type of RFC 6733, which begins with the family.
    if len(packed := value.removeprefix(b"\0\1") if len(value) == 6 else value) != 4:
        raise invalid(model.FRAMED_IP_ADDRESS, value, "must be an IPv4 address in four bytes")
    return terms.IPV4 + b"\x20" + packed


def _ipv6(request: Avps) -> Term:
    if (value := request.get(model.FRAMED_IPV6_PREFIX)) is None:
        return b""
    if not (2 <= len(value) <= 18 and value[1] <= 8 * (len(value) - 2)):
        raise invalid(model.FRAMED_IPV6_PREFIX, value, "must be a zero, a length and a prefix")
    address = terms.IPV6 + b"\x80" + value[2:].ljust(16, b"\0")
    prefix = terms.shortened(address, value[1])
    # With bits beyond its length it is the UE's address, which also finds a binding of a /128.
    return prefix if prefix[2:] == address[2:] else address


def _filters(request: Avps) -> LooseFilters | None:
    numbers: dict[int | None, str] = {}
    for group in request.groups(model.SUBSCRIPTION_ID):
        data = (group.get(model.SUBSCRIPTION_ID_DATA) or b"").removeprefix(b"+")
        if data.isdigit():
            numbers.setdefault(group.integer(model.SUBSCRIPTION_ID_TYPE), data.decode())
    dnn, domain = request.text(model.CALLED_STATION_ID), request.text(model.IP_DOMAIN_ID)
    if not (numbers or dnn or domain):
        return None
    return LooseFilters(
        supi=f"imsi-{numbers[_IMSI]}" if _IMSI in numbers else "",
        gpsi=f"msisdn-{numbers[_E164]}" if _E164 in numbers else "",
        dnn=(dnn or "").lower(),
        ip_domain=domain or None,
    )
