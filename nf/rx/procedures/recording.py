"""Completing the event of an Rx request, received or sent, once it has its answer."""

from time import monotonic

from nf.base.tasks import Gathering
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.metrics import COMMANDS
from nf.events.model import RELAYED, Event, Failure
from nf.events.recorder import Recorder
from nf.rx.procedures.counting import count_attempts
from nf.rx.rules.calls import is_attempt
from nf.rx.rules.forwarding import af_of
from nf.rx.rules.ue import ue_of, ue_query

_OPERATIONS = {command: f"rx.{name}" for command, name in COMMANDS.items()}
_OPERATIONS[codes.CAPABILITIES_EXCHANGE] = "rx.CER"
_LONGEST_SESSION_ID, _LONGEST_HOST, _LONGEST_DETAIL = 1024, 255, 500

_Exchange = tuple[bytes, Message, Message, float, float]
"""A peer, a request, its answer, and the monotonic times of the two."""


class Recording:
    """Counts and writes the events that the procedures have begun.

    It takes those of a loop tick in one go, which is quicker than between the requests.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._answered = Gathering(self._record_all)

    def record(self, peer: bytes, request: Message, answer: Message, started: float) -> None:
        """`peer` asked, or was asked."""
        self._answered.add((peer, request, answer, started, monotonic()))

    def _record_all(self, exchanges: list[_Exchange]) -> None:
        attempts = []
        for peer, request, answer, _, _ in exchanges:
            event, result = request.event, answer.result
            if answer.link.peer and not event.is_ours:
                event.onward, event.onward_result = RELAYED, result
            if result != codes.SUCCESS or codes.ERROR_MESSAGE in answer.places:
                _explain(event, answer)
            if request.command == codes.AA and is_attempt(request, event):
                failure = event.reason if event.failed else ""
                attempts.append((af_of(request, peer), event.pcf, failure))
        if attempts:
            count_attempts(attempts)
        if self._recorder.wants_events:
            self._write_all(exchanges)

    def _write_all(self, exchanges: list[_Exchange]) -> None:
        write = self._recorder.write
        for peer, request, answer, started, ended in exchanges:
            event = request.event
            event.kind, event.result, event.seconds = "diameter", answer.result, ended - started
            event.operation = _OPERATIONS.get(request.command) or f"rx.{request.command}"
            event.peer = peer.decode()
            event.session = request.first(codes.SESSION_ID)[:_LONGEST_SESSION_ID]
            event.answerer = answer.first(codes.ORIGIN_HOST)[:_LONGEST_HOST]
            if event.ue is None:
                try:
                    event.ue = ue_of(query) if (query := ue_query(request)) else None
                except DiameterError:
                    event.ue = None
            write(event, ended)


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
