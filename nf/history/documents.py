"""An event as the trace, the history and the log show it."""

from http import HTTPStatus
from typing import Literal

import msgspec

from nf.base import clock
from nf.bsf.procedures.operator.search import FoundBinding
from nf.bsf.rules.ue import note_binding
from nf.events.model import RELAYED, Event, Kind, Subject, Ue
from nf.rx.rules.results import result_name
from nf.sbi.types import format_milliseconds, format_time

HTTP_PHRASES = {status.value: status.phrase for status in HTTPStatus}

_LONGEST_WHY = 500
_NOBODY = Ue()


class EventDocument(msgspec.Struct, rename="camel"):
    """A request with its answer, an attempt to notify, or a change that no peer asked for."""

    time: str
    replica: str
    kind: Kind
    peer: str
    operation: str
    result: str
    failed: bool
    why: str
    milliseconds: float
    supi: str
    gpsi: str
    addresses: list[str]
    placed: str = ""
    """How a first AAR's PCF was chosen: `binding`, `destination_host` or `fallback`."""
    result_name: str = ""
    reason: str = ""
    """One word for why it failed, or for what led to a change."""
    direction: Literal["in", "out", ""] = ""
    """Whether the peer asked, or we did."""
    session: str = ""
    """The Session-Id of a call."""
    pcf: str = ""
    onward: str = ""
    """What we sent on for the request: the same command, or an operation of N5."""
    onward_result: str = ""
    """The answer to that. It is empty if none came."""
    binding_id: str = ""
    dnn: str = ""
    traceparent: str = ""
    correlation: str = ""


def ue_of(event: Subject) -> Ue:
    """The UE that an event is about, as far as the event itself tells."""
    if event.ue or not event.binding:
        return event.ue or _NOBODY
    note_binding(ue := Ue(), event.binding)
    return ue


def written(moment: float) -> str:
    """A time of the steady clock, as the wall clock's RFC 3339 with milliseconds."""
    return format_milliseconds(int(clock.to_wall(moment) * 1000))


def to_the_second(moment: float) -> str:
    """As `written`, but without the milliseconds."""
    return format_time(int(clock.to_wall(moment)))


def document(process: str, event: Event) -> EventDocument:
    ue = ue_of(event)
    found = FoundBinding("", "", "", 0, msgspec.json.decode(event.binding or "{}"))
    pcf = _text(event.pcf) or found.pcf
    agent = _text(event.agent).partition("-")[0].partition(" ")[0][:24]
    is_change, is_relayed = event.kind == "change", event.onward == RELAYED
    is_diameter, no_result = event.kind == "diameter", "" if is_change else "none"
    return EventDocument(
        written(event.time),
        process,
        event.kind,
        f"{agent} {event.peer}".strip(),
        event.operation,
        str(event.result) if event.result or is_diameter else no_result,
        event.failed,
        _why(event, pcf)[:_LONGEST_WHY],
        round(event.seconds * 1000, 3),
        ue.supi,
        ue.gpsi,
        ue.addresses,
        event.placed,
        result_name(event.result) if is_diameter else HTTP_PHRASES.get(event.result, ""),
        event.reason,
        "" if is_change else "out" if event.is_ours else "in",
        _text(event.session),
        pcf,
        event.operation.removeprefix("rx.") if is_relayed else event.onward,
        str(event.onward_result or ""),
        _text(event.binding_id),
        str(found.binding.get("dnn", "")),
        _text(event.traceparent),
        _text(event.correlation),
    )


def _why(event: Event, pcf: str) -> str:
    why = event.detail
    if event.kind == "diameter":
        why = f"{_text(event.answerer)}: {why}" if why else f"answered by {_text(event.answerer)}"
    elif event.operation == "bsf.discover" and pcf and not event.failed:
        why = f"PCF {pcf}"
    return "; ".join(filter(None, (why, event.remark)))


def _text(given: bytes) -> str:
    return given.decode(errors="replace")
