"""Which PCF a binding names. Open5GS sends no `pcfId`, so a PCF is also known by its addresses."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from nf.bsf.model import AnyBinding, IpEndPoint, PcfBinding

_NAMES = ("pcf_fqdn", "pcf_for_ue_fqdn", "pcf_sm_fqdn", "pcf_diam_host", "pcf_svc_id")
_END_POINTS = ("pcf_ip_end_points", "pcf_for_ue_ip_end_points", "pcf_sm_ip_end_points")


class Place(NamedTuple):
    """Where a PCF is reached, in a form that can be compared."""

    host: str
    """A name or an address, in one spelling."""
    port: int | None = None
    path: str = ""
    """The path of a URL. Two paths on one host may lead to different PCFs."""


def place(text: str) -> Place:
    """Parses a host name or an address, with or without a port, or the URL that free5GC sends."""
    with contextlib.suppress(ValueError):
        return Place(str(ip_address(text)))
    with contextlib.suppress(ValueError):
        url = urlsplit(text if "//" in text else f"//{text}")
        if host := url.hostname:
            host = str(ip_address(host)) if ":" in host else host.rstrip(".")
            return Place(host, url.port, url.path.rstrip("/").lower())
    return Place(text.lower())


def is_at(binding: AnyBinding, wanted: Place) -> bool:
    """Whether a binding's PCF has the name, address or id in `wanted`.

    The port and the path must match too, if `wanted` has them.
    """
    held = {Place(binding.pcf_id.lower())}.union(*_places(binding, place).values())
    for member in _END_POINTS:
        host = place(_name_beside(binding, member)).host
        held |= {
            Place(host, p.port) for p in getattr(binding, member, ()) if isinstance(p.port, int)
        }
    return any(
        each.host == wanted.host
        and wanted.port in (None, each.port)
        and wanted.path in ("", each.path)
        for each in held
    )


def same_pcf(newest: PcfBinding, bindings: Sequence[PcfBinding]) -> bool:
    """Whether all the bindings name the same PCF as `newest`.

    Two bindings that both have a `pcfId` are compared by it. Otherwise they must agree in each
    member with a PCF's name or end points that both have. If they share no such member, they count
    as the same only when neither has any.
    """
    if len({binding.pcf_id.lower() for binding in bindings} - {""}) > 1:
        return False
    return all(
        (newest.pcf_id and other.pcf_id) or _same_places(newest, other) for other in bindings
    )


def _same_places(one: PcfBinding, other: PcfBinding) -> bool:
    if all(getattr(one, name, None) == getattr(other, name, None) for name in _NAMES + _END_POINTS):
        return True
    ours, theirs = _places(one, _verbatim), _places(other, _verbatim)
    shared = ours.keys() & theirs.keys()
    return bool(shared) and all(ours[member] == theirs[member] for member in shared)


def _verbatim(name: str) -> Place:
    return Place(name.lower().rstrip("."))


def _places(binding: AnyBinding, read_name: Callable[[str], Place]) -> dict[str, set[Place]]:
    """The places of a binding's PCF, by the member that gives them."""
    found = {name: {read_name(text)} for name in _NAMES if (text := getattr(binding, name, ""))}
    for name in _END_POINTS:
        if points := getattr(binding, name, ()):
            found[name] = set(_end_points(points, _name_beside(binding, name)))
    return found


def _name_beside(binding: AnyBinding, end_points: str) -> str:
    return getattr(binding, end_points.replace("ip_end_points", "fqdn"), "")


def _end_points(points: Iterable[IpEndPoint], name: str) -> Iterable[Place]:
    """The places of end points. An end point without an address is on the host `name`."""
    for point in points:
        port = point.port if isinstance(point.port, int) else None
        for host in [a for a in (point.ipv4_address, point.ipv6_address) if a] or [name]:
            yield Place(place(host).host, port)
