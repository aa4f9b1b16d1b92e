"""The criteria by which an operator looks for bindings. They accept the spellings people type."""

import re
from dataclasses import dataclass, fields
from functools import cached_property

from nf.base.errors import UserError
from nf.base.pasted import PEER_LABELS, pasted, unlabelled
from nf.bsf.model import AnyBinding, PcfBinding
from nf.bsf.procedures.operator.spellings import address_in, gpsi_in, supi_in
from nf.bsf.rules import terms
from nf.bsf.rules.pcfs import Place, is_at, place
from nf.bsf.rules.sessions import addresses
from nf.bsf.rules.terms import Term

_HOST = re.compile(r"[\w.:%-]+")
_DIAMETER_URI = re.compile(r"(aaas?://[^;]+)(?:;[\w=;-]*)?", re.IGNORECASE)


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
        for name in ("address", "subnet", "pcf_id", "pcf", "dnn", "ip_domain"):
            if text := getattr(self, name):
                object.__setattr__(self, name, pasted(text))
        _ = self.address_term, self.network, self._place

    def check_understood(self) -> None:
        """Raises CriterionError for an odd identity. Call it when a search has found nothing."""
        if self.supi is not None and not supi_in(self.supi).is_understood:
            example = "a SUPI such as imsi-001010000000001"
            raise CriterionError("supi", f"'{self.supi}' is not understood as {example}")
        if self.gpsi is not None and not gpsi_in(self.gpsi).is_understood:
            example = "a GPSI such as +12025550100, with its country code"
            raise CriterionError("gpsi", f"'{self.gpsi}' is not understood as {example}")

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
            f"{n.replace('_', ' ')} {pasted(value)}" for n, value in given if value is not None
        )

    @cached_property
    def supis(self) -> list[str]:
        return [] if self.supi is None else supi_in(self.supi).spellings

    @cached_property
    def gpsis(self) -> list[str]:
        return [] if self.gpsi is None else gpsi_in(self.gpsi).spellings

    @cached_property
    def address_term(self) -> Term | None:
        if self.address is None:
            return None
        if term := address_in(self.address):
            return term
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
            and (self._place is None or self._has_pcf(model, self._place))
        )

    def _has_pcf(self, model: AnyBinding, wanted: Place) -> bool:
        """The port of a Diameter URI is not held against a Diameter host that has none."""
        is_diameter = _DIAMETER_URI.search(self.pcf or "")
        return is_at(model, wanted) or bool(
            is_diameter and place(getattr(model, "pcf_diam_host", "")) == Place(wanted.host)
        )

    @cached_property
    def network(self) -> Term | None:
        if self.subnet is None:
            return None
        if "/" in self.subnet and (network := address_in(self.subnet)):
            return network
        reason = f"{self.subnet} is not a subnet such as 10.45.0.0/16 or 2001:db8::/48"
        raise CriterionError("subnet", reason)

    @cached_property
    def _place(self) -> Place | None:
        if self.pcf is None:
            return None
        text = unlabelled(self.pcf, PEER_LABELS).rstrip(",;")
        found = place(uri[1] if (uri := _DIAMETER_URI.fullmatch(text)) else text)
        # What follows an address's slash is a prefix length, not the path of a URL.
        if _HOST.fullmatch(found.host) and (text.count("//") == 1 or "/" not in text):
            return found
        raise CriterionError("pcf", f"'{self.pcf}' is not one host name, IP address or id")


def _within(model: AnyBinding, network: Term) -> bool:
    own = addresses(model) if isinstance(model, PcfBinding) else []
    return any(terms.contains(network, address) for address in own)
