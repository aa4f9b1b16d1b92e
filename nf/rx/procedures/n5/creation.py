"""Creating an application session so that it is never lost, however late its PCF answers."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from time import monotonic

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.rx.model import Json, Translation
from nf.rx.procedures.n5.pcf_client import Accepted, PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.store.routes import PROPOSAL_SECONDS
from nf.store.errors import StoreError

# Long after the AF has had its 3002, a late 201 still tells us what to delete.
_CREATE_SECONDS = PROPOSAL_SECONDS / 2
_EXIT_SECONDS = 2
_RETRY_SECONDS = 0.25


class Creator:
    """Runs each creation as a task of its own, which goes on even if its AAR times out."""

    def __init__(self, sessions: TranslatedSessions, pcf: PcfClient, limit: int) -> None:
        self._sessions = sessions
        self._pcf = pcf
        self._limit = limit
        self._running: set[asyncio.Task[Translation]] = set()

    def check_room(self) -> None:
        if len(self._running) >= self._limit:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for PCFs")

    def start(
        self,
        name: bytes,
        session: Translation,
        collections: Sequence[str],
        contexts: Sequence[Json],
        updated: Callable[[Accepted], Translation],
    ) -> asyncio.Task[Translation]:
        """Creates and records the application session. If that fails, the session has ended.

        `updated` gives the session as it is once the PCF has accepted one of the `contexts`.
        """

        async def create() -> Translation:
            try:
                accepted = await self._pcf.create(collections, contexts, _CREATE_SECONDS)
            except DiameterError as error:
                unanswered = isinstance(error, UnansweredError)
                with contextlib.suppress(StoreError):
                    await self._sessions.withdraw(name, session, maybe_created=unanswered)
                raise
            await self._record(created := updated(accepted))
            await self._sessions.created(name, created)
            return created

        return spawn(create(), self._running)

    async def finish(self) -> None:
        """Waits at exit for the sessions being created, which otherwise could never be deleted."""
        if self._running:
            await asyncio.wait(self._running, timeout=_EXIT_SECONDS)

    async def _record(self, session: Translation) -> None:
        give_up = monotonic() + _CREATE_SECONDS
        while True:
            try:
                await self._sessions.record(session)
            except StoreError:
                # Only this process knows that the session exists.
                if monotonic() > give_up:
                    await self._pcf.abandon(session.uri)
                    raise
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                return
