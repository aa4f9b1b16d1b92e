"""Finding events in the history.

The history has no index, which would cost every request. A search reads the chunks of its period,
and decodes only the subjects of most events.
"""

import asyncio
import contextlib
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from nf.base import clock
from nf.base.errors import UserError
from nf.base.paging import unknown_cursor
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.search import Search
from nf.bsf.rules.ue import address_term
from nf.events.model import Event, Subject, Ue
from nf.events.parts import BINDINGS, CALLS, FAILED_CALLS, FAILURES, PARTS, Part
from nf.events.store import EventStore, Listed
from nf.history.coverage import notices_about
from nf.history.documents import EventDocument, document, ue_of
from nf.history.matching import Subscriber, call_of
from nf.rx.store.keys import name_for

MOST_OF_ONE_UE = 100_000
"""How many events, newest first, are examined for one subscriber."""

_MOST_BINDINGS = 32
_MOST_CALL_EVENTS = 5000
# To look for more texts in a chunk takes longer than to decode it.
_MOST_NEEDLES = 32
# A SUPI leads to a GPSI, or the reverse. A second round finds what has only that.
_MOST_ROUNDS = 2
_IPV4 = re.compile(r"[0-9.]+")
_LEARNT_PER_TURN = 256
_UNNAMED_SECONDS = 86400
"""How long after a call's other events one without a UE may come."""
_CURSOR = re.compile(r"([0-9]{1,12}\.[0-9]{1,20})_([0-9a-f-]{1,40})_([0-9]{1,6})")

_Test = Callable[[Subject], object]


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


class Found(NamedTuple):
    """A stored event, and where it is. The first three members put all events in one order."""

    time: float
    chunk: bytes
    place: int
    process: str
    event: Event

    def document(self) -> EventDocument:
        return document(self.process, self.event)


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

    async def page(self, wanted: Wanted, limit: int, cursor: str = "") -> HistoryPage:
        found = await self.newest(wanted, limit + 1, cursor)
        if not (found or cursor):
            wanted.ue.check_understood()
        last = found[limit - 1] if len(found) > limit else None
        following = f"{last.time!r}_{last.chunk.decode()}_{last.place}" if last else None
        return HistoryPage(documents(found[:limit]), following, await self.notices(wanted))

    async def notices(self, wanted: Wanted) -> list[str]:
        """Sentences that say which events of the period were dropped."""
        extents = {part: await self._stored.extent(part) for part in wanted.parts}
        return notices_about(extents, clock.from_wall(wanted.since), clock.from_wall(wanted.until))

    async def newest(self, wanted: Wanted, limit: int, cursor: str = "") -> list[Found]:
        """The latest events that match, newest first."""
        before = _position(cursor)
        since, until = clock.from_wall(wanted.since), min(clock.from_wall(wanted.until), before[0])
        admits = self._test(wanted, since, until)
        if identities := {*wanted.ue.supis, *wanted.ue.gpsis}:
            subscriber = await self._subscriber(wanted.ue, identities)
            own = await self.of_subscriber(subscriber, since, until)
            found = [each for each in own if each[:3] < before and admits(each.event)][:limit]
        else:
            listed = await self._stored.listing(wanted.parts, since, until)
            needle = wanted.session.encode()
            needles = [needle, name_for(needle)] if needle else []
            found = await self._newest(listed, admits, needles, limit, before)
        if wanted.ue.address_term and not wanted.only_calls:
            since = found[-1].time if len(found) == limit else since
            owned = {each[:3] for each in own} if identities else None
            for each in await self._unnamed(wanted, since, until):
                if each[:3] < before and (owned is None or each[:3] in owned):
                    found.append(each)
        return sorted(found, key=_order, reverse=True)[:limit]

    async def _unnamed(self, wanted: Wanted, since: float, until: float) -> list[Found]:
        """The events that name no UE, but whose call was last at the wanted address.

        The deletion of a session at a PCF is one, since only the call's digest is known by then.
        """
        listed = await self._stored.listing((FAILED_CALLS, CALLS), since - _UNNAMED_SECONDS, until)
        is_there = self._test(Wanted(wanted.ue), 0, until)
        calls = Subscriber(set())
        for each in await self._newest(listed, is_there, [], _MOST_CALL_EVENTS):
            calls.learn(each.event, ())
        if not (names := calls.calls):
            return []
        needles = [*names] if len(names) <= _MOST_NEEDLES else []
        steps = await self._newest(
            listed, lambda e: (e.session or e.session_name) in names, needles, _MOST_CALL_EVENTS
        )
        admits, found = self._test(replace(wanted, ue=Criteria()), since, until), []
        was_there: dict[bytes, object] = {}
        for each in reversed(steps):
            if ue_of(event := each.event).name:
                was_there[call_of(event)] = is_there(event)
            elif was_there.get(call_of(event)) and admits(event):
                found.append(each)
        return found

    async def of_subscriber(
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
            needles = [*texts] if len(texts) <= _MOST_NEEDLES else []
            return await self._newest(chunks, subscriber.may_own, needles, MOST_OF_ONE_UE)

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
            named = await self._newest(listed, test, needles + binding_ids, MOST_OF_ONE_UE)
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

    async def _subscriber(self, named: Criteria, identities: set[str]) -> Subscriber:
        """A subscriber with what its present bindings say. They may be older than the history."""
        subscriber, asked = Subscriber(identities), Criteria(supi=named.supi, gpsi=named.gpsi)
        for each in await self._bindings.of_ue(asked, _MOST_BINDINGS):
            ue = Ue(each.identity("supi"), each.identity("gpsi"), each.addresses)
            self.learn(subscriber, Subject(ue=ue, binding_id=each.id.encode()))
        return subscriber

    def _test(self, wanted: Wanted, since: float, until: float) -> _Test:
        """The test for all that is wanted but the subscriber."""
        session = wanted.session.encode()
        calls = {session, name_for(session)}
        term = wanted.ue.address_term
        at_address = Subscriber(set(), [self._bindings.widened(term)] if term else [])
        return lambda event: (
            since <= event.time <= until
            and (event.failed or not wanted.errors)
            and (not wanted.only_calls or event.session or event.session_name)
            and (not session or (event.session or event.session_name) in calls)
            and (not term or at_address.is_at(ue_of(event)))
        )

    async def _newest(
        self,
        listed: Sequence[Listed],
        admits: _Test,
        needles: Sequence[bytes],
        limit: int,
        before: tuple[float, bytes, int] = (math.inf, b"", 0),
    ) -> list[Found]:
        """The latest events that pass the test. A chunk with none of the `needles` has no such."""
        found: list[Found] = []
        oldest_needed = 0.0
        async with contextlib.aclosing(self._stored.read(listed)) as reading:
            async for entry, chunk in reading:
                if entry.last < oldest_needed:
                    break
                if needles and not any(needle in chunk.plain for needle in needles):
                    continue
                if places := [at for at, each in enumerate(chunk.subjects()) if admits(each)]:
                    process, events = chunk.contents()
                    more = [
                        Found(events[n].time, chunk.name, n, process, events[n]) for n in places
                    ]
                    found += [each for each in more if each[:3] < before]
                if len(found) >= 2 * limit or (len(found) >= limit and not oldest_needed):
                    found = sorted(found, key=_order, reverse=True)[:limit]
                    oldest_needed = found[-1].time
        return sorted(found, key=_order, reverse=True)[:limit]


def documents(found: Sequence[Found]) -> list[EventDocument]:
    """The events as they are shown. One that knows only its call's digest gets the Session-Id."""
    known = {call_of(each.event): each.event.session for each in found if each.event.session}
    for each in found:
        each.event.session = each.event.session or known.get(each.event.session_name, b"")
    return [each.document() for each in found]


def _own(subscriber: Subscriber, found: list[Found]) -> list[Found]:
    """The subscriber's events among these, newest first. For a busy UE this takes seconds."""
    once = sorted({each[:3]: each for each in found}.values(), key=_order)
    return list(subscriber.own_among((each.event, each) for each in once))[::-1]


def _names(subscriber: Subscriber, needles: Sequence[bytes]) -> _Test:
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


def _order(found: Found) -> tuple[float, bytes, int]:
    return found[:3]


def _position(cursor: str) -> tuple[float, bytes, int]:
    if not cursor:
        return math.inf, b"", 0
    if not (parts := _CURSOR.fullmatch(cursor)):
        raise unknown_cursor()
    return float(parts[1]), parts[2].encode(), int(parts[3])
