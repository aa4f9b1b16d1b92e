"""Checks of members whose form depends on the dialect. Each raises a Problem."""

import re
from collections.abc import Callable, Iterable, Sequence

from nf.bsf.model import IpEndPoint
from nf.bsf.rules import terms
from nf.sbi.problem import incorrect

_FQDN = re.compile(r"(?:[0-9A-Za-z](?:[-0-9A-Za-z]{0,61}[0-9A-Za-z])?\.)+[A-Za-z]{2,63}\.?")
_NOT_RFC_5952 = re.compile(r"[A-F.]|(?:^|:)0[0-9a-f]")


def check_host(name: str, pointer: str, strict: bool) -> None:
    """Release 15 lets an FQDN be any string, and free5GC puts a URL there."""
    if strict and name and not (len(name) <= 253 and _FQDN.fullmatch(name)):
        raise incorrect(pointer, "must be a fully qualified domain name", mandatory=False)
    if " " in name or not name.isprintable():
        raise incorrect(pointer, "must be a host name", mandatory=False)


def check_ipv6(
    text: str, pointer: str, strict: bool, parse: Callable[[str], bytes] = terms.ipv6_prefix
) -> None:
    try:
        parse(text)
        if strict and _NOT_RFC_5952.search(text):
            raise ValueError("must be in lower-case hexadecimal without leading zeros")
    except ValueError as error:
        mandatory = pointer.startswith(("/ipv6Prefix", "/mbsSessionId"))
        raise incorrect(pointer, str(error), mandatory=mandatory) from None


def check_end_points(points: Iterable[IpEndPoint], pointer: str, strict: bool) -> None:
    for i, point in enumerate(points):
        if point.ipv6_address:
            check_ipv6(point.ipv6_address, f"{pointer}/{i}/ipv6Address", strict, terms.ipv6)


def check_addressed(points: Sequence[IpEndPoint], pointer: str) -> None:
    """For end points with no host name beside them, to which a port alone could belong."""
    if points and not any(point.ipv4_address or point.ipv6_address for point in points):
        raise incorrect(pointer, "must hold an ipv4Address or an ipv6Address, or come with an FQDN")
