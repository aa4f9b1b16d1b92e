"""Which events belong to a call or a subscriber. These rules do no I/O."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from nf.bsf.rules.terms import Term
from nf.events.model import SUPI_TYPES, Event, Subject, Ue
from nf.history.addresses import Addresses
from nf.history.documents import ue_of
from nf.rx.store.keys import name_for

T = TypeVar("T")

_TAKING = ("bsf.register", "bsf.update")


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
    addresses: Addresses = field(default_factory=Addresses)
    calls: set[bytes] = field(default_factory=set)
    """Each Session-Id, and also its digest."""
    binding_ids: set[bytes] = field(default_factory=set)
    shared_gpsis: set[str] = field(default_factory=set)
    """GPSIs that another subscriber has too, and that therefore do not count as identities."""

    def is_named(self, ue: Ue) -> bool:
        return is_named(self.identities, ue)

    def learn(self, event: Subject, addresses: Iterable[Term]) -> None:
        """Takes note of an event that names this subscriber with these addresses."""
        if event.binding_id and not event.failed:
            self.binding_ids.add(event.binding_id)
        if event.session:
            self.calls |= {event.session, call_of(event)}
        self.addresses.add(addresses)

    def may_own(self, event: Subject) -> bool:
        """Whether an event has one of the subscriber's calls, bindings, identities or addresses."""
        has_call = (event.session or event.session_name) in self.calls
        if has_call or event.binding_id in self.binding_ids:
            return True
        ue = ue_of(event)
        has_identity = ue.supi in self.identities or ue.gpsi in self.identities
        return has_identity or self.addresses.overlap(ue)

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
        addresses = [term for text in texts for term in self.addresses.overlapping(text)]
        # A failure at an address that it never had is another UE's, even with its Session-Id.
        return [] if event.failed and texts and not addresses else self._call(event) + addresses

    def _call(self, event: Subject) -> list[bytes]:
        return [call_of(event)] if (event.session or event.session_name) in self.calls else []

    def is_own(self, event: Subject) -> bool | None:
        """Like the function `is_own`, but an event of one of its bindings is its own too."""
        has_binding = event.binding_id in self.binding_ids
        return has_binding or is_own(self.identities, ue_of(event), failed=event.failed)
