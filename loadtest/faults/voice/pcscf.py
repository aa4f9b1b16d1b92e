"""A P-CSCF that keeps its calls in memory, and sends each request once."""

import contextlib
import itertools
import random
from collections.abc import Callable, Iterable
from time import monotonic

from loadtest.faults.steady.history import Request
from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.diameter import SUCCESS, UNKNOWN_SESSION, DiameterHost, Link
from loadtest.faults.voice.judge import Judge
from loadtest.rx import messages
from loadtest.rx.messages import ASR, Received

_REDIAL_SECONDS = 0.2
_INITIAL, _UPDATE = 0, 1


class Pcscf(DiameterHost):
    """Sends each request to any replica. Its AARs have no Authorization-Lifetime.

    Without `types_requests` it leaves out Rx-Request-Type, as Kamailio does.
    """

    is_sticky = False
    """True if a call keeps to its connection for as long as that works, as with Kamailio."""

    def __init__(self, name: str, judge: Judge, seed: int, *, types_requests: bool) -> None:
        super().__init__(name)
        self.calls: dict[str, Call] = {}
        """The calls that are live or being opened, by Session-Id."""
        self.awaited = 0
        """How many of its AARs and STRs await an answer."""
        self._judge = judge
        self._random = random.Random(f"{name} {seed}")
        self._types_requests = types_requests
        self._last_links: dict[Call, Link] = {}
        self._numbers = itertools.count(1)

    async def follow(self, replicas: Callable[[], Iterable[int]]) -> None:
        """Keeps a connection to each of the ports that `replicas` gives."""
        dialled: dict[int, Link] = {}
        while True:
            await self.sleep(_REDIAL_SECONDS)
            for port in replicas():
                if self.runs and not (port in dialled and dialled[port].open):
                    with contextlib.suppress(OSError):
                        await self.dial(port, link := Link(self, port))
                        dialled[port] = link

    def set_up(self, call: Call) -> None:
        call.state, call.session_id = "opening", f"{self.name};{next(self._numbers)}"
        self.calls[call.session_id] = call
        self._authorize(call, _INITIAL)

    def modify(self, call: Call) -> None:
        call.changes += 1
        self._authorize(call, _UPDATE)

    def hang_up(self, call: Call) -> None:
        """Ends a call with one STR, whatever becomes of that."""
        sent, was_sound = monotonic(), call.state == "live" and not call.busy

        def answered(_: int, result: int | None) -> None:
            if result != SUCCESS and was_sound:
                self._judge.request_failed(call, sent, f"an STR got {result or 'no answer'}")

        self._drop(call)
        self._ask(call, "STR", messages.termination(call.session_id, host=self.name), answered)

    def serve(self, link: Link, request: Received) -> None:
        call = self.calls.get(request["Session-Id"])
        link.answer(request, SUCCESS if call else UNKNOWN_SESSION)
        if call and request.command == ASR:
            self._judge.note(call, "an ASR came")
            self._judge.aborted(call)
            self.hang_up(call)

    def forget(self) -> None:
        for call in list(self.calls.values()):
            self._judge.note(call, "the P-CSCF restarted")
            self._drop(call)
        self._numbers = itertools.count(1)

    def _authorize(self, call: Call, request_type: int) -> None:
        sent, call.busy = monotonic(), True

        def answered(replica: int, result: int | None) -> None:
            if request_type == _INITIAL:
                call.first_result = result
            if call.state != "over":
                self._judge.authorized(call, replica, sent, result)
                if result == SUCCESS:
                    call.state = "live"
                elif request_type == _INITIAL:
                    self._drop(call)
                else:
                    self.hang_up(call)
            call.busy = False

        request = messages.aar(
            call.session_id,
            call.ue,
            messages.voice(call.ue, Max_Requested_Bandwidth_DL=call.rate),
            host=self.name,
            Rx_Request_Type=request_type if self._types_requests else None,
        )
        self._ask(call, "later AAR" if call.changes else "AAR", request, answered)

    def _ask(
        self, call: Call, kind: Request, request: bytes, answered: Callable[[int, int | None], None]
    ) -> None:
        """Sends a request, and gives `answered` the replica's port and the result."""
        name, sent = f"the AAR of {call.session_id}" if kind == "AAR" else kind, monotonic()
        if not (links := self.links):
            self._judge.exchanged(call, kind, 0, sent, None)
            self._judge.note(call, f"{name} had no connection")
            answered(0, None)
            return
        if not (self.is_sticky and self._last_links.get(call) in links):
            self._last_links[call] = self._random.choice(links)
        link = self._last_links[call]

        def finished(result: int | None) -> None:
            self.awaited -= 1
            self._judge.exchanged(call, kind, link.replica, sent, result)
            outcome = f"{result or 'no answer'} after {monotonic() - sent:.2f} s"
            self._judge.note(call, f"{name} to port {link.replica} got {outcome}")
            answered(link.replica, result)

        self.awaited += 1
        link.ask(request, finished)

    def _drop(self, call: Call) -> None:
        call.state = "over"
        del self.calls[call.session_id]
