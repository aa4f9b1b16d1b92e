"""Why a discovery has found nothing, judged by the bindings that it has passed over."""

from typing import Literal

import msgspec

from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.matching import Filters, Query, covers
from nf.bsf.rules.sessions import addresses, slice_of, subnets
from nf.bsf.rules.terms import Term
from nf.events.model import Failure

_ASKED = {"identity": "identity", "mac": "MAC address"}
_LONGEST_WHY = 500
MOST_COMPARED = 16
"""How many of the bindings that a discovery has passed over are looked at."""


class Miss(msgspec.Struct, gc=False):
    """The outcome of a discovery that has found no binding. It counts as false."""

    reason: Failure
    why: str

    def __bool__(self) -> Literal[False]:
        return False


def asked_for(query: Query) -> str:
    return _ASKED.get(query.kind, "address")


def miss_of(query: Query, *, by_subnet: bool) -> Miss:
    """Explains a query's miss by the binding that differs least from it."""
    near, first = [each.model for each in query.passed_over[:MOST_COMPARED]], query.terms[0]
    if query.kind == "dual":
        has_ipv4 = any(first in addresses(each) for each in near)
        near = [each for each in near if _fits_both(each, *query.terms, by_subnet=by_subnet)]
        if has_ipv4 and not near:
            why = "a binding has this IPv4 address, but with another IPv6 prefix"
            return Miss(Failure.BINDING_DIFFERS, why)
    if not (near and (filters := query.filters)):
        return Miss(Failure.NO_BINDING, f"no binding has this {asked_for(query)}")
    nearest = min(near, key=lambda each: len(_differences(filters, each)))
    held = "an address in this /64" if other_address(nearest, first) else f"this {asked_for(query)}"
    differences = " and ".join(_differences(filters, nearest))
    return Miss(Failure.BINDING_DIFFERS, f"a binding has {held}, but {differences}"[:_LONGEST_WHY])


def other_address(binding: PcfBinding, asked: Term) -> Term | None:
    """The binding's /128 in the /64 of `asked`, unless the binding covers `asked` itself."""
    bound = subnets(binding).get(terms.subnet(asked))
    return bound if bound and not covers(binding, asked) else None


def _fits_both(binding: PcfBinding, ipv4: Term, ipv6: Term, *, by_subnet: bool) -> bool:
    """Whether a binding that was found by one of two addresses does not contradict the other."""
    if not (binding.ipv4_addr and (binding.ipv6_prefix or binding.add_ipv6_prefixes)):
        return True
    has_ipv6 = covers(binding, ipv6) or (by_subnet and terms.subnet(ipv6) in subnets(binding))
    return has_ipv6 and ipv4 in addresses(binding)


def _differences(filters: Filters, binding: PcfBinding) -> list[str]:
    held = {
        "supi": binding.supi,
        "gpsi": binding.gpsi,
        "dnn": binding.dnn,
        "snssai": slice_of(binding.snssai),
        "ip_domain": binding.ip_domain,
    }
    return [
        f"its {name.replace('_d', 'D')} is {value or 'not set'} (asked: {asked})"
        for name, value in held.items()
        # Each filter is tried alone, and as strictly as the query's interface (HTTP or Rx) does.
        if not type(filters)(**{name: (asked := getattr(filters, name))}).admit(binding)
    ]
