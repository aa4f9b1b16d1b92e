"""Serving an Rx session ourselves, by way of N5, for a PCF that has no Diameter."""

import asyncio
import contextlib
import secrets
from time import monotonic, time

import msgspec
from msgspec.structs import replace

from nf.base.tasks import spawn
from nf.bsf.lookup import Match, PcfBinding, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.settings import DiameterSettings
from nf.rx import model
from nf.rx.model import Json, Route, Translation
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions, known_session, open_session
from nf.rx.rules.n5 import media
from nf.rx.rules.n5 import requests as n5
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes, decoded
from nf.store.errors import StoreError
from nf.store.steps import complete, one_step

CALLBACK_ROOT = "/callbacks/v1/rx"

# Long after the AF has had its 3002, a late 201 still tells us what to delete.
_CREATE_SECONDS = PROPOSAL_SECONDS / 2
_LEASE_MARGIN_SECONDS = 2
_EXIT_SECONDS = 2
_REMEMBERED_AARS = 8


class Translator:
    """Turns an AF's requests into N5 calls. A method that fails raises DiameterError."""

    def __init__(
        self,
        settings: DiameterSettings,
        routes: Routes,
        sessions: TranslatedSessions,
        pcf: PcfClient,
        *,
        tls: bool,
    ) -> None:
        """`tls` says that the core's APIs are https."""
        self.api_root = ""
        """The API root at which a PCF reaches our callbacks."""
        self._settings = settings
        self._routes = routes
        self._sessions = sessions
        self._pcf = pcf
        self._tls = tls
        self._creating: set[asyncio.Task[Translation]] = set()

    async def open(
        self, name: bytes, request: Message, via: bytes, query: UeQuery, match: Match
    ) -> None:
        """Creates an application session at the PCF of the UE's binding, for a first AAR."""
        self._check_opening(request)
        binding = msgspec.json.decode(match.json, type=PcfBinding)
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
        session.removals = media.removals_for(context["ascReqData"])
        # Of all the copies of this request, only the one that proposes the route calls the PCF.
        route = Route(b"", b"", via, session, ue=match.ue, opened=int(time()))
        proposal = self._routes.propose(name, route, PROPOSAL_SECONDS)
        if earlier := decoded(await complete(one_step(proposal))):
            await self.update(name, request, via, earlier)
        else:
            urls = n5.collections(binding, tls=self._tls)
            creating = spawn(self._create(name, session, urls, context), self._creating)
            await asyncio.wait([creating], timeout=self._settings.timeout)
            if not creating.done():
                self._routes.list_attempt(name, match.ue)
                raise self._timeout_error()
            await self._sessions.keep(name, via, creating.result())
        self._routes.list_session(name, match.ue)

    async def update(self, name: bytes, request: Message, via: bytes, route: Route | None) -> None:
        """Patches the application session for a later AAR, once that session has been created."""
        deadline = monotonic() + self._settings.timeout
        try:
            while not open_session(route).uri:
                await self._wait(deadline)
                route = await self._routes.get(name)
        except DiameterError:
            await self._sessions.shorten_unless_open(name)
            raise
        lease = self._routes.update_lease(name)
        while not await lease.hold(self._settings.timeout + _LEASE_MARGIN_SECONDS):
            await self._wait(deadline)
        try:
            await self._update(name, request, via, open_session(await self._routes.get(name)))
        finally:
            await lease.release()

    async def end(self, name: bytes, route: Route) -> None:
        """Ends a session for its STR. The notifier then deletes it at the PCF, with retries."""
        await self._sessions.end(name, known_session(route))
        if route.ue:
            self._routes.unlist(name, route.ue)

    async def finish(self) -> None:
        """Waits at exit for the sessions being created, which otherwise could never be deleted."""
        if self._creating:
            await asyncio.wait(self._creating, timeout=_EXIT_SECONDS)

    def _check_opening(self, request: Message) -> None:
        if not self._settings.n5:
            reason = "the UE's binding has no pcfDiamHost, and diameter.n5 is off"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason)
        if request.integer(model.RX_REQUEST_TYPE) == model.PCSCF_RESTORATION:
            raise DiameterError(codes.UNABLE_TO_COMPLY, "P-CSCF restoration is not translated")
        if len(self._creating) >= self._settings.max_in_flight:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for PCFs")

    async def _create(
        self, name: bytes, session: Translation, urls: list[str], context: Json
    ) -> Translation:
        """Creates and records the application session. This continues even if the AAR times out."""
        try:
            session = replace(session, uri=await self._pcf.create(urls, context, _CREATE_SECONDS))
        except DiameterError as error:
            unanswered = isinstance(error, UnansweredError)
            with contextlib.suppress(StoreError):
                await self._sessions.withdraw(name, session, maybe_created=unanswered)
            raise
        give_up = monotonic() + _CREATE_SECONDS
        while True:
            try:
                await self._sessions.record(session)
                break
            except StoreError:
                # Only this process knows that the session exists.
                if monotonic() > give_up:
                    await self._pcf.abandon(session.uri)
                    raise
                await asyncio.sleep(0.25)
        await self._sessions.created(name, session)
        return session

    async def _update(self, name: bytes, request: Message, via: bytes, before: Translation) -> None:
        session = replace(
            before,
            information=media.updated(before.information, request),
            actions=n5.actions(request, before.actions),
        )
        await self._sessions.check_alive(before)
        if request.end_to_end in before.applied and (
            request.flags & codes.RETRANSMITTED or session == before
        ):
            await self._sessions.keep(name, via, before)
            return
        patch = n5.patch(request, before, session, self._callback(name, session))
        try:
            await self._pcf.update(session.uri, patch, self._settings.timeout)
        except UnansweredError:
            # The AF is told that nothing has changed, so the next patch must undo this one.
            unsure = replace(before, removals=media.removals_for(patch), patch_unanswered=True)
            await self._sessions.keep(name, via, unsure)
            raise
        session.removals = media.removals_for(media.for_n5(session.information))
        session.patch_unanswered = False
        session.applied = [*before.applied, request.end_to_end][-_REMEMBERED_AARS:]
        await self._sessions.keep(name, via, session)

    async def _wait(self, deadline: float) -> None:
        """Sleeps briefly while another request of the session runs. Raises if past the deadline."""
        if monotonic() > deadline:
            raise self._timeout_error()
        await asyncio.sleep(0.02)

    def _callback(self, name: bytes, session: Translation) -> str:
        return f"{self.api_root}{CALLBACK_ROOT}/{name.decode()}/{session.secret}"

    def _timeout_error(self) -> DiameterError:
        reason = f"the PCF did not answer within {self._settings.timeout:g} s"
        return DiameterError(codes.UNABLE_TO_DELIVER, reason)
