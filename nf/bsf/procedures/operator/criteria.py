"""The criteria by which an operator looks for bindings. They accept the spellings people type."""

import re
from dataclasses import dataclass, fields
from functools import cached_property
from ipaddress import ip_network

from nf.base.errors import UserError
from nf.bsf.model import AnyBinding, PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.pcfs import Place, is_at, place
from nf.bsf.rules.sessions import addresses
from nf.bsf.rules.terms import Term

_TYPED = re.compile(r"(?:imsi|nai|gci|gli|msisdn|extid)-", re.IGNORECASE | re.ASCII)
_NUMBER = re.compile(r"\+?[0-9][0-9 ().-]*")
_HOST = re.compile(r"[^\s/*,]+")


class CriterionError(UserError):
    """A criterion is written so that it cannot match any binding."""

    def __init__(self, criterion: str, reason: str) -> None:
        super().__init__(reason)
        self.criterion = criterion


@dataclass(frozen=True)
class Criteria:
    """What a binding must match, in every member that is given. May raise CriterionError."""

    address: str | None = None
    """IPv4, IPv6 or MAC, matched as a discovery would."""
    subnet: str | None = None
    """A subnet that holds one of the UE's own addresses."""
    supi: str | None = None
    gpsi: str | None = None
    pcf_id: str | None = None
    pcf: str | None = None
    """A name, an address or an id of the PCF."""
    dnn: str | None = None
    ip_domain: str | None = None

    def __post_init__(self) -> None:
        _ = self.address_term, self.network, self._place

    @property
    def selective(self) -> bool:
        """Whether the criteria name a UE, a PCF or a range of addresses."""
        given = (self.address, self.subnet, self.supi, self.gpsi, self.pcf_id, self.pcf)
        return any(value is not None for value in given)

    @property
    def names_ue(self) -> bool:
        return (self.address, self.supi, self.gpsi) != (None, None, None)

    def __str__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in fields(self))
        return ", ".join(
            f"{n.replace('_', ' ')} {value}" for n, value in given if value is not None
        )

    @cached_property
    def supis(self) -> list[str]:
        return [] if self.supi is None else _spellings(self.supi, "imsi", "nai")

    @cached_property
    def gpsis(self) -> list[str]:
        return [] if self.gpsi is None else _spellings(self.gpsi, "msisdn", "extid")

    @cached_property
    def address_term(self) -> Term | None:
        if self.address is None:
            return None
        if network := _prefix(self.address):
            return network
        digits = self.address.replace("-", "").replace(":", "")
        if re.fullmatch("[0-9A-Fa-f]{12}", digits):
            return terms.mac(digits)
        raise CriterionError("address", f"{self.address} is not an IPv4, IPv6 or MAC address")

    def admit(self, model: AnyBinding) -> bool:
        """Whether a binding meets all criteria but `address`, which depends on other bindings."""

        def held(name: str) -> str:
            return getattr(model, name, "")

        return (
            (self.supi is None or held("supi") in self.supis)
            and (self.gpsi is None or held("gpsi") in self.gpsis)
            and self.ip_domain in (None, held("ip_domain"))
            and (self.dnn is None or self.dnn.lower() == held("dnn").lower())
            and (self.pcf_id is None or self.pcf_id.lower() == model.pcf_id.lower())
            and (self.network is None or _within(model, self.network))
            and (self._place is None or is_at(model, self._place))
        )

    @cached_property
    def network(self) -> Term | None:
        if self.subnet is None:
            return None
        if "/" in self.subnet and (network := _prefix(self.subnet)):
            return network
        reason = f"{self.subnet} is not a subnet such as 10.45.0.0/16 or 2001:db8::/48"
        raise CriterionError("subnet", reason)

    @cached_property
    def _place(self) -> Place | None:
        if self.pcf is None:
            return None
        found = place(self.pcf.strip())
        # What follows an address's slash is a prefix length, not the path of a URL.
        if _HOST.fullmatch(found.host) and ("//" in self.pcf or "/" not in self.pcf):
            return found
        raise CriterionError("pcf", f"'{self.pcf}' is not one host name, IP address or id")


def _spellings(text: str, numeric: str, named: str) -> list[str]:
    """The spellings to try for a SUPI or GPSI: as it was typed, and in the form of TS 29.571.

    Text without a prefix gets the prefix `numeric` if it is a number, and otherwise `named`.
    """
    bare = text.strip()
    if typed := _TYPED.match(bare):
        meant = typed[0].lower() + bare[typed.end() :]
    elif _NUMBER.fullmatch(bare):
        meant = f"{numeric}-{re.sub('[^0-9]', '', bare)}"
    else:
        meant = f"{named}-{bare}"
    return [spelling for spelling in dict.fromkeys((text, meant)) if spelling]


def _prefix(text: str) -> Term | None:
    try:
        network = ip_network(re.sub(r"%[^/]*", "", text.strip()), strict=False)
    except ValueError:
        return None
    return (terms.ipv4_network if network.version == 4 else terms.ipv6_prefix)(str(network))


def _within(model: AnyBinding, network: Term) -> bool:
    own = addresses(model) if isinstance(model, PcfBinding) else []
    return any(terms.contains(network, address) for address in own)
