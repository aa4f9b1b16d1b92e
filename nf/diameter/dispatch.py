"""What happens to each Diameter request between its connection and the application's handler."""

import logging
from collections.abc import Callable
from time import monotonic

from nf.diameter import codes, metrics
from nf.diameter.interfaces import Requester
from nf.diameter.load import Rank
from nf.diameter.message import DiameterError, Message, has_passed
from nf.diameter.node import Node
from nf.diameter.pacing import Pacing
from nf.events.model import Failure
from nf.store.errors import StoreError, StoreFullError
from nf.store.steps import Steps

log = logging.getLogger(__name__)

Handler = Callable[[Requester, Message], Steps[Message]]
"""The application's procedure for a request. It returns the answer, or raises DiameterError."""
Record = Callable[[bytes, Message, Message, float], None]
"""Takes a peer's identity, a request, its answer, and the monotonic time when the request came."""

# By then an AF has given up on the call.
_LONGEST_WAIT_SECONDS = 5.0
# Asking whether a delegated connection is gone is a system call. A quicker answer skips it.
_QUICK_SECONDS = 0.1


class Dispatcher:
    """Paces and checks the requests, calls the handler, and sends and counts the answers."""

    def __init__(
        self,
        node: Node,
        handler: Handler,
        max_in_flight: int,
        record: Record,
        *,
        rank: Rank,
        waiting: Callable[[], int],
        on_shed: Callable[[Message], None],
    ) -> None:
        """`waiting` gives the number of requests that wait for peers. Those do not count towards
        `max_in_flight`, since each peer has a limit of its own. `on_shed` takes a request that has
        waited for its turn, and is not served after all.
        """
        self._on_shed = on_shed
        self._record = record
        self.in_flight = 0
        self._node = node
        self._handler = handler
        self._pacing = Pacing(max_in_flight, rank, lambda: self.in_flight - waiting())
        self._series = {
            command: (metrics.REQUESTS.labels(name), metrics.LATENCY.labels(name))
            for command, name in (*metrics.COMMANDS.items(), (0, "other"))
        }

    def serve(self, connection: Requester, request: Message) -> Steps[None]:
        started, pacing, turn = monotonic(), self._pacing, None
        lane = pacing.endings if request.command == codes.SESSION_TERMINATION else pacing.others
        connection.serving += 1
        request.arrived = started
        is_loaded = lane.taken >= lane.free_below or pacing.sessions
        if is_loaded and (turn := pacing.turn(lane, connection, request)):
            yield turn
        self.in_flight += 1
        lane.taken += 1
        began_in = lane.round
        try:
            if turn:
                self._check_wait(connection, request, monotonic() - started)
            self._check(request)
            answer = yield from self._handler(connection, request)
        except Exception as error:
            answer = self._node.refusal(request, _as_result(error))
        if began_in == lane.round:
            lane.taken -= 1
            if lane.waiting:
                lane.wake()
        self.in_flight -= 1
        connection.serving -= 1
        connection.answered_by[answer.link.peer] += 1
        results, latency = self._series.get(request.command) or self._series[0]
        results[metrics.result_label(answer.result)] += 1
        latency.observe(seconds := monotonic() - started)
        if seconds > _QUICK_SECONDS and connection.is_gone:
            request.event.add_remark("the peer's connection had ended before the answer")
        connection.answer(request, answer)
        self._record(connection.peer, request, answer, started)

    def _check_wait(self, connection: Requester, request: Message, seconds: float) -> None:
        if request.command == codes.ABORT_SESSION:
            # Nobody repeats it, and it ends a call whether or not its sender hears of that.
            return
        is_late = seconds > _LONGEST_WAIT_SECONDS and request.command != codes.SESSION_TERMINATION
        if is_late or connection.is_gone:
            self._on_shed(request)
            raise DiameterError(codes.TOO_BUSY, "too many requests are in flight")

    def _check(self, request: Message) -> None:
        if request.flags & codes.ERROR:
            raise DiameterError(codes.INVALID_HDR_BITS, "a request cannot have the error bit")
        if request.application != self._node.application:
            reason = f"only application {self._node.application} is served"
            raise DiameterError(codes.APPLICATION_UNSUPPORTED, reason)
        if request.flaw:
            raise request.flaw
        if codes.ROUTE_RECORD in request.places and has_passed(request, self._node.host):
            raise DiameterError(codes.LOOP_DETECTED, "the request has been here before")


def _as_result(error: Exception) -> DiameterError:
    if isinstance(error, DiameterError):
        return error
    if isinstance(error, StoreFullError):
        return DiameterError(codes.TOO_BUSY, "the store is full", failure=Failure.STORE_FULL)
    if isinstance(error, StoreError):
        reason = "the store is unavailable"
        return DiameterError(codes.TOO_BUSY, reason, failure=Failure.STORE_UNAVAILABLE)
    log.error("a handler failed", exc_info=error, extra={"service": "diameter"})
    return DiameterError(codes.UNABLE_TO_COMPLY, "internal error", failure=Failure.INTERNAL_ERROR)
