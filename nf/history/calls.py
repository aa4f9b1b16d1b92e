"""Grouping events into calls, and counting why calls fail. These rules do no I/O.

A call is one Rx session, so an IMS registration counts as one too. A later call may have the same
Session-Id.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from nf.diameter import codes
from nf.events.model import Event, Failure, Ue
from nf.history.matching import call_of
from nf.rx.rules.lifecycle import Reason

Outcome = Literal["live", "ended", "failed", "cut_off", "redirected"]
"""A call that has `failed` was never set up. One that is `cut_off` was, and ended by a fault."""

_REPEAT_SECONDS = 10
"""A failed first AAR that comes again within this time is still the same call's."""
_OF_FIRST_AAR = (Failure.NO_BINDING, Failure.BINDING_DIFFERS, Failure.SEVERAL_BINDINGS)
_FROM_PCSCF = ("rx.AAR", "rx.STR")


@dataclass(slots=True)
class Call:
    """`name` is the digest of its Session-Id. Its events are in the order in which they began."""

    name: bytes
    events: list[Event] = field(default_factory=list)
    outcome: Outcome = "live"
    cause: Event | None = None
    """The event with the first real reason for its failure or its end."""
    ended: float = 0
    """When it ended, or 0 if no event says so."""

    @property
    def has_failed(self) -> bool:
        return self.outcome in ("failed", "cut_off")

    @property
    def has_start(self) -> bool:
        """Whether its first AAR is among the events."""
        return _may_open(self.events[0])

    @property
    def time(self) -> float:
        """The time by which it is listed: that of its failure, or else of its first event."""
        return (self.cause if self.cause and self.has_failed else self.events[0]).time

    @property
    def reason(self) -> str:
        return self.cause.reason if self.cause else ""

    @property
    def session(self) -> bytes:
        return next((event.session for event in self.events if event.session), b"")

    @property
    def ue(self) -> Ue:
        """The fullest description of its UE."""
        known = (event.ue for event in self.events if event.ue)
        return max(known, key=lambda ue: (bool(ue.supi), bool(ue.gpsi)), default=Ue())

    @property
    def pcscf(self) -> str:
        """The P-CSCF, or the agent that its requests came through."""
        own = (e for e in self.events if e.kind == "diameter" and is_with_pcscf(e))
        return next((event.peer for event in own), "")

    @property
    def pcf(self) -> str:
        named = (event.pcf for event in reversed(self.events) if event.pcf)
        return next(named, b"").decode(errors="replace")


def is_with_pcscf(event: Event) -> bool:
    """Whether the event's peer is the P-CSCF, rather than the PCF."""
    return event.kind == "diameter" and (event.operation in _FROM_PCSCF) != event.is_ours


def began(event: Event) -> float:
    return event.time - event.seconds


def calls_in(events: Iterable[Event]) -> list[Call]:
    """The calls that the events belong to, the latest first."""
    by_name: dict[bytes, list[Event]] = defaultdict(list)
    for event in events:
        by_name[call_of(event)].append(event)
    by_name.pop(b"", None)
    calls = [call for name, own in by_name.items() for call in _split(name, own)]
    return sorted(calls, key=lambda call: (call.time, call.name), reverse=True)


def by_reason(calls: Iterable[Call]) -> list[tuple[str, list[Call]]]:
    """The calls that have failed or were cut off under each reason, the commonest first."""
    found: dict[str, list[Call]] = defaultdict(list)
    for call in calls:
        if call.has_failed:
            found[call.reason].append(call)
    return sorted(found.items(), key=lambda each: (-len(each[1]), each[0]))


def _split(name: bytes, events: list[Event]) -> list[Call]:
    """The calls that have had one Session-Id."""
    calls: list[Call] = []
    refused: list[Call] = []
    for event in sorted(events, key=lambda each: (began(each), each.time)):
        # A call that is refused the Session-Id leaves the one that has it as it is.
        is_stranger = refused and event.pcf and event.reason == Failure.UNKNOWN_SESSION
        among = refused if is_stranger or event.reason == Failure.SESSION_ID_IN_USE else calls
        if not among or _opens_another(among[-1], event):
            if among and among[-1].outcome == "live":
                among[-1].outcome = "ended"
            among.append(Call(name))
        is_late = len(among) > 1 and _clears_the_way(event, among[-1])
        _add(among[-2 if is_late else -1], event)
    return calls + refused


def _may_open(event: Event) -> bool:
    """Whether this may be a first AAR. A later one has its session's PCF without being placed."""
    if event.operation != "rx.AAR":
        return False
    return bool(event.placed) or not event.pcf or event.reason == Failure.SESSION_ID_IN_USE


def _opens_another(call: Call, event: Event) -> bool:
    if event.operation != "rx.AAR" or event.reason == Failure.UNKNOWN_SESSION:
        return False
    if call.outcome in ("live", "redirected"):
        return bool(event.placed) or event.reason in _OF_FIRST_AAR
    if call.outcome != "failed":
        # A later AAR may cross the end of its session.
        return _may_open(event) or not (event.failed or began(event) < call.ended + 1)
    addresses = set(call.ue.addresses)
    is_other_ue = event.ue and addresses and addresses.isdisjoint(event.ue.addresses or addresses)
    has_hung_up = any(each.operation == "rx.STR" and not each.is_ours for each in call.events)
    return bool(is_other_ue) or has_hung_up or began(event) > call.ended + _REPEAT_SECONDS


def _clears_the_way(event: Event, call: Call) -> bool:
    """Whether we end the Session-Id's earlier session, while this call's first AAR waits."""
    is_end = event.operation in ("rx.end", "rx.delete_at_pcf") or (
        event.operation == "rx.STR" and event.is_ours
    )
    is_meanwhile = bool(call.events) and began(event) < call.events[0].time
    has_own_end = any(each.operation == "rx.STR" for each in call.events)
    return is_end and is_meanwhile and event.reason != Reason.UNANSWERED and not has_own_end


def _add(call: Call, event: Event) -> None:
    call.events.append(event)
    if event.operation == "rx.AAR":
        _after_aar(call, event)
    elif event.operation == "rx.end":
        # Only a session that still lived has this event, though its STR may have overtaken it.
        if not call.cause:
            never_began = event.reason == Reason.UNANSWERED
            call.outcome = "failed" if never_began else "cut_off" if event.failed else "ended"
            call.cause, call.ended = event, event.time
    elif event.operation == "rx.STR" and not event.is_ours and not call.ended:
        call.outcome, call.ended = "ended", event.time


def _after_aar(call: Call, event: Event) -> None:
    """Only a first AAR decides a call. If a change is refused, the call goes on as it was."""
    is_first = len(call.events) == 1
    if event.failed:
        if is_first and (_may_open(event) or event.reason == Failure.UNKNOWN_SESSION):
            call.outcome, call.cause, call.ended = "failed", event, event.time
    elif event.onward == "restore":
        call.outcome, call.cause, call.ended = "ended", None, event.time
    elif is_first or call.outcome == "failed":
        call.outcome = "redirected" if event.result == codes.REDIRECT_INDICATION else "live"
        call.cause, call.ended = None, 0
