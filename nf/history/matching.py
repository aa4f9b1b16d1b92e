"""Which events belong to an address, a call or a subscriber. These rules do no I/O."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import SUPI_TYPES, Event, Subject, Ue
from nf.history.documents import ue_of
from nf.rx.store.keys import name_for

T = TypeVar("T")

_TAKING = ("bsf.register", "bsf.update")


def touched(ue: Ue, networks: Sequence[Term]) -> list[Term]:
    """Those of the networks in which the UE has an address, or that a prefix of the UE covers."""
    own = filter(None, map(address_term, ue.addresses if networks else ()))
    return [network for one in own for network in networks if _overlap(one, network)]


def _overlap(one: Term, other: Term) -> bool:
    if one[:1] not in (terms.IPV4, terms.IPV6) or one[:2] == other[:2]:
        return one == other
    return terms.contains(one, other) or terms.contains(other, one)


def call_of(event: Subject) -> bytes:
    """The digest of the event's Session-Id, or nothing if it is about no call."""
    return name_for(event.session) if event.session else event.session_name


def is_named(identities: Collection[str], ue: Ue) -> bool:
    """Whether the UE has a subscriber's identities. A SUPI that is another's outweighs a GPSI."""
    if ue.supi and any(name.startswith(SUPI_TYPES) for name in identities):
        return ue.supi in identities
    return ue.supi in identities or ue.gpsi in identities


def is_own(identities: Collection[str], ue: Ue, *, failed: bool) -> bool | None:
    """Whether a message is a subscriber's, or None if only its call or address can tell.

    A success without its identities was not served by its binding. A P-CSCF's E.164 number that
    has found no binding says nothing against it.
    """
    if is_named(identities, ue):
        return True
    return False if ue.supi or (ue.name and not failed) else None


@dataclass(slots=True)
class Subscriber:
    """What is known of one subscriber: its identities, bindings, addresses and calls.

    An event that names no identity may be its own, if it has one of those addresses or calls.
    """

    identities: set[str]
    addresses: list[Term] = field(default_factory=list)
    calls: set[bytes] = field(default_factory=set)
    """Each Session-Id, and also its digest."""
    binding_ids: set[bytes] = field(default_factory=set)
    shared_gpsis: set[str] = field(default_factory=set)
    """GPSIs that another subscriber has too, and that therefore do not count as identities."""
    _by_length: dict[bytes, set[Term]] = field(default_factory=dict)
    """The addresses by their first two bytes, which are an IP prefix's family and length."""

    def __post_init__(self) -> None:
        given, self.addresses = self.addresses, []
        self._add_addresses(given)

    def is_named(self, ue: Ue) -> bool:
        return is_named(self.identities, ue)

    def learn(self, event: Subject, addresses: Iterable[Term]) -> None:
        """Takes note of an event that names this subscriber with these addresses."""
        if event.binding_id and not event.failed:
            self.binding_ids.add(event.binding_id)
        if event.session:
            self.calls |= {event.session, call_of(event)}
        self._add_addresses(addresses)

    def is_at(self, ue: Ue) -> bool:
        """Whether the UE has one of the subscriber's addresses."""
        return any(map(self._addresses_like, ue.addresses))

    def may_own(self, event: Subject) -> bool:
        """Whether an event has one of the subscriber's calls, bindings, identities or addresses."""
        has_call = (event.session or event.session_name) in self.calls
        if has_call or event.binding_id in self.binding_ids:
            return True
        ue = ue_of(event)
        return ue.supi in self.identities or ue.gpsi in self.identities or self.is_at(ue)

    def own_among(self, events: Iterable[tuple[Event, T]]) -> Iterator[T]:
        """Picks the subscriber's events from all that it may own, which come oldest first.

        Addresses and Session-Ids change hands. An event without an identity goes to whoever had
        its call or address last, or before anybody had it, to whoever had it first.
        """
        listed = [(each, self._shared(each), self.is_own(each), item) for each, item in events]
        is_ours: dict[bytes, bool] = {}
        for event, shared, is_own, _ in reversed(listed):
            if is_own is not None and not event.failed:
                is_ours |= dict.fromkeys(shared, is_own)
        for event, shared, is_own, item in listed:
            # A request that failed may join one UE's name to another's address.
            if is_own is not None and not event.failed:
                # An address may have gone to the next UE before the last has hung up or left.
                takes = event.placed or event.operation in _TAKING
                is_ours |= dict.fromkeys(shared if takes else self._call(event), is_own)
            known = (is_ours[each] for each in shared if each in is_ours)
            if next(known, bool(shared)) if is_own is None else is_own:
                yield item

    def _shared(self, event: Subject) -> list[bytes]:
        """The subscriber's call and addresses that an event has too, the call first."""
        texts = ue_of(event).addresses
        addresses = [term for text in texts for term in self._addresses_like(text)]
        # A failure at an address that it never had is another UE's, even with its Session-Id.
        return [] if event.failed and texts and not addresses else self._call(event) + addresses

    def _call(self, event: Subject) -> list[bytes]:
        return [call_of(event)] if (event.session or event.session_name) in self.calls else []

    def _add_addresses(self, addresses: Iterable[Term]) -> None:
        for term in addresses:
            if term not in (alike := self._by_length.setdefault(term[:2], set())):
                alike.add(term)
                self.addresses.append(term)

    def _addresses_like(self, text: str) -> list[Term]:
        """What `touched` gives, but quickly even for a UE that has had thousands of addresses."""
        if not (self.addresses and (term := address_term(text))):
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

    def is_own(self, event: Subject) -> bool | None:
        """Like the function `is_own`, but an event of one of its bindings is its own too."""
        has_binding = event.binding_id in self.binding_ids
        return has_binding or is_own(self.identities, ue_of(event), failed=event.failed)
