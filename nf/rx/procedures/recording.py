"""Completing the event of an Rx request, received or sent, once it has its answer."""

from time import monotonic

from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.metrics import COMMANDS
from nf.events.model import RELAYED, Event, Failure
from nf.events.recorder import Recorder
from nf.rx.procedures.counting import count_attempt
from nf.rx.rules.calls import is_attempt
from nf.rx.rules.forwarding import af_of
from nf.rx.rules.ue import ue_of, ue_query

_OPERATIONS = {command: f"rx.{name}" for command, name in COMMANDS.items()}
_OPERATIONS[codes.CAPABILITIES_EXCHANGE] = "rx.CER"
_LONGEST_SESSION_ID, _LONGEST_HOST, _LONGEST_DETAIL = 1024, 255, 500


def record(
    recorder: Recorder, peer: bytes, request: Message, answer: Message, started: float
) -> None:
    """Counts and writes the event that the procedures have begun. `peer` asked, or was asked."""
    event, result = request.event, answer.result
    if answer.link.peer and not event.is_ours:
        event.onward, event.onward_result = RELAYED, result
    if result != codes.SUCCESS or codes.ERROR_MESSAGE in answer.places:
        _explain(event, answer)
    if request.command == codes.AA and is_attempt(request, event):
        count_attempt(event, af_of(request, peer))
    if not recorder.wants_events:
        return
    now = monotonic()
    event.kind, event.result, event.seconds = "diameter", result, now - started
    event.operation = _OPERATIONS.get(request.command) or f"rx.{request.command}"
    event.peer = peer.decode()
    event.session = request.first(codes.SESSION_ID)[:_LONGEST_SESSION_ID]
    event.answerer = answer.first(codes.ORIGIN_HOST)[:_LONGEST_HOST]
    if event.ue is None:
        try:
            event.ue = ue_of(query) if (query := ue_query(request)) else None
        except DiameterError:
            event.ue = None
    recorder.write(event, now)


def _explain(event: Event, answer: Message) -> None:
    """Adds the reason, which is in the answer's own event if we have made that answer."""
    own, said = answer.event, answer.first(codes.ERROR_MESSAGE)[:_LONGEST_DETAIL]
    event.detail = own.detail[:_LONGEST_DETAIL] or said.decode(errors="replace")
    if codes.is_success_or_redirect(answer.result):
        return
    event.failed, event.reason = True, own.reason or Failure.PEER_REFUSED
    if not own.reason or event.is_ours:
        return
    event.onward_result = own.onward_result
    if own.reason == Failure.PEER_SILENT:
        # A translated request may time out while it waits for its turn, with nothing sent.
        event.onward = event.onward or ("" if b"://" in event.pcf else RELAYED)
    elif not own.onward_result:
        event.onward = ""
