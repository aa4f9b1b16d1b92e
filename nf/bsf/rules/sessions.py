"""The rules of a PCF binding for a PDU session (TS 29.521 clauses 4.2.2.2 and 5.6.2.2)."""

from typing import Any, ClassVar
from zlib import crc32

from msgspec import UnsetType

from nf.bsf.model import EXTENDED_SAME_PCF, MULTI_UE_ADDR, SAME_PCF, PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.decoding import decode_session
from nf.bsf.rules.kinds import (
    Kind,
    check_addressed,
    check_end_points,
    check_host,
    check_ipv6,
    identities,
    overlap,
    present,
)
from nf.bsf.rules.terms import Term
from nf.bsf.settings import Dialect, Replace
from nf.sbi.problem import incorrect, missing
from nf.sbi.types import Snssai, parse_features

_ADDRESS_MEMBERS = frozenset(
    ("ipv4Addr", "ipDomain", "ipv6Prefix", "addIpv6Prefixes", "macAddr48", "addMacAddrs")
)


def addresses(binding: PcfBinding) -> list[Term]:
    """The UE's own addresses."""
    found = [terms.ipv4(binding.ipv4_addr)] if binding.ipv4_addr else []
    if binding.ipv6_prefix:
        found.append(terms.ipv6_prefix(binding.ipv6_prefix))
    if binding.mac_addr48:
        found.append(terms.mac(binding.mac_addr48))
    if binding.add_ipv6_prefixes or binding.add_mac_addrs:
        found += map(terms.ipv6_prefix, binding.add_ipv6_prefixes)
        found += map(terms.mac, binding.add_mac_addrs)
    return found


def subnets(binding: PcfBinding) -> dict[Term, Term]:
    """The /64s in which the UE has an address as a /128, each with the first such address."""
    found: dict[Term, Term] = {}
    for text in (binding.ipv6_prefix, *binding.add_ipv6_prefixes):
        if text.endswith("/128"):
            address = terms.ipv6_prefix(text)
            found.setdefault(terms.subnet(address), address)
    return found


def slice_of(snssai: Snssai | UnsetType) -> str:
    return snssai.canonical() if snssai else ""


def scope(binding: PcfBinding) -> tuple[str, str, str]:
    """A binding's domain, DNN and slice, within which an address belongs to one session."""
    return binding.ip_domain, binding.dnn.lower(), slice_of(binding.snssai)


def same_ue(one: PcfBinding, other: PcfBinding) -> bool:
    if one.supi or other.supi:
        return one.supi == other.supi
    return bool(one.gpsi) and one.gpsi == other.gpsi


def is_extended(binding: PcfBinding) -> bool:
    return bool(parse_features(binding.supp_feat or "") & EXTENDED_SAME_PCF)


class SessionKind(Kind[PcfBinding]):
    """The rules of a binding of a PCF for a PDU session."""

    name = "pdu"
    model = PcfBinding
    nullable = _ADDRESS_MEMBERS
    patchable = nullable | {"pcfId", "pcfFqdn", "pcfIpEndPoints", "pcfDiamHost", "pcfDiamRealm"}
    optional: ClassVar = {
        MULTI_UE_ADDR: ("addIpv6Prefixes", "addMacAddrs"),
        SAME_PCF: ("paraCom", "pcfSmFqdn", "pcfSmIpEndPoints"),
    }

    def __init__(self, *, by_subnet: bool = False) -> None:
        super().__init__()
        self.by_subnet = by_subnet
        self.decode_request = decode_session

    def check(self, binding: PcfBinding, dialect: Dialect) -> None:
        if dialect != "early-r15":
            if not binding.dnn:
                raise missing("/dnn")
            if not binding.snssai:
                raise missing("/snssai")
        _check_ue_address(binding, dialect == "strict")
        _check_pcf_address(binding, dialect)
        wanted = binding.para_com
        if wanted and not (wanted.supi or wanted.dnn or wanted.snssai):
            raise incorrect("/paraCom", "must hold supi, dnn or snssai", mandatory=False)

    def other_terms(self, binding: PcfBinding) -> list[Term]:
        found = identities(binding.supi, binding.gpsi)
        if _serves_sm_policy(binding):
            dnn, snssai = binding.dnn, slice_of(binding.snssai)
            for pair in ((dnn, snssai), (dnn, ""), ("", snssai)):
                found += (
                    (term := terms.sm_policy(*pair)),
                    terms.sm_policy_part(term, _part(binding)),
                )
        if self.by_subnet:
            found += subnets(binding)
        return found

    def supi(self, binding: PcfBinding) -> str:
        return binding.supi

    def conflict_terms(self, binding: PcfBinding) -> list[Term]:
        found = addresses(binding)
        if binding.ipv4_frame_route_list or binding.ipv6_frame_route_list:
            found += _routes(binding)
        return found

    def replaces(self, new: PcfBinding, old: PcfBinding, policy: Replace) -> bool:
        if policy == "never" or scope(new) != scope(old):
            return False
        if not overlap(addresses(new), addresses(old)):
            return False
        if not same_ue(new, old):
            return policy == "always" or new == old
        # A session that gains an address gets a further binding, and needs both (TS 29.521
        # clause 4.2.2.1).
        keeps_all = set(self.conflict_terms(old)) <= set(self.conflict_terms(new))
        return keeps_all and (bool(new.supi) or policy == "always" or new == old)

    def may_evict(self, new: PcfBinding, old: PcfBinding) -> bool:
        alike = same_ue(new, old) and scope(new) == scope(old)
        return alike and overlap(addresses(new), addresses(old))

    def exclusive(self, binding: PcfBinding) -> list[Term]:
        if not (wanted := binding.para_com):
            return []
        if wanted.supi:
            return [terms.supi(wanted.supi)]
        return [terms.sm_policy(wanted.dnn, slice_of(wanted.snssai))]

    def forbids(self, existing: PcfBinding, new: PcfBinding) -> dict[str, Any] | None:
        wanted = new.para_com
        if (
            wanted
            and _serves_sm_policy(existing)
            and wanted.supi in ("", existing.supi)
            and wanted.dnn.lower() in ("", existing.dnn.lower())
            and slice_of(wanted.snssai) in ("", slice_of(existing.snssai))
        ):
            return present(
                pcfSmFqdn=existing.pcf_sm_fqdn, pcfSmIpEndPoints=existing.pcf_sm_ip_end_points
            )
        return None


def _routes(binding: PcfBinding) -> list[Term]:
    ipv4 = map(terms.ipv4_network, binding.ipv4_frame_route_list)
    return [*ipv4, *map(terms.ipv6_prefix, binding.ipv6_frame_route_list)]


def _serves_sm_policy(binding: PcfBinding) -> bool:
    return bool(binding.pcf_sm_fqdn or binding.pcf_sm_ip_end_points)


def _part(binding: PcfBinding) -> int:
    """The part of the `sm_policy` terms in which a binding is listed.

    All that one restart of a PCF makes stale is in one part, and hides no binding in another.
    """
    life = f"{binding.pcf_id.lower()} {binding.recovery_time} {binding.bind_level}"
    return crc32(life.encode()) % terms.SM_POLICY_PARTS


def _check_ue_address(binding: PcfBinding, strict: bool) -> None:
    ip = binding.ipv4_addr or binding.ipv6_prefix or binding.add_ipv6_prefixes
    ethernet = binding.mac_addr48 or binding.add_mac_addrs
    if not (ip or ethernet or is_extended(binding)):
        raise missing("/ipv4Addr", "one of ipv4Addr, ipv6Prefix and macAddr48 is required")
    if strict and ip and ethernet:
        raise incorrect("/macAddr48", "cannot stand beside an IP address")
    if binding.ipv6_prefix:
        check_ipv6(binding.ipv6_prefix, "/ipv6Prefix", strict)
    if binding.add_ipv6_prefixes or binding.ipv6_frame_route_list:
        for i, prefix in enumerate(binding.add_ipv6_prefixes):
            check_ipv6(prefix, f"/addIpv6Prefixes/{i}", strict)
        for i, prefix in enumerate(binding.ipv6_frame_route_list):
            check_ipv6(prefix, f"/ipv6FrameRouteList/{i}", strict)


def _check_pcf_address(binding: PcfBinding, dialect: Dialect) -> None:
    strict = dialect == "strict"
    host, realm = binding.pcf_diam_host, binding.pcf_diam_realm
    reachable = (
        binding.pcf_fqdn
        or binding.pcf_ip_end_points
        or (host and realm)
        or is_extended(binding)
        or (dialect == "early-r15" and binding.pcf_svc_id)
    )
    if bool(host) != bool(realm) and (strict or not reachable) and not is_extended(binding):
        absent = "/pcfDiamRealm" if host else "/pcfDiamHost"
        raise missing(absent, "pcfDiamHost and pcfDiamRealm go together")
    if not reachable:
        raise missing("/pcfFqdn", "one of pcfFqdn, pcfIpEndPoints and pcfDiamHost is required")
    if binding.pcf_fqdn:
        check_host(binding.pcf_fqdn, "/pcfFqdn", strict)
    if host or realm or binding.pcf_sm_fqdn:
        check_host(binding.pcf_sm_fqdn, "/pcfSmFqdn", strict)
        check_host(host, "/pcfDiamHost", strict)
        check_host(realm, "/pcfDiamRealm", strict)
    check_end_points(binding.pcf_ip_end_points, "/pcfIpEndPoints", strict)
    if binding.pcf_sm_ip_end_points:
        check_end_points(binding.pcf_sm_ip_end_points, "/pcfSmIpEndPoints", strict)
    if strict and not (
        binding.pcf_sm_fqdn or binding.pcf_fqdn or binding.pcf_ip_end_points or host
    ):
        check_addressed(binding.pcf_sm_ip_end_points, "/pcfSmIpEndPoints")
    if strict and not (
        binding.pcf_fqdn or host or (is_extended(binding) and _serves_sm_policy(binding))
    ):
        check_addressed(binding.pcf_ip_end_points, "/pcfIpEndPoints")
