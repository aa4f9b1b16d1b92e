"""Serving an Rx session ourselves, by way of N5, for a PCF that has no Diameter."""

import asyncio
import functools
import secrets
from collections.abc import Callable
from time import monotonic

import msgspec
from msgspec.structs import replace

from nf.bsf.lookup import Match, PcfBinding, Ue, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.rx import metrics
from nf.rx.model import Route, Translation
from nf.rx.procedures.n5.aar import Aar
from nf.rx.procedures.n5.changes import Changer
from nf.rx.procedures.n5.creation import Creator
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import (
    TranslatedSessions,
    known_session,
    open_session,
)
from nf.rx.rules.n5 import answers, events, features, requests, targets
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes, decoded
from nf.store.steps import complete, one_step

_LEASE_MARGIN_SECONDS = 2
# An unanswered patch still has to be recorded after its time is up.
_RECORD_SECONDS = 0.5
_POLL_SECONDS = 0.02
_TRANSLATED = metrics.PLACED.labels("n5")


class Translator:
    """Turns an AF's requests into N5 calls. A method that fails raises DiameterError.

    A method that serves a request returns the AVPs that its answer has besides the result.
    """

    def __init__(
        self,
        settings: DiameterSettings,
        routes: Routes,
        sessions: TranslatedSessions,
        pcf: PcfClient,
        reporter: EventReporter,
        *,
        product_of: Callable[[bytes], bytes],
        tls: bool,
    ) -> None:
        """`product_of` gives a peer's Product-Name. `tls` says that the core's APIs are https."""
        self.api_root = ""
        """The API root at which a PCF reaches our callbacks."""
        self._translates_bindings, self._timeout = settings.n5, settings.timeout
        self._routes = routes
        self._sessions = sessions
        self._pcf = pcf
        self._reporter = reporter
        self._product_of = product_of
        self._tls = tls
        self._creator = Creator(sessions, pcf, settings.max_in_flight)
        self._changer = Changer(sessions, pcf, self._creator, reporter, settings.timeout)
        self.finish = self._creator.finish

    def target(self, where: Match | str, query: UeQuery) -> Target:
        """The PCF of a binding, or the one at an API root."""
        if isinstance(where, str):
            return targets.at_root(where, query)
        if not self._translates_bindings:
            reason = "the UE's binding has no pcfDiamHost, and diameter.n5 is off"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason)
        binding = msgspec.json.decode(where.json, type=PcfBinding)
        return targets.of_binding(binding, query, tls=self._tls)

    async def open(self, name: bytes, request: Message, route: Route, target: Target) -> bytes:
        """Stores a new session's route, and creates its application session, for a first AAR."""
        self._creator.check_room(target)
        aar = self._aar(name, request, route.via, route)
        empty = Translation(
            route.session_id,
            request.identity(codes.ORIGIN_HOST),
            request.identity(codes.ORIGIN_REALM),
            secrets.token_hex(16),
            information={},
            actions=[],
            applied=[],
            af_features=features.of_request(request),
        )
        session = aar.asks_for(empty)
        contexts = requests.creations(request, session, target, aar.callback(session))
        # Of all the copies of this request, only the one that proposes the route calls the PCF.
        route = replace(route, translation=session, session_id=b"")
        proposal = self._routes.propose(name, route, PROPOSAL_SECONDS)
        if earlier := decoded(await complete(one_step(proposal))):
            told = await self.update(name, request, route.via, earlier)
            self._routes.list_session(name, aar.ue)
            return told
        updated = functools.partial(aar.accepted, empty, session, contexts[0])
        creating = self._creator.detach(
            self._creator.open(name, session, target, contexts, updated)
        )
        if not (await asyncio.wait([creating], timeout=self._timeout))[0]:
            self._routes.list_attempt(name, aar.ue)
            raise self._timeout_error()
        await self._sessions.keep(name, route.via, session := creating.result())
        _TRANSLATED[request.placed] += 1
        self._routes.list_session(name, aar.ue, by_each_name=request.placed != "binding")
        # Only its answer may have shown what kind of PCF this is.
        if requests.needs_new_session(session, session):
            try:
                return await self.update(
                    name, request, route.via, replace(route, translation=session)
                )
            except DiameterError:
                await self._sessions.end(name, session)
                raise
        return self._answer(aar, session)

    async def update(self, name: bytes, request: Message, via: bytes, route: Route) -> bytes:
        """Changes the application session for a later AAR, once that session has been created."""
        aar, deadline = self._aar(name, request, via, route), monotonic() + self._timeout
        try:
            session = open_session(route)
            while not session.uri:
                if monotonic() > deadline:
                    raise self._timeout_error()
                await asyncio.sleep(_POLL_SECONDS)
                session = open_session(await self._routes.get(name))
        except DiameterError:
            await self._sessions.shorten_unless_open(name)
            raise
        lease = self._routes.update_lease(name)
        if not await lease.take(self._timeout + _LEASE_MARGIN_SECONDS, deadline - monotonic()):
            raise self._timeout_error()

        async def change() -> Translation:
            try:
                return await self._changer.change(
                    aar, open_session(await self._routes.get(name)), lease
                )
            finally:
                await lease.release()

        changing = self._creator.detach(change())
        if not (await asyncio.wait([changing], timeout=self._timeout + _RECORD_SECONDS))[0]:
            aar.timed_out = True
            raise self._timeout_error()
        return self._answer(aar, changing.result())

    async def end(self, name: bytes, request: Message, route: Route) -> bytes:
        """Ends a session for its STR. The notifier then deletes it at the PCF, with retries.

        The STA waits for the deletion only if it has to carry a location or a release cause.
        """
        session, reported = known_session(route), None
        wanted = events.subscription((), events.required_access_info(request))
        if wanted or features.of_session(session) & features.RAN_NAS_CAUSE:
            delete = functools.partial(self._pcf.delete, session.uri, wanted, self._timeout)
            reported = await self._sessions.end_at_once(name, session, delete, self._timeout)
        else:
            await self._sessions.end(name, session)
        if route.ue:
            self._routes.unlist(name, route.ue)
        return answers.for_sta(request, reported or b"", session.pcf_features)

    async def restore(self, request: Message, target: Target) -> bytes:
        """Asks the PCF for a P-CSCF restoration (TS 29.214 clause 4.4.7). No session is left."""
        agreed = features.agreed(features.of_request(request), features.N5_RESTORATION)
        await self._pcf.restore(target.collections, requests.restoration(target), self._timeout)
        return answers.NO_STATE + features.answer(request, agreed)

    def _aar(self, name: bytes, request: Message, via: bytes, route: Route) -> Aar:
        is_direct = request.identity(codes.ORIGIN_HOST) == via
        product = self._product_of(via) if is_direct else b""
        return Aar(name, request, via, route.ue or Ue(), product, self.api_root)

    def _answer(self, aar: Aar, session: Translation) -> bytes:
        """The AVPs of the AAA for an AAR that has succeeded. Any RARs are set to follow it."""
        for notification in aar.reports:
            self._reporter.notify_after_answer(aar.about(session), notification)
        avps = session.answer or b""
        if session.af_features:
            return features.answer(aar.request, features.of_session(session)) + avps
        return avps

    def _timeout_error(self) -> DiameterError:
        reason = f"the PCF did not answer within {self._timeout:g} s"
        return DiameterError(codes.UNABLE_TO_DELIVER, reason)
