"""A call's sequence diagram, as arrows between the P-CSCF, nf and the PCF. This does no I/O."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from nf.diameter import codes
from nf.events.model import RELAYED, Event, Failure
from nf.history.calls import Call, began, is_with_pcscf
from nf.history.documents import HTTP_PHRASES
from nf.rx.rules.results import result_name

Party = Literal["pcscf", "nf", "pcf"]


class Arrow(NamedTuple):
    """A message. One that is `missing` never came or left, and a `note` is nf's own doing."""

    time: float
    kind: Literal["request", "answer", "missing", "note"]
    source: Party
    target: Party
    label: str
    name: str = ""
    """The name of an answer's result."""
    remark: str = ""
    failed: bool = False


def arrows_of(call: Call) -> list[Arrow]:
    """The arrows in the order of their times. One request may begin before another's answer."""
    arrows = (arrow for event in call.events for arrow in _arrows(event))
    return sorted(arrows, key=lambda arrow: arrow.time)


def _arrows(event: Event) -> Iterator[Arrow]:
    peer: Party = "pcscf" if is_with_pcscf(event) else "pcf"
    command = event.operation.removeprefix("rx.").removesuffix("_at_pcf")
    label = command if event.kind == "diameter" else f"N5 {command}"
    why = "; ".join(filter(None, (event.detail, event.remark)))
    if event.kind == "change":
        yield Arrow(event.time, "note", "nf", "nf", "Session ended", "", why, event.failed)
    elif event.is_ours:
        yield Arrow(began(event), "request", "nf", peer, label, "", event.remark)
        if event.failed and event.reason != Failure.PEER_REFUSED:
            yield _missing(event, peer, event.detail)
        else:
            remark = event.detail if event.failed else ""
            yield _answer(event, peer, "nf", label, event.result, remark)
    else:
        yield Arrow(began(event), "request", peer, "nf", label)
        yield from _onward(event, "pcf" if peer == "pcscf" else "pcscf", label)
        if event.result == codes.REDIRECT_INDICATION and not event.onward:
            why = f"ask {event.pcf.decode(errors='replace') or 'the PCF'} directly"
        yield _answer(event, "nf", peer, label, event.result, why)


def _onward(event: Event, peer: Party, label: str) -> Iterator[Arrow]:
    """What we sent on for a request, and what came of it."""
    if event.onward:
        label = label if event.onward == RELAYED else f"N5 {event.onward}"
        yield Arrow(began(event), "request", "nf", peer, label)
    if event.onward and event.onward_result:
        yield _answer(event, peer, "nf", label, event.onward_result, "")
    elif event.kind == "diameter" and event.reason in (
        Failure.PEER_SILENT,
        Failure.PEER_UNREACHABLE,
    ):
        yield _missing(event, peer, "")


def _answer(event: Event, source: Party, target: Party, asked: str, result: int, why: str) -> Arrow:
    if asked.startswith("N5"):
        label, name = str(result), HTTP_PHRASES.get(result, "")
        failed = event.failed and result >= 400
    else:
        label, name = f"{asked.removesuffix('R')}A {result}", result_name(result)
        failed = not codes.is_success_or_redirect(result)
    return Arrow(event.time, "answer", source, target, label, name, why, failed)


def _missing(event: Event, peer: Party, why: str) -> Arrow:
    if event.reason == Failure.PEER_SILENT:
        return Arrow(event.time, "missing", peer, "nf", "No answer", "", why, True)
    return Arrow(event.time, "missing", "nf", peer, "Not delivered", "", why, True)
