"""The routes of Nbsf_Management for subscriptions."""

import msgspec

from nf.bsf.api.bindings import ROOT
from nf.bsf.model import EXP_TIME, BsfSubscription
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents, events, expiry
from nf.bsf.settings import Dialect
from nf.events.model import Event, Ue
from nf.notifier.guard import Guard
from nf.sbi.body import convert, parse_json, without_empty_lists
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.problem import Problem, incorrect
from nf.sbi.routing import Route
from nf.sbi.types import format_features

# TS 29.521 table 4.2.1-1. A P-CSCF and a 5G DDNMF are AFs with NF types of their own.
_SUBSCRIBERS = ("AF", "NEF", "TSCTSF", "PCF", "PCSCF", "5G_DDNMF")


class SubscriptionApi:
    """The handlers that create, replace and delete a subscription to binding events."""

    def __init__(self, subscriptions: Subscriptions, guard: Guard, dialect: Dialect) -> None:
        self._subscriptions = subscriptions
        self._guard = guard
        self._dialect = dialect

    def routes(self) -> list[Route]:
        one = "/subscriptions/{subId}"
        return [
            Route("POST", "/subscriptions", "subscribe", self._create, consumers=_SUBSCRIBERS),
            Route("PUT", one, "replace_subscription", self._replace, consumers=_SUBSCRIBERS),
            Route("DELETE", one, "unsubscribe", self._delete, consumers=_SUBSCRIBERS),
        ]

    async def _create(self, request: Request) -> Response:
        subscription = self._accept(request)
        name, existing = await self._subscriptions.create(subscription)
        location = f"{request.api_root}{ROOT}/subscriptions/{name}"
        return json_response(_with_events(subscription, existing), 201, location=location)

    async def _replace(self, request: Request) -> Response:
        subscription = self._accept(request)
        existing = await self._subscriptions.replace(request.params[0].encode(), subscription)
        if existing is None:
            raise _no_subscription()
        return json_response(_with_events(subscription, existing))

    async def _delete(self, request: Request) -> Response:
        if not (ended := await self._subscriptions.delete(request.params[0].encode())):
            raise _no_subscription()
        request.event = Event(ue=Ue(ended.supi))
        return NO_CONTENT

    def _accept(self, request: Request) -> BsfSubscription:
        """The request's subscription, checked, with the features and expiry that are granted."""
        document = parse_json(request.body)
        if self._dialect != "strict":
            document = without_empty_lists(document)
        if isinstance(document, dict) and document.get("expiry", "") is None:
            del document["expiry"]
        subscription = convert(document, BsfSubscription)
        self._guard.check_member(subscription.notif_uri, "/notifUri")
        if events.EVENTS.isdisjoint(subscription.events):
            raise incorrect("/events", "names no event that this BSF knows")
        if isinstance(subscription.supp_feat, str):
            subscription.supp_feat = documents.negotiated(subscription.supp_feat)
        subscription.expiry = expiry.granted(subscription, self._dialect)
        if subscription.expiry and not subscription.supp_feat:
            # The feature outlasts a replica that drops `expiry`; see `expiry.may_expire`.
            subscription.supp_feat = format_features(EXP_TIME)
        return subscription


def _with_events(subscription: BsfSubscription, existing: events.View) -> events.Json:
    """The BsfSubscriptionResp: the subscription, with events for the bindings that exist now."""
    body: events.Json = msgspec.to_builtins(subscription)
    return body | (events.notification(subscription, {}, existing) or {})


def _no_subscription() -> Problem:
    return Problem(404, "SUBSCRIPTION_NOT_FOUND", "there is no such subscription")
