"""The strict judgement of a history. It reaches no server."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from loadtest.faults.steady.history import Exchange, History, Outage, Phone, Request
from loadtest.faults.workload import Finding, Kind

_KINDS: dict[Request, Kind] = {
    "registration": "request",
    "DELETE": "request",
    "discovery": "discovery",
    "PFD fetch": "fetch",
    "readiness": "unready",
}
_NOT_FOUND = (204, 404)
_SHOWN_CHARACTERS = 240


def wrong_answers(history: History) -> list[Finding]:
    """The victim's requests may fail, but even it must not deny what exists."""
    outage = history.outage
    judged = (e for e in history.exchanges if not outage.befell(e) or _denies(e))
    return _judge_each(history, judged)


def wrong_discoveries(history: History, discoveries: Iterable[Exchange]) -> list[Finding]:
    """For those that follow the fault, when every site must serve again."""
    return _judge_each(history, discoveries)


def wrong_bindings(history: History, stored: Iterable[Mapping[str, Any]]) -> list[Finding]:
    """Compares the bindings in the store with what the PCFs have asked for."""
    outage, counts = history.outage, Counter(binding["supi"] for binding in stored)
    findings = []
    for supi, sessions in _sessions_by_supi(history).items():
        if verdict := _judge_ue(outage, sessions, counts[supi]):
            story = "; ".join(map(outage.describe, _writes(sessions)))
            findings.append(_finding(outage, verdict[0], f"{supi} {verdict[1]} ({story})"))
    return findings


def owed_a_binding(history: History) -> list[Phone]:
    return [phone for phone in history.phones if _is_owed(history.outage, phone)]


def unavoidable_orphans(history: History, stored: Iterable[Mapping[str, Any]]) -> int:
    """Counts the bindings of released phones whose PCF never got a Location."""
    supis = {binding["supi"] for binding in stored}
    return sum(
        supi in supis and not sessions[-1].is_up and not all(each.location for each in sessions)
        for supi, sessions in _sessions_by_supi(history).items()
    )


def _finding(outage: Outage, kind: Kind, detail: str) -> Finding:
    return Finding(kind, f"seen in {outage.name}: {detail}")


def _judge_each(history: History, exchanges: Iterable[Exchange]) -> list[Finding]:
    findings = []
    for exchange in sorted(exchanges, key=lambda each: each.sent):
        if kind := _judge_answer(history, exchange):
            answer = f": {exchange.answer}"[:_SHOWN_CHARACTERS] if exchange.answer else ""
            findings.append(
                _finding(history.outage, kind, history.outage.describe(exchange) + answer)
            )
    return findings


def _judge_answer(history: History, exchange: Exchange) -> Kind | None:
    kind = _KINDS.get(exchange.request, "call")
    if not exchange.in_time:
        return "unready" if kind == "unready" else "late"
    if not exchange.succeeded:
        return None if (kind, exchange.status) == ("request", 503) else kind
    if not exchange.expected or _has(exchange.answer, exchange.expected):
        return None
    return "overruled" if kind == "discovery" and _found_older(history, exchange) else kind


def _denies(exchange: Exchange) -> bool:
    return bool(exchange.expected) and exchange.status in _NOT_FOUND


def _has(answer: Any, members: Mapping[str, Any]) -> bool:
    return isinstance(answer, dict) and all(answer.get(n) == v for n, v in members.items())


def _found_older(history: History, discovery: Exchange) -> bool:
    """Whether the answer is the binding of an earlier phone that had the same address."""
    return any(
        _has(discovery.answer, {"supi": phone.supi, "ipv4Addr": discovery.expected["ipv4Addr"]})
        for phone in history.phones
        if phone.supi != discovery.expected["supi"] and not phone.is_up
    )


def _judge_ue(outage: Outage, sessions: list[Phone], stored: int) -> tuple[Kind, str] | None:
    """A UE's sessions all register the same binding, so nf cannot tell them apart."""
    *earlier, last = sessions
    if _is_owed(outage, last):
        if stored:
            return ("unbound", f"has {stored} bindings") if stored > 1 else None
        if any(each.deletion and not each.deletion.succeeded for each in earlier):
            return "overruled", "has no binding, after the refused DELETE of an earlier session"
        if last.registration.succeeded:
            return "missing", "has lost a binding that was acknowledged"
        return "unbound", "has a session and no binding"
    if stored and last.deletion and all(each.location for each in sessions):
        if last.deletion.succeeded:
            return "returned", "has a binding whose deletion was acknowledged"
        if not outage.befell(last.deletion):
            return "leftover", "was released, and its binding is left"
    return None


def _is_owed(outage: Outage, phone: Phone) -> bool:
    """The victim owes only what it has acknowledged."""
    return phone.is_up and (phone.registration.succeeded or not outage.befell(phone.registration))


def _sessions_by_supi(history: History) -> dict[str, list[Phone]]:
    sessions = defaultdict(list)
    for phone in history.phones:
        sessions[phone.supi].append(phone)
    return sessions


def _writes(sessions: Iterable[Phone]) -> Iterator[Exchange]:
    for phone in sessions:
        yield from filter(None, (phone.registration, phone.deletion))
