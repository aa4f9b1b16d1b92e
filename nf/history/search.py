"""Finding events in the history.

The history has no index, which would cost every request. A search reads the chunks of its period,
and decodes only the subjects of most events.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import msgspec

from nf.base import clock
from nf.base.errors import UserError
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.search import Search
from nf.bsf.rules import terms
from nf.events.parts import CALLS, FAILED_CALLS, PARTS, Part
from nf.events.store import EventStore
from nf.history.addresses import Addresses
from nf.history.coverage import notices_about
from nf.history.documents import EventDocument, ue_of
from nf.history.matching import call_of
from nf.history.positions import LATEST, Position, position_in
from nf.history.scanning import Found, Test, newest_in, order_of
from nf.history.subscribers import SubscriberSearch
from nf.rx.store.keys import name_for

_MOST_CALL_EVENTS = 5000
_UNNAMED_SECONDS = 86400
"""How long after a call's other events one without a UE may come."""


@dataclass(frozen=True, slots=True)
class Wanted:
    """What an event must match. Of `ue`, only the SUPI or GPSI and the address are used."""

    ue: Criteria = field(default_factory=Criteria)
    session: str = ""
    errors: bool = False
    only_calls: bool = False
    since: float = 0
    """Unix time by the wall clock, like `until`."""
    until: float = math.inf

    def __post_init__(self) -> None:
        if self.ue.supi is not None and self.ue.gpsi is not None:
            raise UserError("give a SUPI or a GPSI, and not both")
        if self.since > self.until:
            raise UserError("the period ends before it begins")

    @property
    def parts(self) -> list[Part]:
        """The parts that can have such events."""
        parts = (FAILED_CALLS, CALLS) if self.session or self.only_calls else PARTS
        return [part for part in parts if not (self.errors and part.is_routine)]


class HistoryPage(msgspec.Struct):
    """Events, newest first. Give `next` as the `cursor` for older ones, until it is null."""

    items: list[EventDocument]
    next: str | None
    notices: list[str]
    """What the history lacks of the period that was asked for."""


class History:
    """Searches the history. It works in any process."""

    def __init__(self, stored: EventStore, bindings: Search) -> None:
        self._stored = stored
        self._bindings = bindings
        self.subscribers = SubscriberSearch(stored, bindings)

    async def page(self, wanted: Wanted, limit: int, cursor: str = "") -> HistoryPage:
        found = await self.newest(wanted, limit + 1, position_in(cursor))
        if not (found or cursor):
            wanted.ue.check_understood()
        last = found[limit - 1] if len(found) > limit else None
        following = f"{last.time!r}_{last.chunk.decode()}_{last.place}" if last else None
        return HistoryPage(documents(found[:limit]), following, await self.notices(wanted))

    async def notices(self, wanted: Wanted) -> list[str]:
        """Sentences that say which events of the period were dropped."""
        extents = {part: await self._stored.extent(part) for part in wanted.parts}
        return notices_about(extents, clock.from_wall(wanted.since), clock.from_wall(wanted.until))

    async def newest(self, wanted: Wanted, limit: int, before: Position = LATEST) -> list[Found]:
        """The latest events that match, newest first."""
        since = clock.from_wall(wanted.since)
        until = min(clock.from_wall(wanted.until), before.time)
        admits = self._test(wanted, since, until)
        if identities := {*wanted.ue.supis, *wanted.ue.gpsis}:
            subscriber = await self.subscribers.named(wanted.ue, identities)
            own = await self.subscribers.events_of(subscriber, since, until)
            found = [each for each in own if each[:3] < before and admits(each.event)][:limit]
        else:
            listed = await self._stored.listing(wanted.parts, since, until)
            needle = wanted.session.encode()
            needles = [needle, name_for(needle)] if needle else _spellings(wanted.ue)
            found = await newest_in(self._stored, listed, admits, needles, limit, before)
        if wanted.ue.address_term and not wanted.only_calls:
            since = found[-1].time if len(found) == limit else since
            owned = {each[:3] for each in own} if identities else None
            for each in await self._unnamed(wanted, since, until):
                if each[:3] < before and (owned is None or each[:3] in owned):
                    found.append(each)
        return sorted(found, key=order_of, reverse=True)[:limit]

    async def _unnamed(self, wanted: Wanted, since: float, until: float) -> list[Found]:
        """The events that name no UE, but whose call was last at the wanted address.

        The deletion of a session at a PCF is one, since only the call's digest is known by then.
        """
        listed = await self._stored.listing((FAILED_CALLS, CALLS), since - _UNNAMED_SECONDS, until)
        is_there = self._test(Wanted(wanted.ue), 0, until)
        there = await newest_in(
            self._stored, listed, is_there, _spellings(wanted.ue), _MOST_CALL_EVENTS
        )
        sessions = {each.event.session for each in there} - {b""}
        if not (names := sessions | set(map(name_for, sessions))):
            return []
        steps = await newest_in(
            self._stored,
            listed,
            lambda e: (e.session or e.session_name) in names,
            names,
            _MOST_CALL_EVENTS,
        )
        admits, found = self._test(replace(wanted, ue=Criteria()), since, until), []
        was_there: dict[bytes, object] = {}
        for each in reversed(steps):
            if ue_of(event := each.event).name:
                was_there[call_of(event)] = is_there(event)
            elif was_there.get(call_of(event)) and admits(event):
                found.append(each)
        return found

    def _test(self, wanted: Wanted, since: float, until: float) -> Test:
        """The test for all that is wanted but the subscriber."""
        session = wanted.session.encode()
        calls = {session, name_for(session)}
        term = wanted.ue.address_term
        addresses = Addresses([self._bindings.widened(term)] if term else [])
        return lambda event: (
            since <= event.time <= until
            and (event.failed or not wanted.errors)
            and (not wanted.only_calls or event.session or event.session_name)
            and (not session or (event.session or event.session_name) in calls)
            and (not term or addresses.overlap(ue_of(event)))
        )


def documents(found: Sequence[Found]) -> list[EventDocument]:
    """The events as they are shown. One that knows only its call's digest gets the Session-Id."""
    known = {call_of(each.event): each.event.session for each in found if each.event.session}
    for each in found:
        each.event.session = each.event.session or known.get(each.event.session_name, b"")
    return [each.document() for each in found]


def _spellings(ue: Criteria) -> list[bytes]:
    """Texts of which any event at the wanted address has one. Only one IPv4 address has such."""
    if (term := ue.address_term) and term.startswith(terms.IPV4) and "/" not in terms.written(term):
        return [terms.written(term).encode(), b"FrameRouteList"]
    return []
