"""Error responses: which one answers an exception, and the header fields that TS 29.500 adds."""

import logging
from collections.abc import Callable, Sequence
from time import monotonic

from nf.events.model import Failure
from nf.sbi.message import MERGE_PATCH, Headers, Request, Response
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.routing import Api
from nf.store.errors import StoreError, StoreFullError

log = logging.getLogger(__name__)

Namer = Callable[[str], bytes]
"""Given one of our NF types, the name of that NF."""

_ACCEPT_PATCH: Headers = ((b"accept-patch", MERGE_PATCH),)
_STORE_LOG_INTERVAL = 5.0


class Failures:
    """Turns what a handler has raised into a response.

    Failures of the store are logged at most once every few seconds.
    """

    def __init__(self) -> None:
        self._next_store_log = 0.0

    def response(self, error: Exception, service: str = "none") -> Response:
        if isinstance(error, Problem):
            return error.response()
        if isinstance(error, StoreError):
            return self._store_problem(error).response()
        log.error("a handler failed", exc_info=error, extra={"service": service})
        return Problem(500, "SYSTEM_FAILURE", "internal error").response()

    def _store_problem(self, error: StoreError) -> Problem:
        if monotonic() >= self._next_store_log:
            self._next_store_log = monotonic() + _STORE_LOG_INTERVAL
            log.warning("requests fail because of the store", extra={"reason": str(error)})
        cause, detail, why = "SYSTEM_FAILURE", "the store is unavailable", Failure.STORE_UNAVAILABLE
        if isinstance(error, StoreFullError):
            cause, detail, why = "INSUFFICIENT_RESOURCES", "the store is full", Failure.STORE_FULL
        return Problem(503, cause, detail, headers=RETRY_AFTER, failure=why)


class ErrorHeaders:
    """Adds the header fields that TS 29.500 asks of an error response."""

    def __init__(self, apis: Sequence[Api], name: Namer | None) -> None:
        # A callback has no NF type of its own, and takes that of its service's first API.
        by_service = {api.service: api.nf_type for api in reversed(apis) if api.nf_type}
        self._first = next((api.nf_type for api in apis if api.nf_type), "")
        self._types = {
            api.name.encode(): api.nf_type or by_service.get(api.service, self._first)
            for api in apis
        }
        self._name = name if self._first else None

    def add(self, error: Response, request: Request | None) -> Response:
        """Adds `Server` to an error, and `Accept-Patch` to a PATCH's 415.

        TS 29.500 asks for them in clauses 6.10.8.2 and 5.2.7.2. `Server` names the NF whose API the
        path begins with, or else our first NF.
        """
        headers = error.headers
        if self._name:
            api_name = request.path[1:].partition(b"/")[0] if request else b""
            headers += ((b"server", self._name(self._types.get(api_name, self._first))),)
        if error.status == 415 and request and request.method == b"PATCH":
            headers += _ACCEPT_PATCH
        return Response(error.status, error.body, headers, error.failure)
