"""The findings about requests: those of a service or an operation fail, miss or are refused.

Each rule judges the latest requests. Under load those are the last few seconds'. With little
traffic they reach back as far as it takes to have a handful, so that one stray error raises no
alarm, and a few calls that all fail do.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

from nf.admin.health.findings import Finding, Kind, Severity
from nf.base.words import counted, duration
from nf.ops.counts import UNROUTED, Answer, Outcome, answers_in
from nf.ops.traffic import Tick

_LATEST_TICKS = 2
_NEARLY_ALL, _MOST, _SOME = 0.95, 0.5, 0.01
_GRAVE, _MILD, _MISSES = 3, 5, 10
"""How many requests it takes to raise a finding: failures and calls, other refusals, or misses."""
_NO_BINDING = "5065"
_LINGER_SECONDS = 60
_RECOVERED_SECONDS = 6

_SEE_HISTORY = "nf history --errors shows the reason for each"
_RESULTS = {
    "204": ("no binding matches", "check with nf bindings list that the PCFs register here"),
    "401": ("", "check the peers' access tokens against the oauth2 settings"),
    "403": ("", "check the peers' access tokens and NF types against the oauth2 settings"),
    "500": ("", "find the traceback in the log"),
    "503": ("", "mend the store if it has a finding, and otherwise add workers"),
    "504": ("", "add workers, and check that the peers' clocks agree with ours"),
    "3002": ("unable to deliver", "check that the peer runs, and that its bindings lead to it"),
    "3004": ("too busy", "mend the store if it has a finding, or relieve the workers or the PCF"),
    "5002": ("unknown session", "check whether the sessions' first AARs fail"),
    "5012": ("unable to comply", "read the PCF's log and ours"),
    "5063": ("service not authorized", "check the PCF's policy for these subscribers"),
    "5065": (
        "no session is known for the UE",
        "check with nf bindings list that the PCFs register here, or set diameter.fallback",
    ),
}
_PHRASES = {str(status.value): status.phrase for status in HTTPStatus}


class _Requests(NamedTuple):
    """The requests of one group in one tick, and those of them that were not served."""

    tick: Tick
    total: int
    bad: Counter[Answer]


@dataclass(frozen=True, slots=True)
class _Trouble:
    bad: int
    total: int
    commonest: Answer
    is_mixed: bool
    """Whether the commonest answer makes up no more than half of the bad ones."""
    since: float
    idle: float
    """For how many seconds no request of the group has come."""
    patience: float
    """After how many such seconds it ends."""

    @property
    def is_most(self) -> bool:
        return self.bad > _MOST * self.total


def traffic_findings(ticks: Sequence[Tick]) -> Iterator[Finding]:
    if not ticks:
        return
    answers = [(tick, found) for tick in ticks if (found := answers_in(tick.counts))]
    by_service: dict[str, list[_Requests]] = defaultdict(list)
    by_operation: dict[tuple[str, str], list[_Requests]] = defaultdict(list)
    discoveries = []
    for tick, found in answers:
        services = _grouped(found, 1)
        for (service,), own in services.items():
            by_service[service].append(_Requests(tick, own.total(), _with(own, "failed")))
        for (name, operation), own in _grouped(found, 2).items():
            if (name, operation) == ("bsf", "discover"):
                discoveries.append(_Requests(tick, own.total(), _with(own, "missed")))
            # No request without a route is ever served, so those are weighed against all others.
            total = found.total() if name == UNROUTED else own.total()
            by_operation[name, operation].append(
                _Requests(tick, total, _with(own, "failed", "refused"))
            )
        if (UNROUTED,) not in services:
            by_operation[UNROUTED, UNROUTED].append(_Requests(tick, found.total(), Counter()))
    for name, series in sorted(by_service.items()):
        operations = {op: each for (of, op), each in sorted(by_operation.items()) if of == name}
        yield from _of_service(name, series, operations, ticks)
    # An AF also asks about UEs that are on 4G or detached, so a healthy core has many misses.
    if misses := _trouble(discoveries, ticks, _MISSES, _NEARLY_ALL):
        yield _finding("bsf", "discover", misses)
    yield from _full_ports(ticks)


def traffic_summary(ticks: Sequence[Tick]) -> str:
    """What a verdict without findings rests on, since a few requests prove little."""
    answers = sum((answers_in(tick.counts) for tick in ticks), Counter())
    if not answers:
        return "No request has been counted in the last five minutes."
    bad = sum(n for each, n in answers.items() if each.outcome in ("failed", "refused"))
    rest = f"{bad:,} failed or refused" if bad else "none failed or refused"
    return f"{counted(answers.total(), 'request')} in the last five minutes, {rest}."


def _of_service(
    service: str,
    series: list[_Requests],
    operations: dict[str, list[_Requests]],
    ticks: Sequence[Tick],
) -> Iterator[Finding]:
    """A service that fails in several operations has one finding, in place of one for each."""
    troubles = {}
    for operation, own in operations.items():
        trouble = _trouble(own, ticks, _GRAVE, _MOST)
        if trouble and not _is_grave(trouble.commonest):
            trouble = _trouble(own, ticks, _MILD, _MOST)
        if trouble:
            troubles[operation] = trouble
    failing = [name for name, each in troubles.items() if each.commonest.outcome == "failed"]
    if len(failing) != 1 and (whole := _trouble(series, ticks, _GRAVE, _MOST)):
        yield _finding(service, "", whole)
        troubles = {name: each for name, each in troubles.items() if name not in failing}
    elif not failing and (whole := _trouble(series, ticks, _MILD, _SOME)):
        yield _finding(service, "", whole)
    for operation, trouble in troubles.items():
        yield _finding(service, operation, trouble)


def _trouble(
    series: list[_Requests], ticks: Sequence[Tick], least: int, share: float
) -> _Trouble | None:
    """The trouble of a group, if `least` and more than `share` of its latest requests went badly.

    Trouble ends when requests are served again. If none comes, it ends after a minute, or after as
    long as those latest requests took to come.
    """
    now, wanted, recent = ticks[-1].end, 2 * least, ticks[-_LATEST_TICKS:][0].start
    total, bad, began = 0.0, defaultdict[Answer, float](float), now
    for each in reversed(series):
        part = 1 if each.tick.start >= recent else min(1, (wanted - total) / each.total)
        if part < 1e-9:
            break
        total, began = total + part * each.total, each.tick.start
        for answer, count in each.bad.items():
            bad[answer] += part * count
    count, size = round(sum(bad.values())), round(total)
    if count < least or count <= share * size:
        return None
    last_bad = next(each.tick.end for each in reversed(series) if each.bad)
    patience = max(_LINGER_SECONDS, last_bad - began) if series[-1].bad else _RECOVERED_SECONDS
    if now - last_bad >= patience:
        return None
    commonest, idle = max(sorted(bad), key=bad.__getitem__), now - series[-1].tick.end
    is_mixed = bad[commonest] <= count / 2
    return _Trouble(count, size, commonest, is_mixed, _onset(series, share), idle, patience)


def _onset(series: list[_Requests], share: float) -> float:
    """The start of the latest stretch in which bad requests exceed their share by the most.

    It does not reach back beyond a run of served requests, since that has ended an earlier trouble.
    """
    excess, best, onset, served = 0.0, -math.inf, None, 0
    for each in reversed(series):
        excess += each.bad.total() - share * each.total
        served = 0 if each.bad else served + each.total
        if each.bad and excess > best:
            best, onset = excess, each.tick.start
        elif onset is not None and served >= _MILD:
            break
    return onset or series[-1].tick.start


def _is_grave(answer: Answer) -> bool:
    return answer.outcome == "failed" or answer.operation == "AAR"


def _finding(service: str, operation: str, trouble: _Trouble) -> Finding:
    answer = trouble.commonest
    meaning, action = _RESULTS.get(answer.result, ("", ""))
    is_past = trouble.idle >= _RECOVERED_SECONDS
    kind, verb = {
        "failed": (Kind.REQUESTS_FAIL, "failed" if is_past else "fail"),
        "missed": (Kind.DISCOVERIES_MISS, "found nothing" if is_past else "find nothing"),
    }.get(answer.outcome, (Kind.REQUESTS_REFUSED, "were refused" if is_past else "are refused"))
    if service == UNROUTED:
        group, verb = "requests", f"{verb} before reaching a service"
        action = "check the API root and the paths that the peers use"
    elif service == "rx":
        group = f"{operation}s" if operation.isupper() else "Rx requests"
    else:
        group = " ".join(filter(None, (service.upper(), operation, "requests")))
    meaning = meaning or _PHRASES.get(answer.result, "")
    # Nobody repeats a refused registration, so its UE stays without voice.
    costs_service = _is_grave(answer) or operation == "register"
    # A phone on 4G has no binding, so this result is an outage only if hardly any call succeeds.
    share = _NEARLY_ALL if answer.result == _NO_BINDING else _MOST
    is_critical = costs_service and trouble.bad > share * trouble.total
    severity: Severity = "critical" if is_critical else "warning"
    how = "for several reasons, such as" if trouble.is_mixed else "mostly with"
    what = (
        f"{'most' if trouble.is_most else 'some'} {group} {verb}: {trouble.bad:,} of the latest"
        f" {trouble.total:,}, {how} {answer.result}{f' ({meaning})' if meaning else ''}"
    )
    action = f"{action}; {_SEE_HISTORY}" if action else _SEE_HISTORY
    if is_past:
        what += f". None has come for {duration(trouble.idle)}, so it may be over"
        action += (
            f". This ends when one is served, or in {duration(trouble.patience - trouble.idle)}"
        )
    return Finding(kind, severity, f"{service} {operation}".strip(), what, action, trouble.since)


def _full_ports(ticks: Sequence[Tick]) -> Iterator[Finding]:
    latest = ticks[-_LATEST_TICKS:]
    for name, count in sorted(sum((tick.counts for tick in latest), Counter()).items()):
        if name.startswith("port "):
            port = name.removeprefix("port ")
            yield Finding(
                Kind.PORT_FULL,
                "warning",
                port,
                f"the {port} port has just had no room for {counted(count, 'connection')}",
                "add workers, or raise the port's limit of connections and ulimit -n",
                next(tick.start for tick in latest if tick.counts[name]),
            )


def _with(answers: Counter[Answer], *outcomes: Outcome) -> Counter[Answer]:
    return Counter({each: n for each, n in answers.items() if each.outcome in outcomes})


def _grouped(answers: Counter[Answer], depth: int) -> dict[tuple[str, ...], Counter[Answer]]:
    groups: dict[tuple[str, ...], Counter[Answer]] = defaultdict(Counter)
    for answer, count in answers.items():
        groups[answer[:depth]][answer] = count
    return groups
