"""What is reported of one trial."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import get_args

from loadtest.faults.steady.history import Exchange, History, Request
from loadtest.faults.workload import Finding


@dataclass(frozen=True, slots=True)
class Tally:
    sent: int
    failed: int
    told_503: int
    longest_wait: float


@dataclass(frozen=True, slots=True)
class Trial:
    fault: str
    victim: str
    """The site that was lost or cut off, if any."""
    started_at: str
    """The time of the first event, as the logs have it. All other times count from it."""
    events: dict[str, float]
    requests: dict[Request, Tally]
    victims_requests: dict[Request, Tally]
    """Those at the victim from the fault on, which may fail."""
    unavoidable_orphans: int
    """The bindings of released phones whose PCF never got a Location."""
    findings: list[Finding]


def summarize(history: History, orphans: int, findings: list[Finding]) -> Trial:
    outage = history.outage
    started = datetime.fromtimestamp(time.time() - time.monotonic() + outage.start, UTC)
    return Trial(
        outage.fault,
        outage.victim,
        started.isoformat(timespec="milliseconds"),
        outage.events,
        _tallies([each for each in history.exchanges if not outage.befell(each)]),
        _tallies([each for each in history.exchanges if outage.befell(each)]),
        orphans,
        findings,
    )


def lines(trial: Trial) -> Iterator[str]:
    yield f"Steady peers in {trial.fault} {trial.victim}".strip() + f", at {trial.started_at}"
    yield ", ".join(f"{seconds:+.1f} s {event}" for event, seconds in trial.events.items())
    for title, tallies in (("", trial.requests), (f"At {trial.victim}", trial.victims_requests)):
        if tallies:
            yield row(title, "sent", "failed", "told 503", "longest wait")
        for request, each in tallies.items():
            yield row(request, each.sent, each.failed, each.told_503, f"{each.longest_wait:.2f} s")
    yield row("Unavoidable orphans", trial.unavoidable_orphans)
    yield row("Findings", len(trial.findings))
    yield ""


def row(name: str, *cells: object) -> str:
    return f"{name:<20}" + "".join(f"{cell:>14}" for cell in cells)


def _tallies(exchanges: list[Exchange]) -> dict[Request, Tally]:
    kinds = {kind: [e for e in exchanges if e.request == kind] for kind in get_args(Request)}
    return {
        kind: Tally(
            len(alike),
            sum(not each.succeeded for each in alike),
            sum(each.status == 503 for each in alike),
            round(max(each.waited for each in alike), 3),
        )
        for kind, alike in kinds.items()
        if alike
    }
