"""The admin API as an aiohttp application: a route for each operation, behind its middleware."""

from collections.abc import Sequence
from time import monotonic

from aiohttp import web
from aiohttp.typedefs import Handler

from nf.http import metrics
from nf.http.dispatch import CONGESTED
from nf.http.errors import Failures
from nf.http.overload import Overload
from nf.http.router import not_allowed, not_found
from nf.http.settings import OverloadSettings
from nf.ops.access import check_admin
from nf.ops.audit import Audit
from nf.ops.operations import AUDIT, BODY, ROOT, Operation
from nf.ops.requests import (
    LIMITS,
    LISTENING_ON,
    MAX_UPLOAD_BYTES,
    UPLOAD_SECONDS,
    defer_continue,
    error_response,
    raw_target,
    read_body,
)
from nf.ops.settings import OpsSettings
from nf.sbi.problem import too_long
from nf.store.client import Store

_SERVICE = "admin"
_PREFIX = "/admin"
_MOST_IN_FLIGHT = 64
_UNROUTED = (metrics.UNROUTED, None)


def serve_operations(
    application: web.Application,
    operations: Sequence[Operation],
    settings: OpsSettings,
    store: Store,
) -> None:
    """Serves the operations below `/admin`, each behind the steps of `_Middleware`."""
    api = _Middleware(operations, settings, store)
    admin = web.Application(middlewares=[api.authorize, api.receive, api.measure, api.admit])
    for operation in operations:
        # aiohttp's own pattern for a variable would refuse an id with a brace in it.
        path = (ROOT + operation.path).removeprefix(_PREFIX).replace("}", ":[^/]+}")
        admin.router.add_route(
            operation.method,
            path,
            operation.call,
            name=operation.name,
            expect_handler=defer_continue,
        )
    application.add_subapp(_PREFIX, admin)


class _Middleware:
    """The steps that every request below `/admin` passes, even one that names no operation.

    They run in the order `authorize`, `receive`, `measure`, `admit`.
    """

    def __init__(
        self, operations: Sequence[Operation], settings: OpsSettings, store: Store
    ) -> None:
        self._settings = settings
        self._store = store
        self._uploads = {each.name for each in operations if each.takes_file}
        self._series = {
            each.name: (
                metrics.REQUESTS.labels(_SERVICE, each.name),
                metrics.LATENCY.labels(_SERVICE, each.name),
            )
            for each in operations
        }
        self._failures = Failures()
        self._overload = Overload(OverloadSettings(max_waiting=_MOST_IN_FLIGHT))
        self._in_flight = 0

    @web.middleware
    async def authorize(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Checks the token, and notes whom the audit record is to name."""
        sender = check_admin(request, self._settings, request.config_dict[LISTENING_ON][0])
        request[AUDIT] = Audit(self._store, "admin-api", sender)
        return await handler(request)

    @web.middleware
    async def receive(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Reads the body. An uploaded file has higher limits of size and time than other bodies."""
        if request.match_info.route.name in self._uploads:
            request[BODY] = await read_body(request, MAX_UPLOAD_BYTES, UPLOAD_SECONDS)
        else:
            request[BODY] = await read_body(request, LIMITS.max_body_bytes, LIMITS.request_timeout)
        return await handler(request)

    @web.middleware
    async def measure(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Turns a failure into its response, and counts the response in the metrics.

        A request that `authorize` or `receive` has refused does not get here, and is not counted.
        """
        started = monotonic()
        try:
            response = await handler(request)
        except Exception as error:
            response = error_response(self._failures.response(error, _SERVICE))
        statuses, latency = self._series.get(request.match_info.route.name or "", _UNROUTED)
        statuses[response.status] += 1
        if latency:
            latency.observe(monotonic() - started)
        return response

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuses a request if its URI is too long, it names no operation, or too many run."""
        (path, query), unrouted = raw_target(request), request.match_info.http_exception
        if len(path) + len(query) >= LIMITS.max_uri_bytes:
            raise too_long(LIMITS.max_uri_bytes)
        if isinstance(unrouted, web.HTTPMethodNotAllowed):
            raise not_allowed(map(str.encode, unrouted.allowed_methods))
        if unrouted is not None:
            raise not_found(path, [f"{ROOT}/".encode()])
        if not self._overload.admits(self._in_flight, request.method.encode(), {}):
            return error_response(CONGESTED)
        self._in_flight += 1
        try:
            return await handler(request)
        finally:
            self._in_flight -= 1
