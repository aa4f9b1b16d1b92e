"""Checking that an operation is called by an NF of a type that its specification names.

TS 29.510 gives a token no claim for that type, and `User-Agent` is the caller's own word. But the
token's `sub` is an instance id that the NRF has signed, and the NRF knows that instance's type.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from math import inf
from time import monotonic
from typing import Any

from nf.sbi.message import Request, Response
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.routing import Api, Handler, Route
from nf.security.tokens import REFUSALS, OAuth2Settings
from nf.store.steps import Steps, steps_of

Lookup = Callable[[str], Awaitable[str | None]]
"""The NF type of an instance: empty if the NRF has no such instance, None if it gave no answer."""

RETRY_SECONDS = 1.0
"""How long a lookup that found no type is remembered, before the NRF is asked again."""

_CLAIMS = ("consumerNfType", "nfType")


@dataclass(slots=True)
class _CachedType:
    """The NRF's answer about one instance, which may still be under way, and when it expires."""

    answer: asyncio.Future[str | None]
    stale: float = inf


class Consumers:
    """Finds a caller's NF type in the settings, in its token or at the NRF, and checks it."""

    def __init__(self, settings: OAuth2Settings, lookup: Lookup | None) -> None:
        self.reconfigure(settings)
        self._cache_size = settings.cache_size
        self._lookup = lookup
        self._cache: OrderedDict[str, _CachedType] = OrderedDict()

    def reconfigure(self, settings: OAuth2Settings) -> None:
        self._configured = {sub.lower(): each for sub, each in settings.consumer_types.items()}

    def checking(self, api: Api) -> Api:
        """A copy of the API whose routes refuse callers of other NF types than they name."""
        routes = [
            replace(route, handler=self._checked(route)) if api.scope and route.consumers else route
            for route in api.routes
        ]
        return replace(api, routes=routes)

    def _checked(self, route: Route) -> Handler:
        def handle(request: Request) -> Steps[Response]:
            assert request.claims is not None
            nf_type = yield from self._type_of(request.claims)
            if nf_type is None:
                detail = "the NRF does not answer, so the consumer's NF type is not known"
                raise Problem(503, "SYSTEM_FAILURE", detail, headers=RETRY_AFTER)
            if nf_type.upper() not in route.consumers:
                REFUSALS.labels("consumer").inc()
                said = f"is {nf_type}" if nf_type else "is not known"
                allowed = " or ".join(route.consumers)
                raise Problem(403, "", f"the consumer's NF type {said}, and must be {allowed}")
            return (yield from steps_of(route.handler(request)))

        return handle

    def _type_of(self, claims: Mapping[str, Any]) -> Steps[str | None]:
        subject = claims["sub"].lower()
        for given in (self._configured.get(subject), *map(claims.get, _CLAIMS)):
            if given and isinstance(given, str):
                return given
        if not self._lookup:
            return ""
        cached = self._cache.get(subject)
        if not cached or monotonic() >= cached.stale:
            cached = self._ask(self._lookup, subject)
        self._cache.move_to_end(subject)
        nf_type: str | None = yield cached.answer
        return nf_type

    def _ask(self, lookup: Lookup, subject: str) -> _CachedType:
        """Starts a lookup at the NRF, and caches it.

        A type that is found never expires, so that an NF that has left the NRF can still clean up.
        """

        async def ask() -> str | None:
            nf_type = None
            try:
                return (nf_type := await lookup(subject))
            finally:
                if not nf_type:
                    cached.stale = monotonic() + RETRY_SECONDS

        self._cache[subject] = cached = _CachedType(asyncio.create_task(ask()))
        if len(self._cache) > self._cache_size:
            self._cache.popitem(last=False)
        return cached
