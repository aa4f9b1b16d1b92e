"""Nnef_PFDmanagement: its routes, and the subscription resources (TS 29.551 clause 5.3)."""

from nf.notifier.guard import Guard
from nf.pfd.api.fetch import Fetching
from nf.pfd.model import Feature, PfdSubscription, negotiate
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.sbi.body import decode
from nf.sbi.features import format_features
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Route

ROOT = "/nnef-pfdmanagement/v1"


class Subscribing:
    def __init__(self, subscriptions: SubscriptionStore, guard: Guard, limit: int) -> None:
        self._subscriptions = subscriptions
        self._guard = guard
        self._limit = limit

    async def create(self, request: Request) -> Response:
        subscription = self._accept(request)
        if not (name := await self._subscriptions.add(subscription, self._limit)):
            detail = f"the limit of {self._limit} subscriptions is reached"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        location = f"{request.api_root}{ROOT}/subscriptions/{name}"
        return json_response(subscription, 201, location=location)

    async def replace(self, request: Request) -> Response:
        (name,), subscription = request.params, self._accept(request)
        if not (current := await self._subscriptions.get(name)):
            raise _unknown()
        if Feature.PFD_CHG_SUBS_UPDATE not in negotiate(current.supported_features):
            detail = "the subscription did not negotiate feature 3, PfdChgSubsUpdate"
            raise Problem(403, "MODIFICATION_NOT_ALLOWED", detail)
        if subscription != current and not await self._subscriptions.replace(name, subscription):
            raise _unknown()
        return json_response(subscription)

    async def delete(self, request: Request) -> Response:
        if not await self._subscriptions.remove(request.params[0]):
            raise _unknown()
        return NO_CONTENT

    def _accept(self, request: Request) -> PfdSubscription:
        asked = decode(request.body, PfdSubscription)
        self._guard.check_member(asked.notify_uri, "/notifyUri")
        features = format_features(negotiate(asked.supported_features))
        return PfdSubscription(asked.notify_uri, features, asked.application_ids)


def southbound_api(fetching: Fetching, subscribing: Subscribing) -> Api:
    routes = [
        Route("GET", "/applications", "fetch_applications", fetching.many),
        # Clause 4.2.2.2 writes the collection with a slash.
        Route("GET", "/applications/", "fetch_applications", fetching.many),
        Route("GET", "/applications/{appId}", "fetch_application", fetching.one),
        Route("GET", "/applications/partialpull", "fetch_application", fetching.one),
        Route("POST", "/applications/partialpull", "partial_pull", fetching.partial_pull),
        Route("POST", "/subscriptions", "subscribe", subscribing.create),
        Route("PUT", "/subscriptions/{id}", "modify_subscription", subscribing.replace),
        Route("DELETE", "/subscriptions/{id}", "unsubscribe", subscribing.delete),
    ]
    return Api("pfd", ROOT, routes, scope="nnef-pfdmanagement", nf_type="NEF")


def _unknown() -> Problem:
    return Problem(404, "SUBSCRIPTION_NOT_FOUND", "no such subscription")
