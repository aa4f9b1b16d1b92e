"""What the PCF serves to other network functions: Npcf_BDTPolicyControl (TS 29.554 clause 5.3)
for NEFs, and the callback at which an NWDAF reports.
"""

from nf.bdt.api import requests
from nf.bdt.model.data_types import BdtReqData, PatchBdtPolicy
from nf.bdt.procedures.negotiation import Negotiator
from nf.bdt.procedures.nwdaf import CALLBACK_ROOT, NwdafSubscription
from nf.bdt.rules.analytics import Events
from nf.notifier.guard import Guard
from nf.sbi.body import convert, parse_json
from nf.sbi.message import NO_CONTENT, PATCH_TYPES, Request, Response, json_response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Route

_NAME = "npcf-bdtpolicycontrol"
_ROOT = f"/{_NAME}/v1"
_NEF = ("NEF",)


class PolicyControl:
    """The handlers of Npcf_BDTPolicyControl."""

    def __init__(self, negotiator: Negotiator, guard: Guard) -> None:
        self._negotiator = negotiator
        self._guard = guard

    def api(self) -> Api:
        one = "/bdtpolicies/{bdtPolicyId}"
        routes = [
            Route("POST", "/bdtpolicies", "create_policy", self._create, consumers=_NEF),
            Route("GET", one, "get_policy", self._get, consumers=_NEF),
            Route("PATCH", one, "update_policy", self._update, PATCH_TYPES, consumers=_NEF),
            Route("DELETE", one, "delete_policy", self._delete, consumers=_NEF),
        ]
        return Api("bdt", _ROOT, routes, scope=_NAME, nf_type="PCF")

    async def _create(self, request: Request) -> Response:
        with requests.counting_refusals("create"):
            data = requests.read_body(request, BdtReqData)
            if data.notif_uri:
                self._guard.check_member(data.notif_uri, "/notifUri")
            created = await self._negotiator.create(data)
        requests.count_creation(created)
        location = f"{request.api_root}{_ROOT}/bdtpolicies/{created.policy.id}"
        if created.existed:
            return Response(303, headers=((b"location", location.encode()),))
        return json_response(created.policy.resource(), 201, location=location)

    async def _get(self, request: Request) -> Response:
        stored = await self._negotiator.get(request.params[0])
        return json_response(stored.policy.resource())

    async def _update(self, request: Request) -> Response:
        with requests.counting_refusals("update"):
            patch = requests.read_body(request, PatchBdtPolicy)
            if patch.bdt_req_data and patch.bdt_req_data.notif_uri:
                self._guard.check_member(patch.bdt_req_data.notif_uri, "/bdtReqData/notifUri")
            before, after = await self._negotiator.update(request.params[0], patch)
        requests.count_update(before, after)
        return json_response(after.resource())

    async def _delete(self, request: Request) -> Response:
        with requests.counting_refusals("delete"):
            await self._negotiator.delete(request.params[0])
        requests.count_deletion()
        return NO_CONTENT


def callback_api(nwdaf: NwdafSubscription) -> Api:
    """The NWDAF's callback. It takes no token, as only the NWDAF knows the secret in its URI."""

    async def take(request: Request) -> Response:
        if not await nwdaf.has_secret(request.params[0]):
            raise Problem(404, "SUBSCRIPTION_NOT_FOUND", "no subscription has this callback")
        body = requests.tolerated(parse_json(request.body))
        # The OpenAPI has an array of notifications; a single one is understood too.
        several = isinstance(body, list)
        await nwdaf.apply(convert(body, list[Events]) if several else [convert(body, Events)])
        return NO_CONTENT

    return Api("bdt", CALLBACK_ROOT, [Route("POST", "/{secret}", "nwdaf_report", take)])
