"""Finding calls in the history, and the commonest reasons for which they fail.

A search first finds the latest events that match. It then reads the other events of their calls,
since only all of them together tell how a call went.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from nf.base.errors import NotFoundError
from nf.base.pasted import session_in
from nf.events.model import Event
from nf.events.parts import CALLS, FAILED_CALLS
from nf.events.store import EventStore
from nf.history.call_documents import CallPage, Reasons, call_document, reason_count
from nf.history.calls import Call, by_reason, calls_in
from nf.history.documents import to_the_second
from nf.history.matching import call_of
from nf.history.positions import LATEST, Position, position_in
from nf.history.reasons import is_known
from nf.history.search import History, Wanted
from nf.rx.procedures.operator.names import names_of
from nf.rx.procedures.operator.peers import Role, RxPeer
from nf.rx.store.routes import read_routes
from nf.store.client import Store

MOST_EXAMINED = 20_000
"""How many of the latest matching events one search examines."""

_EVENTS_PER_CALL = 20
_EARLIER_SECONDS = 3600
"""How long before the first matching event the start of a call is looked for."""


@dataclass(frozen=True, slots=True)
class WantedCalls:
    """What a call must match. It is in the period if it failed, or else began, within it."""

    events: Wanted = field(default_factory=Wanted)
    """With `errors`, only the calls that have failed or were cut off."""
    reason: str = ""
    gpsis: Sequence[str] = ()
    """If there are any, its UE must have one of them, whatever else names it."""
    pcscf: str = ""
    pcf: str = ""
    peers: Sequence[RxPeer] = ()
    """The present peers, which can also be named by their addresses."""


class CallSearch:
    """Reads calls from the history. It works in any process."""

    def __init__(self, history: History, stored: EventStore, store: Store) -> None:
        self._history = history
        self._stored = stored
        self._store = store

    async def page(self, wanted: WantedCalls, limit: int, cursor: str = "") -> CallPage:
        """The latest calls. A page may be short although more follow."""
        before, events = position_in(cursor), replace(wanted.events, only_calls=True)
        # If the last page ended at a call, further calls may have that very time.
        start = Position(math.nextafter(before.time, math.inf)) if before.name else before
        asked = replace(events, errors=events.errors or bool(wanted.reason))
        is_narrow = asked.errors or wanted.pcscf or wanted.pcf
        most = MOST_EXAMINED if is_narrow else min(MOST_EXAMINED, limit * _EVENTS_PER_CALL + 500)
        calls, reached = await self._matching(replace(wanted, events=asked), most, start)
        calls = [call for call in calls if Position(call.time, call.name) < before]
        following = f"{reached!r}_" if reached else None
        if len(calls) > limit:
            following = f"{calls[limit - 1].time!r}_{calls[limit - 1].name.decode()}"
        await self._check_live(calls := calls[:limit])
        notices = await self._history.notices(events)
        notices += [] if calls or cursor else _doubts(wanted)
        return CallPage(list(map(call_document, calls)), following, notices)

    async def reasons(self, wanted: WantedCalls) -> Reasons:
        """Counts the calls that have failed or were cut off, by their reasons."""
        events = replace(wanted.events, only_calls=True, errors=True)
        calls, reached = await self._matching(replace(wanted, events=events), MOST_EXAMINED)
        notices = await self._history.notices(events)
        notices += [] if calls else _doubts(wanted)
        if reached:
            since = to_the_second(reached)
            notices.append(f"there are so many failures that only those since {since} are counted")
        counts = [reason_count(*each) for each in by_reason(calls)]
        return Reasons(len(calls), not reached, counts, notices)

    async def of_session(self, session: str) -> list[Call]:
        """The calls that have had a Session-Id, the latest first."""
        for spelling in filter(None, dict.fromkeys((session, session_in(session)))):
            if found := await self._history.newest(Wanted(session=spelling), MOST_EXAMINED):
                await self._check_live(calls := calls_in(each.event for each in found))
                return calls
        return []

    async def _matching(
        self, wanted: WantedCalls, most: int, before: Position = LATEST
    ) -> tuple[list[Call], float]:
        """The latest calls, and the time at which the search stopped, or 0 if it saw them all."""
        found = await self._history.newest(wanted.events, most + 1, before)
        reached = found[most - 1].time if len(found) > most else 0
        matching = [each.event for each in found[:most] if each.event.session]
        times, gpsis = {event.time for event in matching}, wanted.gpsis
        calls = [
            call
            for call in calls_in(await self._of_same_calls(matching))
            if call.time in times and wanted.reason in ("", call.reason)
            if call.has_failed or not wanted.events.errors
            if call.has_failed or call.has_start or wanted.events.session
            if not gpsis or call.ue.gpsi in gpsis
        ]
        calls = _with_peer(calls, "pcscf", wanted.pcscf, wanted.peers)
        return _with_peer(calls, "pcf", wanted.pcf, wanted.peers), reached

    async def _of_same_calls(self, some: Sequence[Event]) -> list[Event]:
        """All the events that have the Session-Id of one of these, which are newest first."""
        if not some:
            return []
        names = {event.session for event in some} | set(map(call_of, some))
        since = some[-1].time - _EARLIER_SECONDS
        listed = await self._stored.listing((FAILED_CALLS, CALLS), since, math.inf)
        return [
            event
            async for _, chunk in self._stored.read(listed)
            for event in chunk.contents()[1]
            if (event.session or event.session_name) in names
        ]

    async def _check_live(self, calls: Sequence[Call]) -> None:
        """Corrects the calls whose end the history lacks."""
        live = [call for call in calls if call.outcome == "live"]
        routes = await read_routes(self._store, [call.name for call in live])
        for call in live:
            if not (call.name in routes and routes[call.name].is_live):
                call.outcome = "ended"


def _doubts(wanted: WantedCalls) -> list[str]:
    """The filters that may be mistyped, for a search that has found nothing.

    Raises CriterionError for an identity that is not understood.
    """
    wanted.events.ue.check_understood()
    doubts = []
    if wanted.reason and not is_known(wanted.reason):
        doubts.append(f"'{wanted.reason}' is not a known reason")
    named: dict[Role, str] = {"pcscf": wanted.pcscf, "pcf": wanted.pcf}
    for role, text in named.items():
        try:
            if text:
                names_of(text, role, wanted.peers)
        except NotFoundError as error:
            doubts.append(str(error))
    return doubts


def _with_peer(calls: list[Call], role: Role, text: str, peers: Sequence[RxPeer]) -> list[Call]:
    """The calls of the P-CSCF or PCF that the text means. That peer may be long gone."""
    if not text:
        return calls
    names = [call.pcf if role == "pcf" else call.pcscf for call in calls]
    former = set(names) - {peer.name for peer in peers if peer.role == role} - {""}
    gone = [RxPeer(name, role, "n5" if "://" in name else "diameter") for name in former]
    meant = frozenset[str]()
    with contextlib.suppress(NotFoundError):
        meant = names_of(text, role, [*peers, *gone])
    meant = meant.union(*(peer.via for peer in peers if peer.name in meant))
    return [call for call, name in zip(calls, names, strict=True) if name in meant]
