"""Nnef_PFDmanagement: its routes, and the subscription resources (TS 29.551 clause 5.3)."""

from dataclasses import replace

from nf.notifier.guard import Guard
from nf.pfd.api.fetch import Fetching
from nf.pfd.model import PfdSubscription, SubscriptionRequest, negotiate
from nf.pfd.procedures.subscriptions import Subscriptions
from nf.sbi.body import decode
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.routing import Api, Route
from nf.sbi.types import format_features

ROOT = "/nnef-pfdmanagement/v1"

# TS 29.551 clause 4.1.1.
_CONSUMERS = ("SMF", "NWDAF")


class Subscribing:
    """The handlers by which a consumer creates, replaces and deletes a subscription."""

    def __init__(self, subscriptions: Subscriptions, guard: Guard) -> None:
        self._subscriptions = subscriptions
        self._guard = guard

    async def create(self, request: Request) -> Response:
        subscription, immediate = self._accept(request)
        name = await self._subscriptions.create(subscription)
        location = f"{request.api_root}{ROOT}/subscriptions/{name}"
        return json_response(await self._answer(subscription, immediate), 201, location=location)

    async def replace(self, request: Request) -> Response:
        subscription, immediate = self._accept(request)
        await self._subscriptions.replace(request.params[0], subscription)
        return json_response(await self._answer(subscription, immediate))

    async def delete(self, request: Request) -> Response:
        await self._subscriptions.delete(request.params[0])
        return NO_CONTENT

    async def _answer(self, subscription: PfdSubscription, immediate: bool) -> PfdSubscription:
        return await self._subscriptions.with_report(subscription) if immediate else subscription

    def _accept(self, request: Request) -> tuple[PfdSubscription, bool]:
        """The checked subscription of a request, and its `immRep`, which asks for the PFDs now."""
        asked = decode(request.body, SubscriptionRequest)
        self._guard.check_member(asked.notify_uri, "/notifyUri")
        features = format_features(negotiate(asked.supported_features))
        return PfdSubscription(asked.notify_uri, features, asked.application_ids), asked.imm_rep


def southbound_api(fetching: Fetching, subscribing: Subscribing) -> Api:
    routes = [
        Route("GET", "/applications", "fetch_applications", fetching.many),
        # Release 15 of TS 29.551 writes the collection with a slash.
        Route("GET", "/applications/", "fetch_applications", fetching.many),
        Route("GET", "/applications/{appId}", "fetch_application", fetching.one),
        Route("GET", "/applications/partialpull", "fetch_application", fetching.one),
        Route(
            "POST", "/applications/partialpull", "partial_pull", fetching.partial_pull, reads=True
        ),
        Route("POST", "/subscriptions", "subscribe", subscribing.create),
        Route("PUT", "/subscriptions/{id}", "modify_subscription", subscribing.replace),
        Route("DELETE", "/subscriptions/{id}", "unsubscribe", subscribing.delete),
    ]
    routes = [replace(route, consumers=_CONSUMERS) for route in routes]
    return Api("pfd", ROOT, routes, scope="nnef-pfdmanagement", nf_type="NEF")
