"""What makes PFDs valid, and what a consumer may see of them."""

from collections.abc import Collection

import msgspec
from msgspec.structs import replace

from nf.pfd.model import Feature, Pfd
from nf.pfd.rules.ipfilter import check_ip_filter_rule

MAX_PFDS = 1024
MAX_APPLICATION_BYTES = 4 << 20
_PFCP_BYTES = 65_535
"""The length of a PFCP message has 16 bits (TS 29.244 clause 7.2.2)."""
# TSL_SCN is spelt so in TS 29.122, which leaves the enumeration open.
DN_PROTOCOLS = ("DNS_QNAME", "TLS_SNI", "TLS_SAN", "TSL_SCN")


class RuleError(ValueError):
    """A PFD is invalid. `pointer` is the JSON pointer of the member at fault."""

    def __init__(self, pointer: str, reason: str) -> None:
        super().__init__(reason)
        self.pointer = pointer


def admit_pfd(pfd: Pfd) -> Pfd:
    """Checks a PFD, and returns it in the form that is stored.

    URL and domain patterns are not compiled, because they are the UPF's to interpret.
    """
    if not (pfd.flow_descriptions or pfd.urls or pfd.domain_names):
        raise RuleError("", "needs flowDescriptions, urls or domainNames")
    if pfd.dn_protocol and not pfd.domain_names:
        raise RuleError("/dnProtocol", "is allowed only with domainNames")
    for index, rule in enumerate(pfd.flow_descriptions):
        try:
            check_ip_filter_rule(rule)
        except ValueError as error:
            raise RuleError(f"/flowDescriptions/{index}", str(error)) from None
    protocol = dn_protocol_named(pfd.dn_protocol)
    return replace(pfd, dn_protocol=protocol) if protocol else pfd


def dn_protocol_named(text: str) -> str | None:
    """The standard spelling of a `dnProtocol`, or None if `text` names none."""
    protocol = text.upper().replace("TLS_SCN", "TSL_SCN")
    return protocol if protocol in DN_PROTOCOLS else None


def check_size(pfds: Collection[Pfd]) -> None:
    if not 1 <= len(pfds) <= MAX_PFDS:
        raise RuleError("", f"an application has 1 to {MAX_PFDS} PFDs")
    if len(msgspec.json.encode(list(pfds))) > MAX_APPLICATION_BYTES:
        raise RuleError("", f"the PFDs are over the limit of {MAX_APPLICATION_BYTES} bytes")


def size_warning(pfds: Collection[Pfd]) -> str | None:
    """Says that an SMF may not take an application of this size, or is None for a smaller one."""
    if (size := len(msgspec.json.encode(list(pfds)))) <= _PFCP_BYTES:
        return None
    return (
        f"has {size >> 10:,} KiB of rules, and one PFCP message to a UPF holds 64 KiB;"
        " check that your SMFs and UPFs take so many"
    )


def visible(pfds: tuple[Pfd, ...], features: Feature) -> tuple[Pfd, ...]:
    """The PFDs without `dnProtocol`, unless the consumer has negotiated that feature."""
    if Feature.DOMAIN_NAME_PROTOCOL in features:
        return pfds
    return tuple([replace(pfd, dn_protocol="") if pfd.dn_protocol else pfd for pfd in pfds])
