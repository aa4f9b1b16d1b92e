"""Serving an Rx session ourselves, by way of N5, for a PCF that has no Diameter."""

import asyncio
import contextlib
import functools
import secrets
from collections.abc import Callable, Sequence
from time import monotonic

import msgspec
from msgspec.structs import replace

from nf.bsf.lookup import Match, PcfBinding, Ue, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.settings import DiameterSettings
from nf.rx import metrics
from nf.rx.model import Json, Route, Translation
from nf.rx.procedures.n5.creation import Creator
from nf.rx.procedures.n5.pcf_client import Accepted, PcfClient
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import (
    CallbackSession,
    TranslatedSessions,
    known_session,
    open_session,
)
from nf.rx.rules.n5 import answers, events, features, media, requests, targets
from nf.rx.rules.n5.bodies import EventsNotification
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes, decoded
from nf.store.errors import StoreError
from nf.store.steps import complete, one_step

CALLBACK_ROOT = "/callbacks/v1/rx"

_LEASE_MARGIN_SECONDS = 2
_POLL_SECONDS = 0.02
_REMEMBERED_AARS = 8
_TRANSLATED = metrics.PLACED.labels("n5")


class _Aar(msgspec.Struct):
    """An AAR that is being translated."""

    name: bytes
    request: Message
    via: bytes
    ue: Ue
    events: EventsNotification | None = None
    """The events that the PCF has reported with its answer, and that need a RAR."""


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
        self._creator.check_room()
        aar = _Aar(name, request, route.via, route.ue or Ue())
        session = Translation(
            route.session_id,
            request.identity(codes.ORIGIN_HOST),
            request.identity(codes.ORIGIN_REALM),
            secrets.token_hex(16),
            self._information({}, aar),
            events.actions(request),
            [],
            af_features=features.of_request(request),
        )
        contexts = requests.creations(request, session, target, self._callback(name, session))
        # Of all the copies of this request, only the one that proposes the route calls the PCF.
        route = replace(route, translation=session, session_id=b"")
        proposal = self._routes.propose(name, route, PROPOSAL_SECONDS)
        if earlier := decoded(await complete(one_step(proposal))):
            told = await self.update(name, request, route.via, earlier)
        else:
            told = await self._keep(aar, await self._create(aar, session, target, contexts))
            _TRANSLATED[request.placed] += 1
        self._routes.list_session(name, aar.ue)
        return told

    async def update(self, name: bytes, request: Message, via: bytes, route: Route) -> bytes:
        """Patches the application session for a later AAR, once that session has been created."""
        aar = _Aar(name, request, via, route.ue or Ue())
        deadline = monotonic() + self._timeout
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
        # To replace an application session takes two calls.
        lease, longest = self._routes.update_lease(name), 2 * self._timeout + _LEASE_MARGIN_SECONDS
        if not await lease.take(longest, deadline - monotonic()):
            raise self._timeout_error()
        try:
            before = open_session(await self._routes.get(name))
            return await self._keep(aar, await self._change(aar, before))
        finally:
            await lease.release()

    async def end(self, name: bytes, request: Message, route: Route) -> bytes:
        """Ends a session for its STR. The notifier then deletes it at the PCF, with retries.

        The STA waits for the deletion only if it has to carry a location or a release cause.
        """
        session, reported = known_session(route), None
        wanted = events.subscription((), events.required_access_info(request))
        if wanted or _agreed(session) & features.RAN_NAS_CAUSE:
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

    async def _create(
        self, aar: _Aar, session: Translation, target: Target, contexts: Sequence[Json]
    ) -> Translation:
        updated = functools.partial(_accepted, aar, session, contexts[0])
        creating = self._creator.start(aar.name, session, target.collections, contexts, updated)
        await asyncio.wait([creating], timeout=self._timeout)
        if not creating.done():
            self._routes.list_attempt(aar.name, aar.ue)
            raise self._timeout_error()
        return creating.result()

    async def _change(self, aar: _Aar, before: Translation) -> Translation:
        """Takes the PCF to what a later AAR asks for, and returns the session as it then is."""
        request = aar.request
        session = replace(
            before,
            information=self._information(before.information, aar),
            actions=events.actions(request, before.actions),
        )
        await self._sessions.check_alive(before)
        if request.end_to_end in before.applied and (
            request.flags & codes.RETRANSMITTED or session == before
        ):
            return before
        patches = requests.patches(request, before, session, self._callback(aar.name, session))
        try:
            if not requests.needs_new_session(before, session):
                accepted = await self._pcf.update(session.uri, patches, self._timeout)
                return _accepted(aar, session, patches[0], accepted)
            self._creator.check_room()
            # The old and the new would share the rules of common flows, so the old must go first.
            await self._pcf.delete(session.uri, {}, self._timeout)
        except UnansweredError:
            # The AF is told that nothing has changed, so the next patch must undo this one.
            sent = requests.components_in(patches[0])
            removals = media.removals_after(before.removals, sent, answered=False)
            unsure = replace(before, removals=removals, patch_unanswered=True)
            await self._sessions.keep(aar.name, aar.via, unsure)
            raise
        return await self._create_again(aar, session)

    async def _create_again(self, aar: _Aar, session: Translation) -> Translation:
        """Creates an application session in place of the one that we have just deleted."""
        with contextlib.suppress(StoreError):
            await self._sessions.deleted(session)
        session, target = replace(session, removals={}), targets.of_session(session.uri, aar.ue)
        callback = self._callback(aar.name, session)
        contexts = requests.creations(aar.request, session, target, callback)
        return await self._create(aar, session, target, contexts)

    async def _keep(self, aar: _Aar, session: Translation) -> bytes:
        """Stores the session after an AAR that has succeeded, and gives the AVPs of its AAA."""
        await self._sessions.keep(aar.name, aar.via, session)
        if aar.events:
            found = CallbackSession(aar.name, aar.via, session, aar.ue)
            self._reporter.notify_after_answer(found, aar.events)
        agreement = features.answer(aar.request, _agreed(session)) if session.af_features else b""
        return agreement + (session.answer or b"")

    def _information(self, known: Json, aar: _Aar) -> Json:
        is_direct = aar.request.identity(codes.ORIGIN_HOST) == aar.via
        product = self._product_of(aar.via) if is_direct else b""
        return requests.information_after(known, aar.request, aar.ue, product)

    def _callback(self, name: bytes, session: Translation) -> str:
        return f"{self.api_root}{CALLBACK_ROOT}/{name.decode()}/{session.secret}"

    def _timeout_error(self) -> DiameterError:
        reason = f"the PCF did not answer within {self._timeout:g} s"
        return DiameterError(codes.UNABLE_TO_DELIVER, reason)


def _accepted(aar: _Aar, session: Translation, asked: Json, accepted: Accepted) -> Translation:
    """The session once the PCF has accepted an AAR. `asked` is the body that had all its media."""
    request, said = aar.request, answers.acceptance(accepted.reply)
    sent = requests.components_in(accepted.sent)
    session = replace(
        session,
        uri=accepted.uri,
        applied=[*session.applied, request.end_to_end][-_REMEMBERED_AARS:],
        removals=media.removals_after(session.removals, sent, answered=True),
        patch_unanswered=False,
        pcf_features=said.features if session.pcf_features is None else session.pcf_features,
    )
    agreed = _agreed(session)
    session.answer = answers.for_aaa(request, said, agreed, session.pcf_features)
    session.answer += answers.identities(request, said, aar.ue, agreed)
    aar.events = answers.for_rar(said)
    if refused := media.types_left_out(requests.components_in(asked), sent):
        remark = f"the PCF refused {' and '.join(refused)}, so the call has no bearer for that"
        request.remark = "; ".join(filter(None, (request.remark, remark)))
        for kind in refused:
            metrics.MEDIA_LEFT_OUT.labels(kind).inc()
    return session


def _agreed(session: Translation) -> int:
    return features.agreed(session.af_features, session.pcf_features)
