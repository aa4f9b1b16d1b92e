"""Creating an application session so that it is never lost, however late its PCF answers."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Coroutine, Sequence
from time import monotonic
from typing import Any, TypeVar

from msgspec.structs import replace

from nf.base.tasks import spawn
from nf.diameter.message import DiameterError, UnansweredError
from nf.rx.model import AppSession, Json, Proof, Translation
from nf.rx.procedures.lifecycle.book import Change
from nf.rx.procedures.n5.aar import Aar
from nf.rx.procedures.n5.ownership import LISTEN_SECONDS
from nf.rx.procedures.n5.pcf_client import Accepted, PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.rules.lifecycle import UNANSWERED_SECONDS
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS
from nf.store.errors import StoreError, patiently

T = TypeVar("T")

PATIENCE_SECONDS = PROPOSAL_SECONDS / 2
"""How long a session waits for a PCF or the store, even after the AF's 3002."""

_DELETE_SECONDS = 2


async def ends_within(task: asyncio.Task[Any], seconds: float) -> bool:
    """Waits so long at most for a task, which goes on afterwards."""
    await asyncio.wait([task], timeout=seconds)
    return task.done()


class Creator:
    """Creates application sessions, in tasks that go on even if their AARs time out."""

    def __init__(
        self,
        sessions: TranslatedSessions,
        pcf: PcfClient,
        defer: Callable[[Change], None],
        timeout: float,
    ) -> None:
        self._timeout = timeout
        self._sessions = sessions
        self._pcf = pcf
        self._defer = defer
        self._running: set[asyncio.Task[Any]] = set()
        self._exiting = False

    def detach(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return spawn(work, self._running)

    async def ask(self, target: Target, contexts: Sequence[Json]) -> Accepted:
        """Has the PCF create a session. One that comes after we have given up is deleted."""
        creating = self.detach(self._pcf.create(target.collections, contexts, LISTEN_SECONDS))
        if not await ends_within(creating, PATIENCE_SECONDS):
            creating.add_done_callback(self._discard_late)
            raise _given_up()
        return creating.result()

    async def first(
        self, aar: Aar, session: Translation, target: Target, contexts: Sequence[Json]
    ) -> Accepted:
        """Has the PCF create a session's first application session. Without one, the session ends.

        The AAR may time out meanwhile. The session then waits on for `PATIENCE_SECONDS`.
        """
        try:
            accepted = await self._create_for(aar, session, target, contexts)
        except DiameterError as error:
            await self._withdraw(aar, session, maybe_created=isinstance(error, UnansweredError))
            raise
        if aar.admission.has_left:
            self.discard(accepted.uri, accepted.proof)
            raise _given_up()
        return accepted

    async def open_late(self, aar: Aar, session: Translation, proof: Proof) -> None:
        """Stores a session whose AAR has timed out, for long enough that a copy may take it on."""
        await self.record(aar.name, session, proof, UNANSWERED_SECONDS)
        route = replace(aar.route, translation=session)
        if self._exiting:
            # No notifier may be left to do it.
            delete = functools.partial(self._pcf.delete, subscription={}, seconds=_DELETE_SECONDS)
            await self._sessions.end_at_once(aar.name, route, delete, _DELETE_SECONDS)
        else:
            end = functools.partial(self._sessions.end_unless_taken_on, aar.name, route)
            asyncio.get_running_loop().call_later(UNANSWERED_SECONDS + 1, self._defer, end)

    async def record(self, name: bytes, session: Translation, proof: Proof, life: float) -> None:
        """Stores a new application session, of which only this process knows so far."""
        try:
            await patiently(
                functools.partial(self._sessions.record, session.uri, proof, life), PATIENCE_SECONDS
            )
        except StoreError:
            self.discard(session.uri, proof)
            raise
        await patiently(functools.partial(self._sessions.created, name, session), PATIENCE_SECONDS)

    def discard(self, uri: str, proof: Proof) -> None:
        """Deletes an application session that no Rx session needs, or has the notifier do so."""

        async def delete() -> None:
            try:
                await self._pcf.delete(AppSession(uri, proof), {}, _DELETE_SECONDS)
            except (DiameterError, StoreError):
                self._defer(functools.partial(self._sessions.record, uri, proof, 0))

        self.detach(delete())

    async def finish(self, seconds: float) -> None:
        """Waits at exit for the sessions being created, which otherwise could never be deleted."""
        self._exiting, deadline = True, monotonic() + seconds
        while self._running and (left := deadline - monotonic()) > 0:
            await asyncio.wait(self._running, timeout=left)
        for task in self._running:
            task.cancel()

    async def _create_for(
        self, aar: Aar, session: Translation, target: Target, contexts: Sequence[Json]
    ) -> Accepted:
        def time_out() -> None:
            timers.append(loop.call_later(PATIENCE_SECONDS, give_up))
            self._sessions.note_unanswered(aar.name, aar.ue)
            aar.time_out(self._timeout)

        def give_up() -> None:
            aar.admission.leave()
            self.detach(self._withdraw(aar, session, maybe_created=True))

        aar.request.event.onward = "create"
        loop = aar.answer.get_loop()
        timers = [loop.call_later(self._timeout, time_out)]
        try:
            return await self._pcf.create(target.collections, contexts, LISTEN_SECONDS)
        finally:
            timers[-1].cancel()

    async def _withdraw(self, aar: Aar, session: Translation, *, maybe_created: bool) -> None:
        with contextlib.suppress(StoreError):
            await self._sessions.withdraw(aar.name, session, maybe_created=maybe_created)

    def _discard_late(self, creating: asyncio.Task[Accepted]) -> None:
        if not creating.cancelled() and not creating.exception():
            self.discard(creating.result().uri, creating.result().proof)


def _given_up() -> UnansweredError:
    return UnansweredError(f"the PCF did not answer within {PATIENCE_SECONDS:g} s")
