"""The PfdManagement API of TS 29.122 clause 5.11, by which AFs provision PFDs."""

import functools
from collections.abc import Callable, Collection
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from nf.notifier.guard import Guard
from nf.ops.audit import Audit
from nf.pfd.api import bodies
from nf.pfd.api.features import check_destination, negotiated, offered_features
from nf.pfd.api.fetch import unknown_application
from nf.pfd.model import PfdData, PfdManagement, PfdReport, negotiate_with_af
from nf.pfd.procedures.transactions import DUPLICATED, Outcome, RefusedError, Transactions
from nf.pfd.rules.history import Owner
from nf.sbi.body import parse_json
from nf.sbi.message import JSON, NO_CONTENT, PATCH_TYPES, Request, Response, json_response
from nf.sbi.query import listed, parameters
from nf.sbi.routing import Api, Handler, Route, check_scs_as
from nf.sbi.types import format_features
from nf.store.client import Store
from nf.store.steps import complete

ROOT = "/3gpp-pfd-management/v1"

_IDS = "external-app-ids"
_FEATURES = "supp-feat"


class _NotInTransactionError(Exception):
    """The application that the path names is not one of the transaction's."""


class Northbound:
    """The handlers by which an AF manages its transactions and their applications."""

    def __init__(
        self, transactions: Transactions, guard: Guard, caching_time: int, store: Store
    ) -> None:
        self._audit = functools.partial(Audit.of_af, store)
        self._guard = guard
        self._transactions = transactions
        self._caching_time = caching_time

    def api(self) -> Api:
        every = "/{scsAsId}/transactions"
        one = every + "/{transactionId}"
        application = one + "/applications/{appId}"
        routes = [
            _route("GET", every, "list_transactions", self._list),
            _route("POST", every, "create_transaction", self._create),
            _route("GET", one, "read_transaction", self._read),
            _route("PUT", one, "replace_transaction", self._replace),
            _route("PATCH", one, "modify_transaction", self._modify),
            _route("DELETE", one, "delete_transaction", self._delete),
            _route("GET", application, "read_application", self._read_application),
            _route("PUT", application, "replace_application", self._replace_application),
            _route("PATCH", application, "modify_application", self._modify_application),
            _route("DELETE", application, "delete_application", self._delete_application),
        ]
        return Api("pfd", ROOT, routes, scope="3gpp-pfd-management", nf_type="NEF")

    async def _list(self, request: Request) -> Response:
        query = parameters(request.query, _IDS, _FEATURES)
        wanted, offered = set(listed(query, _IDS)), offered_features(query, _FEATURES)
        found = []
        for outcome in await self._transactions.read_all(request.params[0]):
            body = self._show(request, outcome)
            if wanted:
                body["pfdDatas"] = {n: data for n, data in body["pfdDatas"].items() if n in wanted}
            if offered is not None:
                body["supportedFeatures"] = format_features(negotiate_with_af(offered))
            if body["pfdDatas"]:
                found.append(body)
        return json_response(found)

    async def _create(self, request: Request) -> Response:
        wanted = negotiated(bodies.read_management(parse_json(request.body)), self._guard)
        outcome = await self._transactions.create(request.params[0], wanted, self._audit(request))
        body = self._show(request, outcome)
        return json_response(body, 201, location=body["self"])

    async def _read(self, request: Request) -> Response:
        return json_response(self._show(request, await self._transactions.read(_owner(request))))

    async def _replace(self, request: Request) -> Response:
        wanted = negotiated(bodies.read_management(parse_json(request.body)), self._guard)
        outcome = await self._update(
            request, lambda current: check_destination(current, wanted, self._guard)
        )
        return json_response(self._show(request, outcome))

    async def _modify(self, request: Request) -> Response:
        patch = parse_json(request.body)

        def change(current: PfdManagement) -> PfdManagement:
            return check_destination(current, bodies.patch_management(current, patch), self._guard)

        named = bodies.patched_applications(patch)
        outcome = await self._update(request, change, named)
        return json_response(self._show(request, outcome))

    async def _delete(self, request: Request) -> Response:
        await self._update(request, lambda _: PfdManagement({}))
        return NO_CONTENT

    async def _read_application(self, request: Request) -> Response:
        outcome = await self._transactions.read(_owner(request))
        return json_response(self._show_application(request, outcome, request.params[2]))

    async def _replace_application(self, request: Request) -> Response:
        wanted = bodies.read_data(parse_json(request.body), request.params[2])
        return await self._update_application(request, lambda _: wanted)

    async def _modify_application(self, request: Request) -> Response:
        patch, name = parse_json(request.body), request.params[2]
        return await self._update_application(request, lambda d: bodies.patch_data(d, patch, name))

    async def _delete_application(self, request: Request) -> Response:
        def change(current: PfdManagement) -> PfdManagement:
            if not current.pfd_datas.pop(request.params[2], None):
                raise unknown_application()
            return current

        await self._update(request, change)
        return NO_CONTENT

    async def _update(
        self,
        request: Request,
        change: Callable[[PfdManagement], PfdManagement],
        named: Collection[str] = (),
    ) -> Outcome:
        return await self._transactions.update(_owner(request), change, self._audit(request), named)

    async def _update_application(
        self, request: Request, revise: Callable[[PfdData], PfdData]
    ) -> Response:
        name = request.params[2]

        def change(current: PfdManagement) -> PfdManagement:
            if name not in current.pfd_datas:
                raise _NotInTransactionError
            current.pfd_datas[name] = revise(current.pfd_datas[name])
            return current

        try:
            outcome = await self._update(request, change)
        except _NotInTransactionError:
            if await self._transactions.is_taken(name):
                return json_response(PfdReport([name], DUPLICATED), 409)
            raise unknown_application() from None
        return json_response(self._show_application(request, outcome, name))

    def _show(self, request: Request, outcome: Outcome) -> dict[str, Any]:
        names = outcome.management.pfd_datas
        body = {
            "self": _link(request, outcome.owner),
            **msgspec.to_builtins(replace(outcome.management, pfd_datas={})),
            "pfdDatas": {name: self._show_application(request, outcome, name) for name in names},
        }
        if outcome.reports:
            body["pfdReports"] = {report.failure_code: report for report in outcome.reports}
        return body

    def _show_application(self, request: Request, outcome: Outcome, name: str) -> dict[str, Any]:
        if not (data := outcome.management.pfd_datas.get(name)):
            raise unknown_application()
        link = f"{_link(request, outcome.owner)}/applications/{quote(name, safe='')}"
        body = {"self": link, **msgspec.to_builtins(data)}
        # cachingTime warns the AF that a consumer which only fetches may exceed the allowed delay.
        if data.allowed_delay is not None and data.allowed_delay < self._caching_time:
            body["cachingTime"] = self._caching_time
        return body


def _route(method: str, path: str, operation: str, handler: Handler) -> Route:
    """A route that admits an AF only to its own `scsAsId`, and turns a RefusedError into a 500."""

    async def confined(request: Request) -> Response:
        check_scs_as(request)
        try:
            return await complete(handler(request))
        except RefusedError as refusal:
            # The OpenAPI has no other status for a transaction in which every application fails.
            return json_response([refusal.report], 500)

    consumes = PATCH_TYPES if method == "PATCH" else (JSON,)
    return Route(method, path, operation, confined, consumes, consumers=("AF",))


def _owner(request: Request) -> Owner:
    return Owner(*request.params[:2])


def _link(request: Request, owner: Owner) -> str:
    scs_as_id = quote(owner.scs_as_id, safe="")
    return f"{request.api_root}{ROOT}/{scs_as_id}/transactions/{owner.transaction_id}"
