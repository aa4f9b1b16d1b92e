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
from nf.rx.procedures.lifecycle.deferred import Deferred
from nf.rx.procedures.n5.aar import Aar
from nf.rx.procedures.n5.pcf_client import Accepted, PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.rules.lifecycle import UNANSWERED_SECONDS
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS
from nf.store.errors import StoreError, patiently

T = TypeVar("T")

PATIENCE_SECONDS = PROPOSAL_SECONDS / 2
"""How long a session waits for a PCF or the store, even after the AF's 3002."""

# Only the PCF's answer has the URI, without which the application session could never be deleted.
_LISTEN_SECONDS = 300
_DELETE_SECONDS = 2

Updated = Callable[[Accepted], Translation]
"""Gives the session as it is once the PCF has accepted a creation."""


async def ends_within(task: asyncio.Task[Any], seconds: float) -> bool:
    """Waits so long at most for a task, which goes on afterwards. `asyncio.wait` is slower."""
    if not task.done():
        loop = asyncio.get_running_loop()
        wake = functools.partial(_wake, waiter := loop.create_future())
        task.add_done_callback(wake)
        timer = loop.call_later(seconds, wake)
        try:
            await waiter
        finally:
            timer.cancel()
    return task.done()


def _wake(waiter: asyncio.Future[None], _: object = None) -> None:
    if not waiter.done():
        waiter.set_result(None)


class Creator:
    """Creates application sessions, in tasks that go on even if their AARs time out."""

    def __init__(self, sessions: TranslatedSessions, pcf: PcfClient, deferred: Deferred) -> None:
        self._sessions = sessions
        self._pcf = pcf
        self._deferred = deferred
        self._running: set[asyncio.Task[Any]] = set()
        self._exiting = False

    def detach(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return spawn(work, self._running)

    def begin(self, target: Target, contexts: Sequence[Json]) -> asyncio.Task[Accepted]:
        """Asks the PCF to create a session. The caller must see to what becomes of that."""
        return self.detach(self._pcf.create(target.collections, contexts, _LISTEN_SECONDS))

    async def ask(self, target: Target, contexts: Sequence[Json]) -> Accepted:
        return await self._outcome(self.begin(target, contexts))

    async def first(
        self, name: bytes, session: Translation, creating: asyncio.Task[Accepted]
    ) -> Accepted:
        """Waits for a session's first application session. Without one, the session ends."""
        try:
            return await self._outcome(creating)
        except DiameterError as error:
            unanswered = isinstance(error, UnansweredError)
            with contextlib.suppress(StoreError):
                await self._sessions.withdraw(name, session, maybe_created=unanswered)
            raise

    async def open_late(
        self, aar: Aar, session: Translation, creating: asyncio.Task[Accepted], updated: Updated
    ) -> None:
        """Stores a session whose AAR has timed out, for long enough that a copy may take it on."""
        session = updated(accepted := await self.first(aar.name, session, creating))
        await self.record(aar.name, session, accepted.proof, UNANSWERED_SECONDS)
        if self._exiting:
            # No notifier may be left to do it.
            delete = functools.partial(self._pcf.delete, subscription={}, seconds=_DELETE_SECONDS)
            route = replace(aar.route, translation=session)
            await self._sessions.end_at_once(aar.name, route, delete, _DELETE_SECONDS)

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
                self._deferred.add(functools.partial(self._sessions.record, uri, proof, 0))

        self.detach(delete())

    async def finish(self, seconds: float) -> None:
        """Waits at exit for the sessions being created, which otherwise could never be deleted."""
        self._exiting, deadline = True, monotonic() + seconds
        while self._running and (left := deadline - monotonic()) > 0:
            await asyncio.wait(self._running, timeout=left)
        for task in self._running:
            task.cancel()

    async def _outcome(self, creating: asyncio.Task[Accepted]) -> Accepted:
        """The session that a PCF creates. One that comes after we have given up is deleted."""
        if not await ends_within(creating, PATIENCE_SECONDS):
            creating.add_done_callback(self._discard_late)
            raise UnansweredError(f"the PCF did not answer within {PATIENCE_SECONDS:g} s")
        return creating.result()

    def _discard_late(self, creating: asyncio.Task[Accepted]) -> None:
        if not creating.cancelled() and not creating.exception():
            self.discard(creating.result().uri, creating.result().proof)
