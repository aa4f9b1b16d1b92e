"""Which events belong to an address, a call or a subscriber. These rules do no I/O."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import Subject, Ue
from nf.history.documents import ue_of
from nf.rx.store.keys import name_for

T = TypeVar("T")

_term_of = functools.lru_cache(maxsize=1 << 14)(address_term)


def touched(ue: Ue, networks: Sequence[Term]) -> list[Term]:
    """Those of the networks in which the UE has an address, or that a prefix of the UE covers."""
    own = [term for text in (ue.addresses if networks else ()) if (term := _term_of(text))]
    return [network for network in networks if any(_overlap(one, network) for one in own)]


def _overlap(one: Term, other: Term) -> bool:
    if one[:1] not in (terms.IPV4, terms.IPV6) or one[:2] == other[:2]:
        return one == other
    return terms.contains(one, other) or terms.contains(other, one)


def call_of(event: Subject) -> bytes:
    """The digest of the event's Session-Id, or nothing if it is about no call."""
    return name_for(event.session) if event.session else event.session_name


@dataclass(slots=True)
class Subscriber:
    """What is known of one subscriber: its identities, and the addresses and calls that it has had.

    An event that names no identity may be its own, if it has one of those addresses or calls.
    """

    identities: set[str]
    addresses: list[Term] = field(default_factory=list)
    calls: set[bytes] = field(default_factory=set)
    """Each Session-Id, and also its digest."""
    _by_address: dict[str, list[Term]] = field(default_factory=dict)

    def is_named(self, ue: Ue) -> bool:
        """Whether the UE is this one. A SUPI that is another's outweighs a GPSI."""
        if ue.supi and self._has_supi:
            return ue.supi in self.identities
        return ue.supi in self.identities or ue.gpsi in self.identities

    def learn(self, event: Subject, addresses: Iterable[Term]) -> None:
        """Takes note of an event that names this subscriber with these addresses."""
        if event.session:
            self.calls |= {event.session, call_of(event)}
        self.addresses += [term for term in addresses if term not in self.addresses]
        self._by_address.clear()

    def shared_with(self, event: Subject) -> list[bytes]:
        """The subscriber's calls and addresses that an event has too, the call first."""
        has_call = (event.session or event.session_name) in self.calls
        shared = [call_of(event)] if has_call else []
        for text in ue_of(event).addresses if self.addresses else ():
            if (found := self._by_address.get(text)) is None:
                found = self._by_address[text] = touched(Ue(addresses=[text]), self.addresses)
            shared += found
        return shared

    def own_among(self, events: Iterable[tuple[Subject, T]]) -> Iterator[T]:
        """Picks the subscriber's events from all that share something with it, oldest first.

        Addresses and Session-Ids change hands. An event without an identity goes to whoever had
        its call or address last, or before anybody had it, to whoever had it first.
        """
        listed = [(each, self.shared_with(each), self._is_own(each), item) for each, item in events]
        is_ours: dict[bytes, bool] = {}
        for event, shared, is_own, _ in reversed(listed):
            if is_own is not None and not event.failed:
                is_ours |= dict.fromkeys(shared, is_own)
        for event, shared, is_own, item in listed:
            if is_own is None:
                is_own = next((is_ours[each] for each in shared if each in is_ours), bool(shared))
                if is_own and (call := call_of(event)):
                    is_ours[call] = True
            # A request that failed may join one UE's name to another's address.
            elif not event.failed:
                is_ours |= dict.fromkeys(shared, is_own)
            if is_own:
                yield item

    @property
    def _has_supi(self) -> bool:
        return any(name.startswith(("imsi-", "nai-", "gci-", "gli-")) for name in self.identities)

    def _is_own(self, event: Subject) -> bool | None:
        """Whether the event is this subscriber's by its identities, or None if those do not say.

        A P-CSCF's E.164 number that has found no binding says nothing against it.
        """
        if self.is_named(ue := ue_of(event)):
            return True
        return False if ue.supi or (ue.gpsi and not event.failed) else None
