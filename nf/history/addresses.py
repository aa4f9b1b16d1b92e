"""Whether a UE is at one of some addresses. The history and the trace share this rule."""

from collections.abc import Iterable

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import Ue


class Addresses:
    """A set of IP addresses, prefixes and MAC addresses, which is quick even with thousands."""

    def __init__(self, given: Iterable[Term] = ()) -> None:
        self._by_length: dict[bytes, set[Term]] = {}
        """The terms by their first two bytes, which are an IP prefix's family and length."""
        self.add(given)

    def __bool__(self) -> bool:
        return bool(self._by_length)

    def add(self, given: Iterable[Term]) -> None:
        for term in given:
            self._by_length.setdefault(term[:2], set()).add(term)

    def overlap(self, ue: Ue) -> bool:
        """Whether any of these overlaps an address of the UE."""
        return any(map(self.overlapping, ue.addresses))

    def overlapping(self, text: str) -> list[Term]:
        """Those that equal this address or prefix, cover it, or lie in it."""
        if not (self._by_length and (term := address_term(text))):
            return []
        if term[:1] not in (terms.IPV4, terms.IPV6):
            return [term] if term in self._by_length.get(term[:2], ()) else []
        found = []
        for (family, length), alike in self._by_length.items():
            if family == term[0] and length > term[1]:
                found += [each for each in alike if terms.contains(term, each)]
            elif family == term[0] and (covering := terms.shortened(term, length)) in alike:
                found.append(covering)
        return found
