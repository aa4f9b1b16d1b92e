"""What happens to each HTTP request between its connection and its handler.

The request is routed, queued under load, authorized, checked for its media types and counted.

Reads and writes wait in separate lanes. A request that merely waits, as in a failover, gives up its
place after `lanes.PATIENCE_SECONDS`, so that held writes do not stop the others.
"""

import asyncio
import functools
from collections.abc import Callable, Sequence
from time import monotonic
from types import GeneratorType
from typing import TypeVar

from nf.base.lanes import Lane
from nf.events.recorder import Recorder
from nf.http import metrics
from nf.http.errors import ErrorHeaders, Failures, Namer
from nf.http.holding import Holding, Late
from nf.http.overload import Overload, hold_seconds
from nf.http.recording import Recording
from nf.http.router import Endpoint, Router
from nf.http.settings import OverloadSettings
from nf.sbi.message import JSON_PATCH, Request, Response
from nf.sbi.problem import Problem, busy, too_long
from nf.sbi.routing import Api
from nf.store.errors import StoreError
from nf.store.steps import Steps, Trip, Work, complete, one_step, start_together, steps_of

K = TypeVar("K")

Authorize = Callable[[Request, Api], None]
"""Checks a request's access token. It sets `request.claims`, or raises a Problem."""

CONGESTED = busy("too many requests are in flight").response()
_EXPIRED = Problem(504, "TIMED_OUT_REQUEST", "3gpp-Sbi-Max-Rsp-Time has passed").response()
_ACCEPTABLE = {b"*/*", b"application/*", b"application/json"}
# A deadline of more seconds gets no timer, because the store's own time-out would come first.
_SHORT_DEADLINE = 2.0
# A read that comes during a storm waits for a few ticks, each with this many writes.
_WRITES_PER_TICK = 128
# The requests in flight, with those that only wait for long, as a multiple of `max_in_flight`.
_MOST_IN_FLIGHT = 16
# All peers together may have this many times `max_waiting`. One with only a few is not held to it.
_FULL_QUEUES, _FEW_WAITING = 4, 256
_USUAL_BYTES = 2048


class Dispatcher:
    """Takes the requests of all connections, of either protocol, to their handlers."""

    def __init__(
        self,
        apis: Sequence[Api],
        overload: OverloadSettings,
        max_uri_bytes: int,
        authorize: Authorize | None = None,
        name: Namer | None = None,
        recorder: Recorder | None = None,
        *,
        holding: Holding | None = None,
    ) -> None:
        self._holding = holding
        self._short_deadline = max(_SHORT_DEADLINE, holding.short_deadline if holding else 0)
        self._recording = Recording(apis, recorder) if recorder else None
        self.overload = Overload(overload)
        self.in_flight = 0
        self._most_in_flight = _MOST_IN_FLIGHT * (places := overload.max_in_flight)
        self._reads = Lane(places, places, start_together, self._may_grow)
        self._writes = Lane(places, _WRITES_PER_TICK, start_together, self._may_grow)
        self._router = Router(apis)
        self._error_headers = ErrorHeaders(apis, name)
        self._max_uri_bytes = max_uri_bytes
        self._authorize = authorize
        self._failure = Failures().response

    @property
    def waiting(self) -> int:
        return self._reads.waiting + self._writes.waiting

    def serve(
        self, request: Request, respond: Callable[[K, Response], None], key: K
    ) -> Steps[None]:
        """Handles a request, and then calls `respond(key, response)` once.

        `key` is passed through untouched. It tells the connection which request is being answered:
        for HTTP/2 it is the stream id.
        """
        statuses, headers = metrics.UNROUTED, request.headers
        lane = self._reads if request.method == b"GET" else self._writes
        started, endpoint = monotonic(), None
        try:
            if len(request.path) + len(request.query) >= self._max_uri_bytes:
                raise too_long(self._max_uri_bytes)
            endpoint = self._router.resolve(request)
            statuses = endpoint.statuses
            if lane.taken >= lane.free_below:
                if not (turn := self._turn(lane, request)):
                    statuses[503] += 1
                    self._shed(request, respond, key)
                    if self._recording:
                        self._recording.answered(request, CONGESTED, endpoint, started)
                    return
                yield turn
            if self._authorize and endpoint.api.scope:
                self._authorize(request, endpoint.api)
            if endpoint.consumes and (
                headers.get(b"content-type") != endpoint.consumes[0]
                or b"content-encoding" in headers
            ):
                check_content(headers, request.body, endpoint.consumes)
            if (accept := headers.get(b"accept")) and endpoint.answers_json:
                _check_accept(accept)
        except Exception as error:
            response = self._failure(error)
        else:
            self.in_flight += 1
            lane.taken += 1
            began_in = lane.round
            try:
                if b"3gpp-sbi-max-rsp-time" in headers and request.method != b"DELETE":
                    work = self._in_time(endpoint, request, monotonic() - started)
                else:
                    work = endpoint.handler(request)
                response = yield from (work if type(work) is GeneratorType else steps_of(work))
            except Exception as error:
                response = yield from self._after_failure(error, endpoint, request, started)
            self.in_flight -= 1
            endpoint.latency.observe(monotonic() - started)
            if began_in == lane.round:
                lane.taken -= 1
                if lane.waiting:
                    lane.wake()
        statuses[response.status] += 1
        if response.status >= 400:
            response = self._error_headers.add(response, request)
        respond(key, response)
        if (recording := self._recording) and (
            request.event is not None or response.status >= 400 or recording.recorder.listener
        ):
            recording.answered(request, response, endpoint, started)

    def _after_failure(
        self, error: Exception, endpoint: Endpoint, request: Request, started: float
    ) -> Steps[Response]:
        if self._holding and isinstance(error, StoreError) and request.method != b"GET":
            left, late = self.overload.time_left, self._late(request, endpoint)
            held = self._holding.answer(error, endpoint.handler, request, started, left, late)
            try:
                return (yield from one_step(held))
            except Exception as last:
                error = last
        return self._failure(error, endpoint.api.service)

    def refuse(self, problem: Problem, request: Request | None) -> Response:
        """The response to a request that its connection refuses before it has all arrived."""
        metrics.UNROUTED[problem.status] += 1
        response = problem.response()
        if self._recording and request:
            self._recording.answered(request, response, self._endpoint_of(request), monotonic())
        elif self._recording:
            self._recording.unreadable(response)
        return self._error_headers.add(response, request)

    def _endpoint_of(self, request: Request) -> Endpoint | None:
        try:
            return self._router.resolve(request)
        except Problem:
            return None

    def _may_grow(self) -> bool:
        return self.in_flight < self._most_in_flight

    def _turn(self, lane: Lane[Steps[None]], request: Request) -> Trip | None:
        """What a request yields to wait in a lane, or None if too many wait already.

        A peer's streams and connections usually run out long before that, which slows it down.
        """
        peer, headers = request.origin.peer, request.headers
        if (ahead := lane.weight_of(peer)) > _FEW_WAITING:
            ahead = max(ahead, lane.weight // _FULL_QUEUES)
        # Those that have a place only wait for the next tick.
        if not self.overload.admits(ahead - lane.free_places, request.method, headers):
            return None
        size = len(request.body) + len(b"".join(headers)) + len(b"".join(headers.values()))
        return Trip(lambda _, steps: lane.add(peer, 1 + size // _USUAL_BYTES, steps), ())

    def _shed(self, request: Request, respond: Callable[[K, Response], None], key: K) -> None:
        refusal = self._error_headers.add(CONGESTED, request)
        if self.overload.may_refuse_now():
            respond(key, refusal)
        else:
            asyncio.get_running_loop().call_later(hold_seconds(), respond, key, refusal)

    def _in_time(self, endpoint: Endpoint, request: Request, waited: float) -> Work[Response]:
        """Calls the handler, or answers 504 if `3gpp-Sbi-Max-Rsp-Time` has already passed.

        With a short deadline, a GET also gets 504 when its time runs out, and a write 503 before.
        """
        headers = request.headers
        left = self.overload.time_left(headers[b"3gpp-sbi-max-rsp-time"], headers, waited)
        if left is None or left > self._short_deadline:
            return endpoint.handler(request)
        if left <= 0 or request.method == b"GET":
            return _within(left, endpoint, request)
        # Only a GET is cut short. A write that has begun is finished, even after its answer.
        if self._holding:
            return self._holding.within(
                left, endpoint.handler, request, self._late(request, endpoint)
            )
        return endpoint.handler(request)

    def _late(self, request: Request, endpoint: Endpoint) -> Late:
        if self._recording:
            return functools.partial(self._recording.late, request, endpoint)
        return lambda _: None


async def _within(seconds: float, endpoint: Endpoint, request: Request) -> Response:
    if seconds <= 0:
        return _EXPIRED
    work = asyncio.ensure_future(complete(endpoint.handler(request)))
    await asyncio.wait([work], timeout=seconds)
    return _EXPIRED if work.cancel() else work.result()


def check_content(headers: dict[bytes, bytes], body: bytes, consumes: tuple[bytes, ...]) -> None:
    """Raises a 415 Problem if the body is compressed, or has none of these media types.

    A real JSON Patch is refused too, even if its media type is among them.
    """
    given = headers.get(b"content-type", b"").partition(b";")[0].strip().lower()
    # JSON Patch's media type is accepted only on a merge patch. A real JSON Patch is an array.
    if given not in consumes or (given == JSON_PATCH and body.lstrip().startswith(b"[")):
        detail = f"must be {consumes[0].decode()}"
        raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", detail, param="header Content-Type")
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise Problem(
            415,
            "UNSUPPORTED_MEDIA_TYPE",
            "compressed bodies are not supported",
            param="header Content-Encoding",
            headers=((b"accept-encoding", b"identity"),),
        )


@functools.lru_cache(maxsize=64)
def _check_accept(accept: bytes) -> None:
    """Raises a 406 Problem unless the Accept header allows JSON.

    The most specific range that covers JSON decides (RFC 9110 clause 12.5.1).
    """
    accepted = {}
    for item in accept.lower().replace(b" ", b"").split(b","):
        media, *parameters = item.split(b";")
        if media in _ACCEPTABLE:
            accepted[media] = not any(p.rstrip(b"0.") == b"q=" for p in parameters)
    if not (accepted and accepted[max(accepted, key=len)]):
        detail = "responses are application/json"
        raise Problem(406, "NOT_ACCEPTABLE", detail, param="header Accept")
