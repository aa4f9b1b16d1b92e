"""What the Rx agent asks of the BSF: which binding has this UE, and which bindings were lost?

This is the only module of the BSF that Rx imports. It does no I/O, so Rx's rules may use it too.
"""

from collections.abc import Awaitable, Callable, Generator
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Protocol

import msgspec

from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.choice import AmbiguousError
from nf.bsf.rules.kinds import identities
from nf.bsf.rules.matching import LooseFilters, Query, covers
from nf.bsf.rules.misses import Miss
from nf.bsf.rules.sessions import subnets
from nf.bsf.rules.ue import UeMembers
from nf.events.model import Ue

__all__ = [
    "AmbiguousError",
    "BindingLookup",
    "Match",
    "Miss",
    "OnLoss",
    "PcfBinding",
    "Ue",
    "UeQuery",
]


class UeQuery(msgspec.Struct, gc=False):
    """All that a request says about a UE. It has an address, a SUPI or a GPSI.

    The binding is looked up by the addresses. If there are none, it is looked up by the SUPI and
    then by the GPSI. Any other member rules a binding out only if that has a different value.
    """

    ipv4: bytes = b""
    """Four bytes, or none."""
    ipv6: bytes = b""
    """Sixteen bytes, or none."""
    ipv6_length: int = 128
    supi: str = ""
    gpsi: str = ""
    dnn: str = ""
    ip_domain: str = ""

    def as_discovery(self) -> Query:
        """The same question as a discovery of TS 29.521, for the BSF's own procedures."""
        filters = None
        if self.supi or self.gpsi or self.dnn or self.ip_domain:
            domain = self.ip_domain or None
            filters = LooseFilters(self.supi, self.gpsi, self.dnn.lower(), "", domain)
        ipv4 = self.ipv4 and terms.IPV4 + b"\x20" + self.ipv4
        if self.ipv6:
            address = terms.IPV6 + b"\x80" + self.ipv6
            prefix = terms.shortened(address, self.ipv6_length)
            # With bits beyond its length it is the UE's address, which also finds a /128.
            ipv6 = prefix if prefix[2:] == self.ipv6 else address
            return Query("dual", (ipv4, ipv6), filters) if ipv4 else Query("ipv6", (ipv6,), filters)
        if ipv4:
            return Query("ipv4", (ipv4,), filters)
        return Query("identity", tuple(identities(self.supi, self.gpsi)), filters)

    def address_in(self, binding: PcfBinding) -> IPv4Address | IPv6Address | None:
        """The UE's address to send to this binding's PCF.

        It is the query's address, or the binding's if the query has none. IPv4 is preferred, unless
        the query has both families and the binding has no IPv4 address. If the binding has only
        another address in the query's /64, it is that address, since the PCF knows no other.
        """
        if self.ipv4 and (binding.ipv4_addr or not self.ipv6):
            return IPv4Address(self.ipv4)
        if self.ipv6:
            asked = terms.IPV6 + b"\x80" + self.ipv6
            bound = None if covers(binding, asked) else subnets(binding).get(terms.subnet(asked))
            return IPv6Address((bound or asked)[2:])
        if binding.ipv4_addr:
            return IPv4Address(binding.ipv4_addr)
        prefix = binding.ipv6_prefix
        return IPv6Address(terms.ipv6_prefix(prefix)[2:]) if prefix else None


class _Summary(UeMembers):
    """The members of a binding that every new session needs, which are quicker to read than all."""

    pcf_diam_host: str = ""
    pcf_diam_realm: str = ""


_summary = msgspec.json.Decoder(_Summary).decode


class Match(msgspec.Struct, gc=False):
    """The binding that a query has found: the JSON of a PcfBinding, its UE, and its PCF's Diameter
    identity and realm. Those two are empty if the binding has none.
    """

    json: bytes
    ue: Ue
    pcf_diam_host: str
    pcf_diam_realm: str


def match_of(binding: bytes) -> Match:
    found = _summary(binding)
    addresses = list(filter(None, (found.ipv4_addr, found.ipv6_prefix, found.mac_addr48)))
    ue = Ue(found.supi, found.gpsi, addresses)
    return Match(binding, ue, found.pcf_diam_host, found.pcf_diam_realm)


OnLoss = Callable[[Match, float], Awaitable[None]]
"""Is given each binding that is removed because its PCF has restarted or left, or by the operator,
and the steady time at which that binding was registered."""


class BindingLookup(Protocol):
    """What the BSF offers the Rx agent."""

    def find(self, ue: UeQuery) -> Generator[Any, Any, Match | Miss]:
        """Finds the UE's binding, and counts the discovery. `nf.store.steps` runs this generator.

        A `Miss` means that the UE has no binding, and never that the store has failed. Raises
        AmbiguousError if several bindings match and none of them can be chosen.
        """

    async def registrations(self, ue: UeQuery) -> list[tuple[PcfBinding, float]]:
        """Every binding that matches, each with the steady time at which it was registered."""
