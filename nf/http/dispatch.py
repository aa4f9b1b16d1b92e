"""What happens to every request between a server and a handler, on either protocol."""

import asyncio
import functools
import logging
from collections.abc import Callable, Sequence
from time import monotonic

from nf.http import metrics
from nf.http.errors import ErrorHeaders, Namer
from nf.http.overload import Overload
from nf.http.router import Endpoint, Router
from nf.http.settings import OverloadSettings
from nf.sbi.message import JSON_PATCH, Request, Response
from nf.sbi.problem import RETRY_AFTER, Problem, busy, too_long
from nf.sbi.routing import Api
from nf.store.errors import StoreError, StoreFullError

log = logging.getLogger(__name__)

Authorize = Callable[[Request, Api], None]
"""Raises a Problem, or sets `request.claims`."""


class Held(Response):
    """A refusal that a server sends only after `hold_seconds`."""


_CONGESTED = busy("too many requests are in flight").response()
_CONGESTED_LATER = Held(_CONGESTED.status, _CONGESTED.body, _CONGESTED.headers)
_EXPIRED = Problem(504, "TIMED_OUT_REQUEST", "3gpp-Sbi-Max-Rsp-Time has passed").response()
_ACCEPTABLE = {b"*/*", b"application/*", b"application/json"}
# Past this, the store's own time-out ends a request first, and a timer would be wasted.
_SHORT_DEADLINE = 2.0
_STORE_LOG_INTERVAL = 5.0


class Dispatcher:
    def __init__(
        self,
        apis: Sequence[Api],
        overload: OverloadSettings,
        max_uri_bytes: int,
        authorize: Authorize | None = None,
        name: Namer | None = None,
    ) -> None:
        self.overload = Overload(overload)
        self.in_flight = 0
        self._router = Router(apis)
        self._error_headers = ErrorHeaders(apis, name)
        self._max_uri_bytes = max_uri_bytes
        self._authorize = authorize
        self._next_store_log = 0.0

    def admit(self, request: Request) -> Endpoint | Response:
        """The endpoint, which the caller must then `serve`, or a refusal."""
        statuses = metrics.UNROUTED
        try:
            if len(request.path) + len(request.query) >= self._max_uri_bytes:
                raise too_long(self._max_uri_bytes)
            endpoint = self._router.resolve(request)
            statuses = endpoint.statuses
            headers = request.headers
            if self.in_flight >= self.overload.certain and not self.overload.admits(
                self.in_flight, request.method, headers
            ):
                statuses[503] += 1
                refusal = _CONGESTED if self.overload.may_refuse_now() else _CONGESTED_LATER
                return self._error_headers.add(refusal, request)
            if self._authorize and endpoint.api.scope:
                self._authorize(request, endpoint.api)
            if endpoint.consumes:
                _check_content(request, endpoint.consumes)
            accept = headers.get(b"accept")
            if accept and endpoint.answers_json and not _accepts_json(accept):
                detail = "responses are application/json"
                raise Problem(406, "NOT_ACCEPTABLE", detail, param="header Accept")
        except Problem as problem:
            statuses[problem.status] += 1
            return self._error_headers.add(problem.response(), request)
        self.in_flight += 1
        return endpoint

    async def serve(self, endpoint: Endpoint, request: Request) -> Response:
        started = monotonic()
        try:
            if b"3gpp-sbi-max-rsp-time" in request.headers and request.method != b"DELETE":
                response = await self._serve_in_time(endpoint, request)
            else:
                response = await endpoint.handler(request)
        except Problem as problem:
            response = problem.response()
        except StoreError as error:
            response = self._store_problem(error).response()
        except Exception:
            log.exception("a handler failed", extra={"service": endpoint.api.service})
            response = Problem(500, "SYSTEM_FAILURE", "internal error").response()
        finally:
            self.in_flight -= 1
        endpoint.statuses[response.status] += 1
        endpoint.latency.observe(monotonic() - started)
        return response if response.status < 400 else self._error_headers.add(response, request)

    def refuse(self, problem: Problem, request: Request | None) -> Response:
        """For what a server turns down before it has a whole request."""
        metrics.UNROUTED[problem.status] += 1
        return self._error_headers.add(problem.response(), request)

    async def _serve_in_time(self, endpoint: Endpoint, request: Request) -> Response:
        headers = request.headers
        left = self.overload.time_left(headers[b"3gpp-sbi-max-rsp-time"], headers)
        if left is not None and left <= 0:
            return _EXPIRED
        # A write that has begun is finished, which keeps its outcome plain.
        if left is None or left > _SHORT_DEADLINE or request.method != b"GET":
            return await endpoint.handler(request)
        work = asyncio.ensure_future(endpoint.handler(request))
        await asyncio.wait([work], timeout=left)
        return _EXPIRED if work.cancel() else work.result()

    def _store_problem(self, error: StoreError) -> Problem:
        if monotonic() >= self._next_store_log:
            self._next_store_log = monotonic() + _STORE_LOG_INTERVAL
            log.warning("requests fail because of the store", extra={"reason": str(error)})
        if isinstance(error, StoreFullError):
            return Problem(503, "INSUFFICIENT_RESOURCES", "the store is full", headers=RETRY_AFTER)
        return Problem(503, "SYSTEM_FAILURE", "the store is unavailable", headers=RETRY_AFTER)


def _check_content(request: Request, consumes: tuple[bytes, ...]) -> None:
    headers = request.headers
    given = headers.get(b"content-type", b"")
    if given not in consumes:
        given = given.partition(b";")[0].strip().lower()
    # That label is taken only on a merge patch. A real JSON Patch is an array.
    if given not in consumes or (given == JSON_PATCH and request.body.lstrip().startswith(b"[")):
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
def _accepts_json(accept: bytes) -> bool:
    """RFC 9110 clause 12.5.1: the most specific range that covers JSON decides."""
    verdicts = {}
    for item in accept.lower().replace(b" ", b"").split(b","):
        media, *parameters = item.split(b";")
        if media in _ACCEPTABLE:
            verdicts[media] = not any(p.rstrip(b"0.") == b"q=" for p in parameters)
    return bool(verdicts) and verdicts[max(verdicts, key=len)]
