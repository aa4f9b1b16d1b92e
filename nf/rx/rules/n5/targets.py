"""Where a new application session is created, and how its UE is named there."""

import msgspec

from nf.bsf.lookup import PcfBinding, Ue, UeQuery
from nf.diameter.message import DiameterError
from nf.rx.model import Json, Translation, origin_of
from nf.rx.rules import avps
from nf.rx.rules.n5 import pcf_quirks
from nf.rx.rules.n5.members import present
from nf.rx.rules.n5.pcf_quirks import Quirks
from nf.sbi.message import Response, authority_of

SCOPE = "npcf-policyauthorization"

_SESSIONS = f"/{SCOPE}/v1/app-sessions"
_MOST_ADDRESSES = 4


class Target(msgspec.Struct, frozen=True):
    """A PCF, and a UE's PDU session there."""

    collections: list[str]
    """The URLs at which the PCF may create a session, best first."""
    ue: Json
    """The members of a request that name the PDU session."""
    quirks: Quirks


def of_binding(binding: PcfBinding, query: UeQuery, *, tls: bool) -> Target:
    """The PCF that has registered a binding. A binding names no scheme, so `tls` chooses it."""
    quirks = pcf_quirks.of_binding(binding)
    return Target(_collections(binding, tls), _ue(binding, query, quirks), quirks)


def at_root(api_root: str, query: UeQuery) -> Target:
    """The PCF at an API root, for a UE of which only the AAR tells."""
    # N5 takes one address. IPv4 is the safer one, since a phone chooses its own IPv6 address.
    known = PcfBinding(
        supi=query.supi,
        gpsi=query.gpsi,
        dnn=query.dnn.lower(),
        ip_domain=query.ip_domain,
        ipv4_addr=".".join(map(str, query.ipv4)),
    )
    return Target(
        [api_root + _SESSIONS], _ue(known, query, pcf_quirks.STANDARD), pcf_quirks.STANDARD
    )


def of_session(session: Translation, ue: Ue) -> Target:
    """The PCF of an application session, for another session in its place."""
    quirks = pcf_quirks.of_session(session)
    if not (named := session.origin):
        ipv4, ipv6 = (next((each for each in ue.addresses if mark in each), "") for mark in ".:")
        known = PcfBinding(supi=ue.supi, gpsi=ue.gpsi, ipv4_addr=ipv4, ipv6_prefix=ipv6)
        named = _ue(known, UeQuery(), quirks)
    return Target([session.uri.rpartition("/")[0]], named, quirks)


def origins_of(binding: PcfBinding) -> set[str]:
    return {origin_of(url) for tls in (False, True) for url in _collections(binding, tls)}


def location_in(reply: Response) -> str:
    """The Location in a PCF's answer to a creation, without its query and its final slash."""
    given = (reply.header(b"location") or b"").decode(errors="replace")
    return given.partition("#")[0].partition("?")[0].rstrip("/")


def name_in_location(reply: Response) -> str:
    return location_in(reply).rpartition("/")[2]


def _collections(binding: PcfBinding, tls: bool) -> list[str]:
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


def _ue(binding: PcfBinding, query: UeQuery, quirks: Quirks) -> Json:
    if (address := query.address_in(binding)) is None:
        raise DiameterError(avps.IP_CAN_SESSION_NOT_AVAILABLE, "the UE has no IP address")
    if address.version == 4:
        named = present(ueIpv4=str(address), ipDomain=binding.ip_domain)
    else:
        named = {"ueIpv6": (quirks.wants_ipv6_prefix and binding.ipv6_prefix) or str(address)}
    snssai = msgspec.to_builtins(binding.snssai) if binding.snssai else None
    return named | present(dnn=binding.dnn, supi=binding.supi, gpsi=binding.gpsi, sliceInfo=snssai)
