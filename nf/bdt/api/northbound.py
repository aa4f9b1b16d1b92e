"""The ResourceManagementOfBdt API of TS 29.122 clause 5.4, by which AFs negotiate."""

import contextlib
from collections.abc import AsyncIterator
from typing import TypeVar
from urllib.parse import quote

from nf.bdt.api import requests
from nf.bdt.model.northbound import Bdt, BdtPatch, BdtResource
from nf.bdt.procedures.negotiation import Negotiator
from nf.bdt.rules.northbound import in_af_words, patch_of, request_of, resource_of
from nf.bdt.rules.policy import Policy
from nf.notifier.guard import Guard
from nf.ops.audit import Audit
from nf.sbi.message import JSON, NO_CONTENT, PATCH_TYPES, Request, Response, json_response
from nf.sbi.problem import Problem, incorrect
from nf.sbi.routing import Api, Handler, Route, check_scs_as
from nf.store.client import Store
from nf.store.steps import complete

ROOT = "/3gpp-bdt/v1"

Body = TypeVar("Body", Bdt, BdtPatch)


class Northbound:
    """The handlers of the API for AFs. Its "subscriptions" are BDT policies."""

    def __init__(self, negotiator: Negotiator, guard: Guard, store: Store) -> None:
        self._store = store
        self._negotiator = negotiator
        self._guard = guard

    def api(self) -> Api:
        every = "/{scsAsId}/subscriptions"
        one = every + "/{subscriptionId}"
        routes = [
            _route("GET", every, "list_subscriptions", self._list),
            _route("POST", every, "create_subscription", self._create),
            _route("GET", one, "read_subscription", self._read),
            _route("PUT", one, "replace_subscription", self._replace),
            _route("PATCH", one, "modify_subscription", self._modify),
            _route("DELETE", one, "delete_subscription", self._delete),
        ]
        return Api("bdt", ROOT, routes, scope="3gpp-bdt", nf_type="NEF")

    async def _list(self, request: Request) -> Response:
        policies = await self._negotiator.of_af(request.params[0])
        return json_response([_show(request, policy) for policy in policies])

    async def _create(self, request: Request) -> Response:
        """Creates a policy. A repeat gets the same policy with 201, as this API has no 303."""
        async with self._changing(request, "create"):
            given = self._read_body(request, Bdt)
            if given.selected_policy:
                reason = "cannot be given before any policy is offered"
                raise incorrect("/selectedPolicy", reason, mandatory=False)
            created = await self._negotiator.create(*request_of(given, request.params[0]))
        requests.count_creation(created)
        if not created.existed:
            await self._record(request, "created", created.policy.id)
        resource = _show(request, created.policy)
        return json_response(resource, 201, location=resource.link)

    async def _read(self, request: Request) -> Response:
        scs_as_id, policy_id = request.params
        stored = await self._negotiator.get(policy_id, scs_as_id)
        return json_response(_show(request, stored.policy))

    async def _replace(self, request: Request) -> Response:
        scs_as_id, policy_id = request.params
        async with self._changing(request, "update"):
            given = self._read_body(request, Bdt)
            before, after = await self._negotiator.renegotiate(policy_id, given, scs_as_id)
        return await self._updated(request, before, after)

    async def _modify(self, request: Request) -> Response:
        scs_as_id, policy_id = request.params
        async with self._changing(request, "update"):
            given = self._read_body(request, BdtPatch)
            before, after = await self._negotiator.update(policy_id, patch_of(given), scs_as_id)
        return await self._updated(request, before, after)

    async def _delete(self, request: Request) -> Response:
        scs_as_id, policy_id = request.params
        async with self._changing(request, "delete"):
            await self._negotiator.delete(policy_id, scs_as_id)
        requests.count_deletion()
        await self._record(request, "deleted", policy_id)
        return NO_CONTENT

    @contextlib.asynccontextmanager
    async def _changing(self, request: Request, operation: str) -> AsyncIterator[None]:
        """Wraps a change: counts a refusal, and audits a write that no Redis replica confirmed."""
        with requests.counting_refusals(operation):
            async with Audit.of_af(self._store, request).if_unconfirmed("bdt.policy"):
                yield

    async def _updated(self, request: Request, before: Policy, after: Policy) -> Response:
        requests.count_update(before, after)
        if after != before:
            await self._record(request, "changed", after.id)
        return json_response(_show(request, after))

    async def _record(self, request: Request, verb: str, policy_id: str) -> None:
        await Audit.of_af(self._store, request).record("bdt.policy", f"{verb} policy {policy_id}")

    def _read_body(self, request: Request, kind: type[Body]) -> Body:
        given = requests.read_body(request, kind)
        if given.notification_destination:
            self._guard.check_member(given.notification_destination, "/notificationDestination")
        return given


def _route(method: str, path: str, operation: str, handler: Handler) -> Route:
    """A route that admits an AF only to its own `scsAsId`. Errors name the AF's own members."""

    async def confined(request: Request) -> Response:
        check_scs_as(request)
        try:
            return await complete(handler(request))
        except Problem as problem:
            raise in_af_words(problem) from None

    consumes = PATCH_TYPES if method == "PATCH" else (JSON,)
    return Route(method, path, operation, confined, consumes, consumers=("AF",))


def _show(request: Request, policy: Policy) -> BdtResource:
    scs_as_id = quote(policy.owner, safe="")
    return resource_of(policy, f"{request.api_root}{ROOT}/{scs_as_id}/subscriptions/{policy.id}")
