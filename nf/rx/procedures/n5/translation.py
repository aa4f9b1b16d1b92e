"""Serving an Rx session ourselves, by way of N5, for a PCF that has no Diameter."""

import asyncio
import functools
import secrets
from collections.abc import Awaitable, Callable
from time import monotonic

import msgspec
from msgspec.structs import replace

from nf.base.windows import Windows
from nf.bsf.lookup import Match, PcfBinding, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.events.model import Event, Failure
from nf.rx import metrics
from nf.rx.model import AppSession, Json, Proof, Route, Translation, origin_of
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.n5.aar import Aar, let_others_catch_up, timeout_error
from nf.rx.procedures.n5.changes import Changer
from nf.rx.procedures.n5.creation import Creator, ends_within
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.pcfs import Pcfs
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import (
    TranslatedSessions,
    known_session,
    open_session,
)
from nf.rx.rules import lifecycle
from nf.rx.rules.forwarding import unknown_session
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.n5 import answers, events, features, requests, targets
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS, UnstoredError
from nf.store.errors import OutageError, StoreError
from nf.store.patterns.lease import LenientLease
from nf.store.steps import start

_LEASE_MARGIN_SECONDS = 2
# An unanswered patch still has to be recorded after its time is up.
_RECORD_SECONDS = 0.5
_POLL_SECONDS = 0.02
# A storm of hang-ups must not queue at a PCF in front of its new calls.
_MOST_DELETIONS = 16
_TRANSLATED = metrics.PLACED.labels("n5")
_binding_in = msgspec.json.Decoder(PcfBinding).decode


class Translator:
    """Turns an AF's requests into N5 calls. A method that fails raises DiameterError.

    A method that serves a request returns the AVPs that its answer has besides the result.
    """

    def __init__(
        self,
        settings: DiameterSettings,
        book: SessionBook,
        sessions: TranslatedSessions,
        *,
        pcf: PcfClient,
        pcfs: Pcfs,
        creator: Creator,
        reporter: EventReporter,
        endings: Endings,
        product_of: Callable[[bytes], bytes],
        tls: bool,
    ) -> None:
        """`product_of` gives a peer's Product-Name. `tls` says that the core's APIs are https."""
        self._translates_bindings, self._timeout = settings.n5, settings.timeout
        self._book = book
        self._routes = book.routes
        self._pcfs = pcfs
        self.deletions = Windows(_MOST_DELETIONS, settings.max_in_flight, settings.timeout / 2)
        self._endings = endings
        self._sessions = sessions
        self._pcf = pcf
        self._reporter = reporter
        self._product_of = product_of
        self._tls = tls
        self._creator = creator
        self._changer = Changer(sessions, pcf, creator, endings, settings.timeout)

    def target(self, where: Match | str, query: UeQuery) -> Target:
        """The PCF of a binding, or the one at an API root."""
        if isinstance(where, str):
            return targets.at_root(where, query)
        if not self._translates_bindings:
            reason = "the UE's binding has no pcfDiamHost, and diameter.n5 is off"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason, failure=Failure.N5_OFF)
        binding = _binding_in(where.json)
        return targets.of_binding(binding, query, tls=self._tls)

    def open(
        self, name: bytes, request: Message, route: Route, target: Target
    ) -> asyncio.Future[bytes]:
        """Stores a new session's route, and creates its application session, for a first AAR."""
        aar = self._aar(name, request, route.via, route, self._pcf.first_of(target.collections))
        return self._serve(aar, self._open(aar, target))

    def update(
        self, name: bytes, request: Message, via: bytes, route: Route
    ) -> asyncio.Future[bytes]:
        """Changes the application session for a later AAR, once that session has been created."""
        aar = self._aar(name, request, via, route, route.pcf_name.decode())
        return self._serve(aar, self._update(aar))

    async def end(self, name: bytes, request: Message, route: Route) -> bytes:
        """Ends a session for its STR. The notifier then deletes it at the PCF, with retries.

        The STA waits for the deletion only if it has to carry a location or a release cause, or
        if the notifier cannot be told.
        """
        session, reported = known_session(route), None
        wanted = events.subscription((), events.required_access_info(request))
        has_to_report = wanted or features.of_session(session) & features.RAN_NAS_CAUSE
        if has_to_report or self._sessions.is_away():
            reported = await self._end_at_once(name, route, wanted, request.event)
        else:
            await self._sessions.end(name, route)
        if route.ending:
            told = functools.partial(self._book.told, name, route, af=True, pcf=True)
            try:
                await told()
            except OutageError:
                self._book.defer(told)
        else:
            self._book.unlist(name, route)
        if route.ue:
            self._routes.by_ue.unlist(name, route.ue)
        return answers.for_sta(request, reported or b"", session.pcf_features)

    async def restore(self, request: Message, target: Target) -> bytes:
        """Asks the PCF for a P-CSCF restoration (TS 29.214 clause 4.4.7). No session is left."""
        agreed = features.agreed(features.of_request(request), features.N5_RESTORATION)
        pcf = self._pcf.first_of(target.collections)
        request.event.pcf, request.event.onward = origin_of(pcf).encode(), "restore"
        admission = self._pcfs.admit(pcf, request)
        try:
            asked = requests.restoration(target)
            status = await self._pcf.restore(target.collections, asked, self._timeout)
            request.event.onward_result = status
        finally:
            admission.leave()
        return answers.NO_STATE + features.answer(request, agreed)

    def _serve(self, aar: Aar, work: Awaitable[bytes]) -> asyncio.Future[bytes]:
        """Does the work for an AAR in a task, which goes on even if the AAR times out."""
        self._creator.detach(aar.answer_by(work))
        return aar.answer

    async def _open(self, aar: Aar, target: Target) -> bytes:
        try:
            return await self._establish(aar, target)
        except StoreError as error:
            if not (aar.timed_out or isinstance(error, UnstoredError)):
                # The failed write may have made the session last, though the AF is refused.
                self._endings.end(aar.name, aar.route, Reason.UNANSWERED)
            raise

    async def _establish(self, aar: Aar, target: Target) -> bytes:
        name, request, route = aar.name, aar.request, aar.route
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
        await let_others_catch_up()
        contexts = requests.creations(
            request, session, target, self._sessions.callback(name, session)
        )
        # Of all the copies of this request, only the one that proposes the route calls the PCF.
        route = replace(route, translation=session, session_id=b"")
        if earlier := await start(self._routes.propose(name, route, PROPOSAL_SECONDS)):
            request.event.placed = ""
            told = await self._update_after(aar, earlier)
            self._routes.by_ue.list_session(name, aar.ue)
            return told
        deadline = monotonic() + self._timeout
        accepted = await self._creator.first(aar, session, target, contexts)
        session = aar.accepted(empty, session, contexts[0], accepted)
        if aar.timed_out:
            await self._creator.open_late(aar, session, accepted.proof)
            raise timeout_error(self._timeout)
        await let_others_catch_up()
        await self._store(name, route, session, accepted.proof, deadline)
        _TRANSLATED[request.event.placed] += 1
        self._routes.by_ue.list_session(name, aar.ue, by_each_name=route.unbound)
        # Only its answer may have shown what kind of PCF this is.
        if requests.needs_new_session(session, session):
            route = replace(route, translation=session)
            try:
                return await self._update_after(aar, route)
            except DiameterError:
                await self._sessions.end(name, route)
                self._book.unlist(name, route)
                raise
        return self._answer(aar, session)

    async def _store(
        self, name: bytes, route: Route, session: Translation, proof: Proof, deadline: float
    ) -> None:
        """Stores a new session. If the store fails, its AAR waits for that until the deadline."""
        try:
            await self._sessions.establish(name, route, session, proof)
        except StoreError:
            record = self._creator.record(name, session, proof, PROPOSAL_SECONDS)
            if not await ends_within(task := self._creator.detach(record), deadline - monotonic()):
                raise
            task.result()
            await self._sessions.keep(name, route, session)

    def _update_after(self, first: Aar, route: Route) -> asyncio.Future[bytes]:
        """Serves a first AAR as a later one, since the session has this route by now."""
        aar = first.handed_on(route)
        return self._serve(aar, self._update(aar))

    async def _update(self, aar: Aar) -> bytes:
        name, deadline = aar.name, monotonic() + self._timeout
        try:
            session = open_session(aar.route)
            while not session.uri:
                if monotonic() > deadline:
                    raise timeout_error(self._timeout)
                await asyncio.sleep(_POLL_SECONDS)
                session = open_session(await start(self._routes.read(name)))
        except DiameterError:
            await self._routes.shorten_unless_live(name, lifecycle.ENDED_SECONDS)
            raise
        lease = self._routes.update_lease(name, LenientLease)
        if not await lease.take(self._timeout + _LEASE_MARGIN_SECONDS, deadline - monotonic()):
            raise timeout_error(self._timeout)
        loop = aar.answer.get_loop()
        timer = loop.call_later(self._timeout + _RECORD_SECONDS, aar.time_out, self._timeout)
        try:
            route = await start(self._routes.read(name))
            if not route or route.nonce != aar.route.nonce:
                raise unknown_session()
            session = await self._changer.change(aar, route, lease)
        finally:
            timer.cancel()
            lease.release_soon()
        if aar.timed_out:
            raise timeout_error(self._timeout)
        return self._answer(aar, session)

    async def _end_at_once(
        self, name: bytes, route: Route, wanted: Json, event: Event
    ) -> bytes | None:
        """Ends a session, and gives what the PCF reports, unless the PCF is too far behind."""

        async def delete(session: AppSession) -> bytes:
            event.onward = "delete"
            reply = await self._pcf.delete(session, wanted, self._timeout)
            event.onward_result = reply.status
            return reply.body

        if await self.deletions.enter(route.pcf_name):
            began = monotonic()
            try:
                return await self._sessions.end_at_once(name, route, delete, self._timeout)
            finally:
                self.deletions.leave(route.pcf_name, began)
        await self._sessions.end(name, route)
        return None

    def _aar(self, name: bytes, request: Message, via: bytes, route: Route, pcf: str) -> Aar:
        """Admits an AAR to the PCF at this URI."""
        request.event.pcf = origin_of(pcf).encode()
        is_direct = request.identity(codes.ORIGIN_HOST) == via
        product = self._product_of(via) if is_direct else b""
        answer = asyncio.get_running_loop().create_future()
        return Aar(name, request, via, route, product, self._pcfs.admit(pcf, request), answer)

    def _answer(self, aar: Aar, session: Translation) -> bytes:
        """The AVPs of the AAA for an AAR that has succeeded. Any RARs are set to follow it."""
        for notification in aar.reports:
            if notification.ev_notifs:
                route = replace(aar.route, via=aar.via, translation=session)
                self._reporter.notify_after_answer(aar.name, route, notification)
        avps = (session.answer or b"") + lifecycle.authorization(aar.request)
        if session.af_features:
            return features.answer(aar.request, features.of_session(session)) + avps
        return avps
