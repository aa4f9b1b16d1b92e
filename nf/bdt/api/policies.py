"""Npcf_BDTPolicyControl (TS 29.554 clause 5.3)."""

import contextlib
from collections.abc import Iterator

from msgspec import UNSET

from nf.bdt import metrics
from nf.bdt.model.data_types import BdtReqData, PatchBdtPolicy
from nf.bdt.procedures.negotiation import Negotiator
from nf.bdt.rules.policy import check_request, next_second
from nf.bdt.settings import BdtSettings
from nf.notifier.guard import Guard
from nf.sbi.body import decode
from nf.sbi.message import MERGE_PATCH, Request, Response, json_response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Route
from nf.sbi.types import Snssai

_NAME = "npcf-bdtpolicycontrol"
_ROOT = f"/{_NAME}/v1"
_REFUSALS = {400: "invalid", 403: "no_capacity", 404: "not_found"}


class PolicyControl:
    def __init__(self, settings: BdtSettings, negotiator: Negotiator, guard: Guard) -> None:
        self._horizon_days = settings.horizon_days
        self._asps = {asp.id: asp for asp in settings.asps}
        self._negotiator = negotiator
        self._guard = guard

    def api(self) -> Api:
        one = "/bdtpolicies/{bdtPolicyId}"
        routes = [
            Route("POST", "/bdtpolicies", "create_policy", self._create),
            Route("GET", one, "get_policy", self._get),
            Route("PATCH", one, "update_policy", self._update, consumes=(MERGE_PATCH,)),
        ]
        return Api("bdt", _ROOT, routes, scope=_NAME, nf_type="PCF")

    async def _create(self, request: Request) -> Response:
        with _counting_refusals("create"):
            data = decode(request.body, BdtReqData)
            window = check_request(data, next_second(), self._horizon_days)
            if data.notif_uri:
                self._guard.check_member(data.notif_uri, "/notifUri")
            self._map_asp(data)
            created = await self._negotiator.create(data, window)
        policy = created.policy
        location = f"{request.api_root}{_ROOT}/bdtpolicies/{policy.id}"
        if created.existed:
            metrics.REQUESTS.labels("create", "equivalent").inc()
            return Response(303, headers=((b"location", location.encode()),))
        metrics.REQUESTS.labels("create", "booked" if policy.booking else "offered").inc()
        return json_response(policy.resource(), 201, location=location)

    async def _get(self, request: Request) -> Response:
        stored = await self._negotiator.get(request.params[0])
        return json_response(stored.policy.resource())

    async def _update(self, request: Request) -> Response:
        with _counting_refusals("update"):
            patch = decode(request.body, PatchBdtPolicy)
            before, after = await self._negotiator.update(request.params[0], patch)
        moved = "selected" if after.booking else "freed"
        outcome = "updated" if after.selected == before.selected else moved
        metrics.REQUESTS.labels("update", outcome).inc()
        return json_response(after.resource())

    def _map_asp(self, data: BdtReqData) -> None:
        """Clause 4.2.2.2: what the NEF left out may come from local configuration."""
        if asp := self._asps.get(data.asp_id):
            data.dnn = data.dnn or asp.dnn
            if data.snssai is UNSET and asp.sst is not None:
                data.snssai = Snssai(asp.sst, asp.sd or "")


@contextlib.contextmanager
def _counting_refusals(operation: str) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        if outcome := _REFUSALS.get(problem.status):
            metrics.REQUESTS.labels(operation, outcome).inc()
        raise
