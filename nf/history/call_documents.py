"""Calls and their reasons, as the admin API and the console show them."""

from collections.abc import Sequence

import msgspec

from nf.history.calls import Call, Outcome, began
from nf.history.documents import document, written
from nf.history.reasons import explanation_of


class CallDocument(msgspec.Struct, rename="camel"):
    """One Rx session. A call that has `failed` was never set up, and one that is `cut_off` was."""

    session: str
    time: str
    """When it failed or was cut off, or else when it began."""
    began: str
    """The time of its first event that the history has."""
    seconds: float | None
    """How long it lasted, if it was set up and both its start and its end are known."""
    outcome: Outcome
    reason: str
    why: str
    result: str
    """The result of the AAR with which it failed."""
    result_name: str
    failed_steps: int
    """How many of its events have failed. A call outlives a change that is refused."""
    supi: str
    gpsi: str
    addresses: list[str]
    pcscf: str
    pcf: str


class CallPage(msgspec.Struct):
    """Calls, the latest first. Give `next` as the `cursor` for older ones, until it is null."""

    items: list[CallDocument]
    next: str | None
    notices: list[str]
    """What the history lacks of the period that was asked for."""


class ReasonCount(msgspec.Struct):
    reason: str
    calls: int
    meaning: str
    advice: str
    latest: CallDocument


class Reasons(msgspec.Struct):
    """Why calls have failed or were cut off, the commonest reason first."""

    calls: int
    complete: bool
    """False if there were so many failures that only the latest were counted."""
    items: list[ReasonCount]
    notices: list[str]


def call_document(call: Call) -> CallDocument:
    ue, start = call.ue, began(call.events[0])
    cause = document("", call.cause) if call.cause else None
    has_lasted = call.ended and call.has_start and call.outcome != "failed"
    return CallDocument(
        call.session.decode(errors="replace"),
        written(call.time),
        written(start),
        round(call.ended - start, 3) if has_lasted else None,
        call.outcome,
        call.reason,
        cause.why if cause else "",
        cause.result if cause else "",
        cause.result_name if cause else "",
        sum(event.failed for event in call.events),
        ue.supi,
        ue.gpsi,
        ue.addresses,
        call.pcscf,
        call.pcf,
    )


def reason_count(reason: str, calls: Sequence[Call]) -> ReasonCount:
    """`calls` are those with this reason, the latest first."""
    meaning, advice = explanation_of(reason)
    return ReasonCount(reason, len(calls), meaning, advice, call_document(calls[0]))
