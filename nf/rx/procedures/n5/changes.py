"""Taking a PCF to what a later AAR asks for: by a patch, or else by a new application session."""

import contextlib

from msgspec.structs import replace

from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.rx.model import AppSession, Route, Translation
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.n5.aar import Aar, as_sent, let_others_catch_up
from nf.rx.procedures.n5.creation import PATIENCE_SECONDS, Creator
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions, open_session
from nf.rx.rules.forwarding import unknown_session
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.n5 import media, requests, targets
from nf.rx.store.routes import PROPOSAL_SECONDS
from nf.store.errors import OutageError, StoreError, patiently
from nf.store.patterns.lease import Lease


class Changer:
    """Changes a session at its PCF and in the store. The caller holds the session's lease."""

    def __init__(
        self,
        sessions: TranslatedSessions,
        pcf: PcfClient,
        creator: Creator,
        endings: Endings,
        timeout: float,
    ) -> None:
        self._sessions = sessions
        self._pcf = pcf
        self._creator = creator
        self._endings = endings
        self._timeout = timeout

    async def change(self, aar: Aar, route: Route, lease: Lease) -> Translation:
        """Returns the session as it is after the AAR, or raises DiameterError."""
        before = open_session(route)
        request, wanted = aar.request, aar.asks_for(before)
        if not (at_pcf := await self._sessions.for_request(aar.name, route)):
            await self._sessions.lose(aar.name, route, has_lease=True)
            raise unknown_session()
        is_copy = request.end_to_end in before.applied and (
            request.flags & codes.RETRANSMITTED or wanted == before
        )
        if is_copy:
            wanted = before
        if requests.needs_new_session(before, wanted):
            await lease.hold(2 * PATIENCE_SECONDS)
            with contextlib.suppress(OutageError):
                await self._sessions.look_again(aar.name, route, self._timeout)
            return await self._replace(aar, at_pcf, before, wanted)
        try:
            session = before if is_copy else await self._patch(aar, route, at_pcf, wanted)
        except DiameterError as error:
            if error.result == codes.UNKNOWN_SESSION_ID:
                await self._sessions.deleted(before)
                await self._sessions.lose(aar.name, route, has_lease=True)
            raise
        await let_others_catch_up()
        await self._sessions.keep(aar.name, route, session, **aar.for_route)
        return session

    async def _patch(
        self, aar: Aar, route: Route, at_pcf: AppSession, wanted: Translation
    ) -> Translation:
        before = open_session(route)
        callback = self._sessions.callback(aar.name, wanted)
        patches = requests.patches(aar.request, before, wanted, callback)
        await let_others_catch_up()
        aar.request.event.onward = "update"
        try:
            accepted = await self._pcf.update(at_pcf, patches, self._timeout)
        except UnansweredError:
            # The AF is told that nothing has changed, so the next patch must undo this one.
            sent = requests.components_in(patches[0])
            removals = media.removals_after(before.removals, sent, answered=False)
            unsure = replace(before, removals=removals, patch_unanswered=True)
            await self._sessions.keep(aar.name, route, unsure, via=aar.via)
            raise
        return aar.accepted(before, wanted, patches[0], accepted)

    async def _replace(
        self, aar: Aar, at_pcf: AppSession, before: Translation, wanted: Translation
    ) -> Translation:
        """Deletes the application session, and creates and stores another.

        The two would share the rules of their common flows, so the old one must go first. If the
        PCF refuses the new one, the old one is made again. A call that may have been left without
        its bearer is aborted.
        """
        target = targets.of_session(before, aar.ue)
        callback = self._sessions.callback(aar.name, before)
        contexts = requests.creations(aar.request, wanted, target, callback)
        deleted, refusal = False, None
        aar.request.event.onward = "replace"
        try:
            await self._pcf.delete(at_pcf, {}, PATIENCE_SECONDS)
            deleted = True
            with contextlib.suppress(StoreError):
                await self._sessions.deleted(before)
            try:
                accepted = await self._creator.ask(target, contexts)
                session = aar.accepted(before, wanted, contexts[0], accepted)
            except UnansweredError:
                raise
            except DiameterError as error:
                refusal, former = error, requests.creations(aar.request, before, target, callback)
                session = as_sent(before, accepted := await self._creator.ask(target, former))
            if aar.timed_out and not refusal:
                # As after an unanswered patch, the next AAR must undo this one.
                session = replace(
                    session,
                    information=before.information,
                    applied=before.applied,
                    patch_unanswered=True,
                )
            await self._creator.record(aar.name, session, accepted.proof, PROPOSAL_SECONDS)
            await patiently(
                lambda: self._sessions.keep(aar.name, aar.route, session, **aar.for_route),
                PATIENCE_SECONDS,
            )
        except (DiameterError, StoreError) as error:
            if deleted or isinstance(error, UnansweredError):
                self._endings.end(aar.name, aar.route, Reason.PCF_FORGOT)
            raise
        if refusal:
            raise refusal
        return session
