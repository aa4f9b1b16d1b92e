"""What differs between the kinds of binding, so that one `Registry` can serve all three.

The kinds for a UE and for an MBS session are here, and the kind for a PDU session is in `sessions`.
This module also checks the members whose form depends on the dialect. Each check raises a Problem.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import msgspec

from nf.bsf.model import RECOVERY, AnyBinding, IpEndPoint, PcfForUeBinding, PcfMbsBinding
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.settings import Dialect, Replace
from nf.sbi.problem import incorrect, missing

M = TypeVar("M", bound=AnyBinding)

_FQDN = re.compile(r"(?:[0-9A-Za-z](?:[-0-9A-Za-z]{0,61}[0-9A-Za-z])?\.)+[A-Za-z]{2,63}\.?")
_NOT_RFC_5952 = re.compile(r"[A-F.]|(?:^|:)0[0-9a-f]")


class _Subject(msgspec.Struct, gc=False):
    supi: str = ""


_subject = msgspec.json.Decoder(_Subject).decode


class Kind(ABC, Generic[M]):
    """The rules of one kind of binding: what is valid, what finds it, and what it replaces."""

    name: str
    """The kind's name in keys and metrics."""
    model: type[M]
    patchable: frozenset[str]
    nullable: frozenset[str] = frozenset()
    """The members that the OpenAPI lets a patch remove."""
    optional: ClassVar[Mapping[int, tuple[str, ...]]] = {}
    """The members that belong to each feature."""
    by_subnet = False
    """Whether a binding's terms include the /64 of each IPv6 address that it has as a /128."""

    def __init__(self) -> None:
        self.decode: Callable[[bytes], M] = msgspec.json.Decoder(self.model).decode
        self.decode_request: Callable[[bytes], M] = self.decode
        """Accepts the same bodies as `decode`, but its result may be of a subclass."""

    @abstractmethod
    def check(self, binding: M, dialect: Dialect) -> None:
        """Raises a Problem if the binding breaks a condition of the specification."""

    def terms(self, binding: M) -> list[Term]:
        """The terms that find a binding. The first is usually its home (see `rules.record`)."""
        return self.conflict_terms(binding) + self.other_terms(binding)

    def conflict_terms(self, binding: M) -> list[Term]:
        """The terms under which this binding may replace others, such as its addresses.

        Only a limited number of bindings may share each of these terms.
        """
        return []

    @abstractmethod
    def other_terms(self, binding: M) -> list[Term]:
        """The binding's terms that are not conflict terms."""

    def supi(self, binding: M) -> str:
        """The UE whose subscribers hear of this binding."""
        return ""

    def stored_supi(self, body: bytes) -> str:
        """The result of `supi` for a binding's stored JSON, without decoding the other members."""
        return _subject(body).supi if "supi" in self.model.__struct_fields__ else ""

    def replaces(self, new: M, old: M, policy: Replace) -> bool:
        return False

    def may_evict(self, new: M, old: M) -> bool:
        """Whether `old` may be removed when there is no other room for `new`."""
        return False

    def exclusive(self, binding: M) -> list[Term]:
        """The terms that find the bindings which may forbid this one."""
        return []

    def forbids(self, existing: M, new: M) -> dict[str, Any] | None:
        """None if `existing` allows `new`. Otherwise, the refusal's members that name its PCF."""
        return None


def present(**members: Any) -> dict[str, Any]:
    """The members that have a value, as JSON."""
    return {name: msgspec.to_builtins(value) for name, value in members.items() if value}


def identities(supi: str, gpsi: str) -> list[Term]:
    found = [terms.supi(supi)] if supi else []
    if gpsi:
        found.append(terms.gpsi(gpsi))
    return found


def overlap(ours: Sequence[Term], theirs: Sequence[Term]) -> bool:
    return not set(ours).isdisjoint(theirs)


class UeKind(Kind[PcfForUeBinding]):
    """The rules of a binding of a PCF for a UE."""

    name = "ue"
    model = PcfForUeBinding
    patchable = frozenset(("pcfForUeFqdn", "pcfForUeIpEndPoints", "pcfId"))
    optional: ClassVar = {RECOVERY: ("recoveryTime",)}

    def check(self, binding: PcfForUeBinding, dialect: Dialect) -> None:
        name, points = binding.pcf_for_ue_fqdn, binding.pcf_for_ue_ip_end_points
        _check_pcf(name, points, "pcfForUe", dialect == "strict")

    def other_terms(self, binding: PcfForUeBinding) -> list[Term]:
        return identities("", binding.gpsi)

    def supi(self, binding: PcfForUeBinding) -> str:
        return binding.supi

    def conflict_terms(self, binding: PcfForUeBinding) -> list[Term]:
        return [terms.supi(binding.supi)]

    def replaces(self, new: PcfForUeBinding, old: PcfForUeBinding, policy: Replace) -> bool:
        # A UE may have several PCFs (AM policy, UE policy), so only an equal binding replaces.
        return policy != "never" and new == old


class MbsKind(Kind[PcfMbsBinding]):
    """The rules of a binding of a PCF for an MBS session, which can have only one PCF."""

    name = "mbs"
    model = PcfMbsBinding
    patchable = frozenset(("pcfFqdn", "pcfIpEndPoints", "pcfId"))

    def check(self, binding: PcfMbsBinding, dialect: Dialect) -> None:
        try:
            self.terms(binding)
        except ValueError as error:
            raise incorrect("/mbsSessionId", str(error)) from None
        strict = dialect == "strict"
        _check_pcf(binding.pcf_fqdn, binding.pcf_ip_end_points, "pcf", strict)
        if ssm := binding.mbs_session_id.ssm:
            for address in (ssm.source_ip_addr, ssm.dest_ip_addr):
                if address.ipv6_addr:
                    check_ipv6(address.ipv6_addr, "/mbsSessionId/ssm", strict, terms.ipv6)
                if address.ipv6_prefix:
                    check_ipv6(address.ipv6_prefix, "/mbsSessionId/ssm", strict)

    def other_terms(self, binding: PcfMbsBinding) -> list[Term]:
        return terms.mbs_session(binding.mbs_session_id)

    def exclusive(self, binding: PcfMbsBinding) -> list[Term]:
        return self.terms(binding)

    def forbids(self, existing: PcfMbsBinding, new: PcfMbsBinding) -> dict[str, Any] | None:
        return present(pcfFqdn=existing.pcf_fqdn, pcfIpEndPoints=existing.pcf_ip_end_points)


def _check_pcf(name: str, points: Sequence[IpEndPoint], stem: str, strict: bool) -> None:
    """Checks a PCF's host name and end points, whose members' names begin with `stem`."""
    if not (name or points):
        raise missing(f"/{stem}Fqdn", f"{stem}Fqdn or {stem}IpEndPoints is required")
    check_host(name, f"/{stem}Fqdn", strict)
    check_end_points(points, f"/{stem}IpEndPoints", strict)
    if strict and not name:
        check_addressed(points, f"/{stem}IpEndPoints")


def check_host(name: str, pointer: str, strict: bool) -> None:
    """Checks a host name. Only `strict` requires the syntax of an FQDN.

    Release 15 lets an FQDN be any string, and free5GC puts a URL there.
    """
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
    """Raises a Problem if there are end points and none of them has an IP address.

    Call it when the binding has no host name, since a port alone then leads nowhere.
    """
    if points and not any(point.ipv4_address or point.ipv6_address for point in points):
        raise incorrect(pointer, "must hold an ipv4Address or an ipv6Address, or come with an FQDN")
