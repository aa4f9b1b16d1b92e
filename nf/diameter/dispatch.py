"""What happens to each Diameter request between its connection and the application's handler."""

import logging
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from nf.base.tap import Tap
from nf.diameter import codes, metrics
from nf.diameter.connection import Requester
from nf.diameter.load import Rank
from nf.diameter.message import DiameterError, Message, has_passed
from nf.diameter.node import Node
from nf.store.errors import StoreError, StoreFullError
from nf.store.steps import Steps

log = logging.getLogger(__name__)

Handler = Callable[[Requester, Message], Steps[Message]]
"""The application's procedure for a request. It returns the answer, or raises DiameterError."""

# A peer that floods a worker leaves each of the others this many requests.
_OWN_SHARE = 16


class Exchange(NamedTuple):
    """A request and its answer, as the live trace gets them."""

    peer: bytes
    request: Message
    answer: Message
    seconds: float


class Dispatcher:
    """Checks each request, sheds load, calls the handler, and sends and counts the answer."""

    def __init__(
        self,
        node: Node,
        handler: Handler,
        max_in_flight: int,
        tap: Tap[Exchange],
        *,
        rank: Rank,
        waiting: Callable[[], int],
        on_shed: Callable[[Message], None],
    ) -> None:
        """`waiting` gives the number of requests that wait for peers. Those do not count towards
        `max_in_flight`, since each peer has a limit of its own.
        """
        self._rank, self._waiting, self._on_shed = rank, waiting, on_shed
        self._tap = tap
        self.in_flight = 0
        self._node = node
        self._handler = handler
        self._limit = max_in_flight
        self._share = min(_OWN_SHARE, max_in_flight)
        self._series = {
            command: (metrics.REQUESTS.labels(name), metrics.LATENCY.labels(name))
            for command, name in (*metrics.COMMANDS.items(), (0, "other"))
        }

    def serve(self, connection: Requester, request: Message) -> Steps[None]:
        started = monotonic()
        self.in_flight += 1
        connection.serving += 1
        try:
            self._check(connection, request)
            answer = yield from self._handler(connection, request)
        except Exception as error:
            answer = self._node.refusal(request, _as_result(error))
        self.in_flight -= 1
        connection.serving -= 1
        connection.answered_by[answer.link.peer] += 1
        results, latency = self._series.get(request.command) or self._series[0]
        results[metrics.result_label(answer.result)] += 1
        latency.observe(seconds := monotonic() - started)
        connection.answer(request, answer)
        if self._tap.listener:
            self._tap.listener(Exchange(connection.peer, request, answer, seconds))

    def _check(self, connection: Requester, request: Message) -> None:
        if self.in_flight > self._limit and connection.serving > self._share:
            working = self.in_flight - self._waiting()
            if working > self._limit and working > self._limit * self._rank(request):
                self._on_shed(request)
                raise DiameterError(codes.TOO_BUSY, "too many requests are in flight")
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
    if isinstance(error, StoreError):
        state = "full" if isinstance(error, StoreFullError) else "unavailable"
        return DiameterError(codes.TOO_BUSY, f"the store is {state}")
    log.error("a handler failed", exc_info=error, extra={"service": "diameter"})
    return DiameterError(codes.UNABLE_TO_COMPLY, "internal error")
