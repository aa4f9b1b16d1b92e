"""The judge of the voice calls. It knows only what the stand-ins have seen."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from time import monotonic

from loadtest.faults.steady.history import Request
from loadtest.faults.voice.calls import Call, Fate, Session
from loadtest.faults.voice.diameter import SUCCESS, UNKNOWN_SESSION
from loadtest.faults.workload import Finding, Kind

Path = tuple[str, int, str]
"""A P-CSCF, the Diameter port of a replica, and a PCF."""

# A worker stores a session's URI within this time of its creation, even on a busy machine.
_STORING_SECONDS = 1.0
_LAST_EVENTS = 6


@dataclass(slots=True)
class Period:
    """A stretch of time, which has no end while it lasts."""

    start: float
    end: float = math.inf

    def __contains__(self, time: float) -> bool:
        return self.start <= time <= self.end


@dataclass(frozen=True, slots=True)
class Difference:
    """A session without a live call, or a live call without a session."""

    kind: Kind
    subject: Call | Session
    detail: str


class Judge:
    """Hears what each stand-in sees, and keeps the findings."""

    def __init__(self) -> None:
        self.phase = "start"
        self.findings: list[Finding] = []
        self.attempted: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        """The calls whose first or later AAR has failed, by phase."""
        self.peer_faults: list[Period] = []
        """The times in which nf and its store were left alone, and every call had to succeed."""
        self.troubles: list[tuple[str, Period]] = []
        """The times in which a peer was not healthy."""
        self.kills: list[Period] = []
        """The times in which processes of nf got SIGKILL."""
        self._started = monotonic()
        self._succeeded: dict[Path, float] = {}
        self._failed: dict[Path, float] = {}
        self._released_early: dict[Call, Session] = {}
        self._reported: set[tuple[Kind, Call | Session]] = set()

    def note(self, call: Call, event: str) -> None:
        call.history.append((monotonic(), f"in {self.phase}: {event}"))

    def when(self, time: float) -> str:
        return f"{time - self._started:.2f} s"

    def exchanged(
        self, call: Call, request: Request, port: int, sent: float, result: int | None
    ) -> None:
        """Is told of each request to nf when it ends. `port` is the replica's, if that is known."""

    def report(self, kind: Kind, subject: Call | Session, detail: str) -> None:
        """Makes a finding with the call's history, once for each kind and subject."""
        if (kind, subject) in self._reported:
            return
        self._reported.add((kind, subject))
        if call := subject if isinstance(subject, Call) else subject.call:
            whose = f"call {call.number} from {call.pcscf} to {call.pcf}"
            history = [f"{self.when(time)} {event}" for time, event in call.history]
            first, rest = history[:2], history[2:]
            events = [*first, "...", *rest[-_LAST_EVENTS:]] if rest[_LAST_EVENTS:] else history
            detail = f"{detail}; {whose} ({'; '.join(events)})"
        self.findings.append(Finding(kind, f"seen in {self.phase}: {detail}"))

    def authorized(self, call: Call, replica: int, sent: float, result: int | None) -> None:
        """Judges the result of an AAR, before the P-CSCF acts on it."""
        path = call.pcscf, replica, call.pcf
        if result == SUCCESS:
            self._succeeded[path] = max(sent, self._succeeded.get(path, 0))
            if session := self._released_early.pop(call, None):
                self._report_release(session)
            return
        self.failed[self.phase] += 1
        if call.cause:
            return
        self._failed[path] = max(sent, self._failed.get(path, 0))
        if result == UNKNOWN_SESSION and call.state == "live":
            self.report("cut", call, "a later AAR of a live call got 5002")
        else:
            self.request_failed(call, sent, f"an AAR got {result or 'no answer'}")

    def request_failed(self, call: Call, sent: float, detail: str) -> None:
        """Reports a failure if it came in a peer's fault, between two peers that were healthy."""
        strict = any(sent in period for period in self.peer_faults)
        troubled = any(
            peer in (call.pcscf, call.pcf) and sent <= period.end for peer, period in self.troubles
        )
        if strict and not (troubled or call.cause):
            self.report("call", call, f"{detail} between healthy peers")

    def aborted(self, call: Call) -> None:
        """Judges an ASR that a P-CSCF has got for a call that it knows."""
        if call.state == "live" and not call.cause:
            self.report("cut", call, "a live call got an ASR that its PCF gave no reason for")

    def changed(self, session: Session, *, for_its_call: bool) -> None:
        """Judges a patch or a later AAR that has reached a session."""
        if not session.call:
            self.report("misdirected", session, f"another AF's {session.name} was patched")
        elif not for_its_call:
            self.report("misdirected", session, f"{session.name} got another UE's change")

    def released(self, session: Session) -> None:
        """Judges a deletion or an STR that has ended a session."""
        if not (call := session.call):
            self.report("misdirected", session, f"another AF's {session.name} was deleted")
            return
        self.note(call, f"the PCF was told to end {session.name}")
        if session.has_media and not call.cause:
            if call.state == "live":
                self._report_release(session)
            elif call.state == "opening":
                self._released_early[call] = session

    def works(self, path: Path, since: float) -> bool:
        """Whether an AAR has succeeded on a path, after this time and after its last failure."""
        return self._succeeded.get(path, 0) > max(since, self._failed.get(path, 0))

    def differences(self, live: Iterable[Call], sessions: Iterable[Session]) -> list[Difference]:
        """Compares the two sides. What is already reported, or cannot be known, is left out."""
        unserved, found = dict.fromkeys(live), []
        for session in sessions:
            if not (call := session.call) or self.is_unknowable(session):
                continue
            if session.has_media and call in unserved:
                del unserved[call]
                if call.must_end:
                    detail = "a call lives on, though its PCF has aborted it"
                    found.append(Difference("bearerless", call, detail))
            else:
                what = session.name if session.has_media else f"{session.name}, without media,"
                fate = f", and {session.fate.value}" if session.fate else ""
                found.append(Difference("orphan", session, f"{what} serves no live call{fate}"))
        found += [Difference("bearerless", c, "a live call has no session") for c in unserved]
        return [each for each in found if (each.kind, each.subject) not in self._reported]

    def is_unknowable(self, session: Session) -> bool:
        """Whether there is proof that nf never learnt, or could not keep, an N5 session's URI.

        Either a half-open connection swallowed the 201, or the process that asked was killed before
        it could answer the AAR. A 201 that nf itself stopped waiting for is no such proof.
        """
        if session.fate is Fate.SWALLOWED:
            return True
        dropped = session.connection and session.connection.dropped_at
        if not (dropped and session.call and any(dropped in kill for kill in self.kills)):
            return False
        unanswered = not session.has_media or session.call.first_result is None
        just_created = dropped - session.created_at < _STORING_SECONDS
        return session.fate is Fate.CLOSED or (unanswered and just_created)

    def _report_release(self, session: Session) -> None:
        if session.name_reused:
            detail = f"{session.name} was ended under a live call, and was another UE's before"
            self.report("misdirected", session, detail)
        else:
            self.report("cut", session, f"{session.name} was ended under a live call")
