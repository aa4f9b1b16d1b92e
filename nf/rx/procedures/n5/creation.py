"""Creating an application session so that it is never lost, however late its PCF answers."""

import asyncio
import contextlib
import functools
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from time import monotonic
from typing import Any, TypeVar

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.rx.model import Json, Translation
from nf.rx.procedures.n5.pcf_client import Accepted, PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.rules.n5.targets import Target
from nf.rx.store.routes import PROPOSAL_SECONDS
from nf.store.errors import StoreError

T = TypeVar("T")

PATIENCE_SECONDS = PROPOSAL_SECONDS / 2
"""How long we wait for a PCF or the store. Even after the AF's 3002, we must learn what exists."""

_EXIT_SECONDS = 2
_RETRY_SECONDS = 0.25

Updated = Callable[[Accepted], Translation]
"""Gives the session as it is once the PCF has accepted a creation."""


class Creator:
    """Creates application sessions, in tasks that go on even if their AARs time out."""

    def __init__(self, sessions: TranslatedSessions, pcf: PcfClient, limit: int) -> None:
        self._sessions = sessions
        self._pcf = pcf
        self._limit = limit
        self._running: set[asyncio.Task[Any]] = set()
        self._waiting = Counter[str]()
        """How many first AARs wait for each PCF."""

    def check_room(self, target: Target) -> None:
        """Raises unless a session may be opened. Half the room is all that one PCF can take."""
        if len(self._running) >= self._limit or 2 * self._waiting[_key(target)] >= self._limit:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for the PCF")

    def detach(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return spawn(work, self._running)

    async def open(
        self,
        name: bytes,
        session: Translation,
        target: Target,
        contexts: Sequence[Json],
        updated: Updated,
    ) -> Translation:
        """Creates a session's first application session. If the PCF does not, the session ends."""
        self._waiting[key := _key(target)] += 1
        try:
            accepted = await self.ask(target, contexts)
        except DiameterError as error:
            unanswered = isinstance(error, UnansweredError)
            with contextlib.suppress(StoreError):
                await self._sessions.withdraw(name, session, maybe_created=unanswered)
            raise
        finally:
            self._waiting -= Counter([key])
        return await self.record(name, updated(accepted))

    async def ask(self, target: Target, contexts: Sequence[Json]) -> Accepted:
        return await self._pcf.create(target.collections, contexts, PATIENCE_SECONDS)

    async def record(self, name: bytes, session: Translation) -> Translation:
        """Stores a new application session, of which only this process knows so far."""
        try:
            await patiently(functools.partial(self._sessions.record, session))
        except StoreError:
            await self._pcf.abandon(session.uri)
            raise
        await patiently(functools.partial(self._sessions.created, name, session))
        return session

    async def finish(self) -> None:
        """Waits at exit for the sessions being created, which otherwise could never be deleted."""
        if self._running:
            await asyncio.wait(self._running, timeout=_EXIT_SECONDS)


async def patiently(write: Callable[[], Awaitable[None]]) -> None:
    """Repeats a write while the store fails, for up to `PATIENCE_SECONDS`."""
    give_up = monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return await write()
        except StoreError:
            if monotonic() > give_up:
                raise
            await asyncio.sleep(_RETRY_SECONDS)


def _key(target: Target) -> str:
    return next(iter(target.collections), "")
