"""Subscribers that know only what they were notified of."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

from loadtest.faults.bindings import WATCHED
from loadtest.faults.caller import Caller
from loadtest.faults.pfds import Pfds, by_id
from loadtest.faults.workload import Finding
from loadtest.paths import BSF, PFD
from loadtest.stand_in import listening
from nf.sbi.message import NO_CONTENT, Request, Response
from nf.sbi.routing import Api, Route

_COME, _GO = "PCF_PDU_SESSION_BINDING_REGISTRATION", "PCF_PDU_SESSION_BINDING_DEREGISTRATION"
_SMFS = {"whole-1": "0", "whole-2": "0", "partial-1": "1", "partial-2": "1"}
"""With the features that each supports."""
# So that a notifier which is killed has deliveries under way.
_REPLY_SECONDS = 0.05


class Subscribers:
    def __init__(self, caller: Caller) -> None:
        self.notifications = 0
        self._caller = caller
        self._url = ""
        self._starting = asyncio.Lock()
        self._applications: dict[str, dict[str, Pfds]] = {name: {} for name in _SMFS}
        self._sessions: dict[str, set[str]] = {supi: set() for supi in WATCHED}

    @contextlib.asynccontextmanager
    async def subscribed(self) -> AsyncIterator[None]:
        routes = [self._route("pfd", self._apply_pfds), self._route("bsf", self._apply_events)]
        async with listening(Api("subscriber", "/notify", routes)) as url:
            self._url = f"{url}/notify"
            await self.subscribe()
            yield

    async def subscribe(self) -> None:
        """Starts afresh, as a peer does that sees a later `recoveryTime`."""
        async with self._starting:
            for name, features in _SMFS.items():
                uri = f"{self._url}/pfd/{name}"
                await self._subscribe(PFD, notifyUri=uri, supportedFeatures=features)
                self._applications[name] = await self._fetch()
            for supi in WATCHED:
                uri = f"{self._url}/bsf/{supi}"
                existing = await self._subscribe(
                    BSF, notifUri=uri, notifCorreId=supi, supi=supi, events=[_COME, _GO]
                )
                self._sessions[supi] = set()
                self._apply_events(supi, {"eventNotifs": [], **existing})

    async def differences(self, bindings: Iterable[Any]) -> list[Finding]:
        """Between what each subscriber believes and what is stored."""
        applications = await self._fetch()
        wrong = {
            name: {app for app in {*held, *applications} if held.get(app) != applications.get(app)}
            for name, held in self._applications.items()
        }
        for supi, held in self._sessions.items():
            wrong[supi] = held ^ {body["pcfFqdn"] for body in bindings if body["supi"] == supi}
        return [
            Finding("subscriber", f"{name} is wrong about {sorted(items)}")
            for name, items in wrong.items()
            if items
        ]

    async def _fetch(self) -> dict[str, Pfds]:
        fetched = (await self._caller.call("GET", f"{PFD}/applications")).json
        return {app["applicationId"]: by_id(app["pfds"]) for app in fetched}

    async def _subscribe(self, root: str, **subscription: Any) -> Any:
        answer = await self._caller.call("POST", f"{root}/subscriptions", subscription)
        if answer.status != 201:
            raise RuntimeError(f"a subscription got {answer.status}: {answer.json}")
        return answer.json

    def _route(self, service: str, apply: Callable[[str, Any], None]) -> Route:
        async def receive(request: Request) -> Response:
            self.notifications += 1
            async with self._starting:
                apply(request.params[0], json.loads(request.body))
            await asyncio.sleep(_REPLY_SECONDS)
            return NO_CONTENT

        return Route("POST", f"/{service}/{{subscriber}}", service, receive)

    def _apply_pfds(self, name: str, changes: Any) -> None:
        """TS 29.551 clause 4.2.4.2. In a partial update, a bare id removes its PFD."""
        held = self._applications[name]
        for change in changes:
            before = held.pop(change["applicationId"], {})
            if not change.get("removalFlag"):
                pfds = (before if change.get("partialFlag") else {}) | by_id(change["pfds"])
                held[change["applicationId"]] = {n: pfd for n, pfd in pfds.items() if len(pfd) > 1}

    def _apply_events(self, supi: str, notification: Any) -> None:
        held = self._sessions[supi]
        for event in notification["eventNotifs"]:
            apply = held.update if event["event"] == _COME else held.difference_update
            apply(info["pcfFqdn"] for info in event["pcfForPduSessInfos"])
