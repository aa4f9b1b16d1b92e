"""Serving an Rx session ourselves, by way of N5, for a PCF that has no Diameter."""

import asyncio
import contextlib
import secrets
from time import monotonic

import msgspec
from msgspec.structs import replace

from nf.bsf.model import PcfBinding
from nf.bsf.rules.matching import Query
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.rx import model
from nf.rx.model import Json, Route, Translation
from nf.rx.procedures.pcf_client import OutcomeUnknownError, PcfClient
from nf.rx.rules import media, n5
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes
from nf.store.errors import StoreError
from nf.store.steps import complete

CALLBACK_ROOT = "/callbacks/v1/rx"

# Long after the AF has had its 3002, a late 201 still tells us what to delete.
_CREATE_SECONDS = PROPOSAL_SECONDS / 2
_REMEMBERED = 8


def unknown_session() -> DiameterError:
    return DiameterError(codes.UNKNOWN_SESSION_ID, "no session has this Session-Id")


class Translator:
    """Each procedure returns on success, and otherwise raises DiameterError."""

    def __init__(
        self,
        settings: DiameterSettings,
        routes: Routes,
        sessions: AppSessions,
        pcf: PcfClient,
        *,
        tls: bool,
    ) -> None:
        """`tls` says that the core's APIs are https."""
        self.api_root = ""
        """Where a PCF reaches us."""
        self._settings = settings
        self._routes = routes
        self._sessions = sessions
        self._pcf = pcf
        self._tls = tls
        self._creating: set[asyncio.Task[Translation]] = set()

    async def open(
        self, name: bytes, request: Message, via: bytes, query: Query, found: bytes
    ) -> None:
        """`found` is the JSON of the binding."""
        self._check_opening(request)
        binding = msgspec.json.decode(found, type=PcfBinding)
        session = Translation(
            request.required(codes.SESSION_ID),
            request.identity(codes.ORIGIN_HOST),
            request.identity(codes.ORIGIN_REALM),
            secrets.token_hex(16),
            media.updated({}, request),
            n5.actions(request),
            [request.end_to_end],
        )
        context = n5.creation(request, query, binding, session, self._callback(name, session))
        # Of all the copies of this request, only the one that proposes the route calls the PCF.
        route = Route(b"", b"", via, session)
        if (standing := await complete(self._routes.propose(name, route))) is not route:
            await self.update(name, request, via, standing)
            return
        urls = n5.collections(binding, tls=self._tls)
        creating = asyncio.create_task(self._create(name, via, session, urls, context))
        self._creating.add(creating)
        creating.add_done_callback(self._creating.discard)
        creating.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.wait([creating], timeout=self._settings.timeout)
        if not creating.done():
            raise self._silence()
        await self._prolong(name, session := creating.result())
        await self._keep(name, via, session)

    async def update(self, name: bytes, request: Message, via: bytes, route: Route) -> None:
        deadline = monotonic() + self._settings.timeout
        if not (before := await self._created(name, route, deadline)):
            raise DiameterError(codes.UNABLE_TO_DELIVER, "the first copy of this request failed")
        session = replace(
            before,
            information=media.updated(before.information, request),
            actions=n5.actions(request, before.actions),
        )
        await self._prolong(name, before)
        if request.end_to_end in before.applied and (
            request.flags & codes.RETRANSMITTED or session == before
        ):
            await self._keep(name, via, before)
            return
        patch = n5.patch(request, before, session, self._callback(name, session))
        await self._pcf.update(session.uri, patch, self._settings.timeout)
        session.applied = [*before.applied, request.end_to_end][-_REMEMBERED:]
        await self._keep(name, via, session)

    async def end(self, name: bytes, route: Route) -> None:
        """The notifier deletes it at the PCF, and tries again until that has worked."""
        if session := await self._created(name, route, monotonic() + self._settings.timeout):
            await self._sessions.end(session)
            await complete(self._routes.delete(name))

    def _check_opening(self, request: Message) -> None:
        if not self._settings.n5:
            reason = "the UE's binding has no pcfDiamHost, and diameter.n5 is off"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason)
        if request.integer(model.RX_REQUEST_TYPE) == model.PCSCF_RESTORATION:
            raise DiameterError(codes.UNABLE_TO_COMPLY, "P-CSCF restoration is not translated")
        if len(self._creating) >= self._settings.max_in_flight:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for PCFs")

    async def _create(
        self, name: bytes, via: bytes, session: Translation, urls: list[str], context: Json
    ) -> Translation:
        """Unless the AF is then told of it, the session ends with its proposal."""
        try:
            session = replace(session, uri=await self._pcf.create(urls, context, _CREATE_SECONDS))
        except DiameterError as error:
            if not isinstance(error, OutcomeUnknownError):
                with contextlib.suppress(StoreError):
                    await complete(self._routes.delete(name))
            raise
        give_up = monotonic() + _CREATE_SECONDS
        while True:
            try:
                await self._sessions.add(session, PROPOSAL_SECONDS)
                route = Route(b"", b"", via, session)
                await complete(self._routes.put(name, route, PROPOSAL_SECONDS))
            except StoreError:
                # Only this process knows that the session exists.
                if monotonic() > give_up:
                    await self._pcf.abandon(session.uri)
                    raise
                await asyncio.sleep(0.25)
            else:
                return session

    async def _created(self, name: bytes, route: Route | None, until: float) -> Translation | None:
        """Waits for the request that is creating the session. None if that has failed."""
        while route and route.translation and not route.translation.uri:
            if monotonic() > until:
                raise self._silence()
            await asyncio.sleep(0.02)
            route = await complete(self._routes.get(name))
        return route.translation if route else None

    async def _prolong(self, name: bytes, session: Translation) -> None:
        if not await self._sessions.schedule(session, self._settings.session_lifetime):
            await complete(self._routes.delete(name))
            raise unknown_session()

    async def _keep(self, name: bytes, via: bytes, session: Translation) -> None:
        route = Route(b"", b"", via, session)
        await complete(self._routes.put(name, route, self._settings.session_lifetime))

    def _callback(self, name: bytes, session: Translation) -> str:
        return f"{self.api_root}{CALLBACK_ROOT}/{name.decode()}/{session.secret}"

    def _silence(self) -> DiameterError:
        reason = f"the PCF did not answer within {self._settings.timeout:g} s"
        return DiameterError(codes.UNABLE_TO_DELIVER, reason)
