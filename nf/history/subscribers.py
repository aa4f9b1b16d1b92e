"""Finding one subscriber's events, even those that name only its address or its call."""

import asyncio
import math
import re
from collections.abc import Collection, Sequence

from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.search import Search
from nf.bsf.rules.ue import address_term
from nf.events.model import Event, Subject, Ue
from nf.events.parts import BINDINGS, CALLS, FAILED_CALLS, FAILURES, PARTS, Part
from nf.events.store import EventStore, Listed
from nf.history.documents import ue_of
from nf.history.matching import Subscriber
from nf.history.scanning import Found, Test, newest_in, order_of

MOST_OF_ONE_UE = 100_000
"""How many events, newest first, are examined for one subscriber."""

_MOST_BINDINGS = 32
# A SUPI leads to a GPSI, or the reverse. A second round finds what has only that.
_MOST_ROUNDS = 2
_IPV4 = re.compile(r"[0-9.]+")
_LEARNT_PER_TURN = 256


class SubscriberSearch:
    """Learns a subscriber's identities, addresses and calls, and picks its events by them."""

    def __init__(self, stored: EventStore, bindings: Search) -> None:
        self._stored = stored
        self._bindings = bindings

    async def events_of(
        self, subscriber: Subscriber, since: float = 0, until: float = math.inf
    ) -> list[Found]:
        """A subscriber's events, newest first. Those outside the period may be incomplete.

        The routine parts are large, so they are decoded only where they have a text that matters.
        """
        listed = await self._stored.listing(PARTS, 0, math.inf)
        named = await self._naming(subscriber, listed)
        if not (named or subscriber.addresses):
            return []

        async def near(
            parts: Sequence[Part], start: float, end: float, texts: Collection[bytes] = ()
        ) -> list[Found]:
            chunks = [each for each in listed if each.part in parts and each.overlaps(start, end)]
            return await newest_in(self._stored, chunks, subscriber.may_own, texts, MOST_OF_ONE_UE)

        found = await near((FAILED_CALLS, FAILURES), since, until)
        if subscriber.calls:
            found += await near([CALLS], since, until, subscriber.calls)
        # Whose these are depends on who else has had their addresses or Session-Ids.
        if unsure := [each.event for each in found if subscriber.is_own(each.event) is None]:
            first, times = named[-1].time if named else 0, [event.time for event in unsure]
            start, end = first if first < min(times) else 0, max(first, *times)
            found += await near((CALLS, BINDINGS), start, end, _texts_shared_by(unsure))
        return await asyncio.to_thread(_own, subscriber, [*found, *named])

    async def _naming(self, subscriber: Subscriber, listed: Sequence[Listed]) -> list[Found]:
        """The events with a subscriber's identities or bindings, from which it learns the rest."""
        binding_ids = [*subscriber.binding_ids]
        for _ in range(_MOST_ROUNDS):
            needles = [name.encode() for name in subscriber.identities]
            test = _names(subscriber, needles)
            named = await newest_in(
                self._stored, listed, test, needles + binding_ids, MOST_OF_ONE_UE
            )
            for number, each in enumerate(named, 1):
                self.learn(subscriber, each.event)
                if not number % _LEARNT_PER_TURN:
                    await asyncio.sleep(0)
            if len(subscriber.identities) == len(needles):
                break
        return named

    def learn(self, subscriber: Subscriber, event: Subject) -> None:
        """Adds to a subscriber what an event that names it says."""
        # A request that failed may join one UE's name to another's address.
        ue = Ue() if event.failed else ue_of(event)
        subscriber.identities |= {ue.supi, ue.gpsi} - {"", *subscriber.shared_gpsis}
        own = filter(None, map(address_term, ue.addresses))
        subscriber.learn(event, map(self._bindings.widened, own))

    async def named(self, named: Criteria, identities: set[str]) -> Subscriber:
        """A subscriber with what its present bindings say. They may be older than the history."""
        subscriber, asked = Subscriber(identities), Criteria(supi=named.supi, gpsi=named.gpsi)
        for each in await self._bindings.of_ue(asked, _MOST_BINDINGS):
            ue = Ue(each.identity("supi"), each.identity("gpsi"), each.addresses)
            self.learn(subscriber, Subject(ue=ue, binding_id=each.id.encode()))
        return subscriber


def _own(subscriber: Subscriber, found: list[Found]) -> list[Found]:
    """The subscriber's events among these, newest first. For a busy UE this takes seconds."""
    once = sorted({each[:3]: each for each in found}.values(), key=order_of)
    return list(subscriber.own_among((each.event, each) for each in once))[::-1]


def _names(subscriber: Subscriber, needles: Sequence[bytes]) -> Test:
    def test(event: Subject) -> bool:
        may_name = event.ue or any(needle in event.binding for needle in needles)
        has_binding = event.binding_id in subscriber.binding_ids
        return has_binding or (bool(may_name) and subscriber.is_named(ue_of(event)))

    return test


def _texts_shared_by(events: Sequence[Event]) -> set[bytes]:
    """Texts of which any event has one, if it shares a call or an address with these.

    There are none if an address has several spellings, as all but those of IPv4 have.
    """
    addresses = {text for event in events for text in ue_of(event).addresses}
    if not all(map(_IPV4.fullmatch, addresses)):
        return set()
    return {*map(str.encode, addresses), *(event.session for event in events)} - {b""}
