"""Whether the data in a store may be used: its format is ours, and it is not being restored."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from nf.base.tasks import overlook_failure
from nf.store.errors import RestoringError, StoreError

FORMAT_KEY = b"nf:format"
FORMAT_VERSION = 1

RESTORING_KEY = b"nf:live:restoring"
POLL_SECONDS = 0.5

RESTORING = "the store is being restored; if nf restore broke off, run it again with --replace"


def _format_problem(stored: bytes | None) -> str:
    if stored is None or (stored.isdigit() and int(stored) <= FORMAT_VERSION):
        return ""
    return (
        f"the store has format version {stored.decode(errors='replace')}, and this release"
        f" reads up to {FORMAT_VERSION}: upgrade nf, or name another store"
    )


class Usability:
    """Polls the store's format version and restore flag, and calls `on_change` each time."""

    def __init__(
        self, get: Callable[[bytes], Coroutine[Any, Any, Any]], on_change: Callable[[], None]
    ) -> None:
        self.restoring = False
        self.unversioned = False
        self.format_problem = ""
        """Why this release cannot read the store; empty if it can."""
        self._get = get
        self._on_change = on_change
        self._reading: asyncio.Task[None] | None = None

    async def check_not_restoring(self) -> None:
        """Raises RestoringError during a restore.

        Before raising, it reads the restore flag again, so that service resumes as soon as it can.
        """
        if self.restoring:
            await self.read()
        if self.restoring:
            raise RestoringError(RESTORING)

    async def read(self) -> None:
        """Reads the format version and the restore flag. Concurrent callers share one reading."""
        if not self._reading or self._reading.done():
            self._reading = asyncio.create_task(self._read())
            self._reading.add_done_callback(overlook_failure)
        await asyncio.shield(self._reading)

    async def follow(self) -> NoReturn:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            with contextlib.suppress(StoreError):
                await self.read()

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()

    async def _read(self) -> None:
        """Reads the two keys independently, because a cluster may have lost the shard of one."""

        async def read_format() -> None:
            stored = await self._get(FORMAT_KEY)
            self.unversioned, self.format_problem = stored is None, _format_problem(stored)
            self._on_change()

        async def read_restoring() -> None:
            self.restoring = await self._get(RESTORING_KEY) is not None
            self._on_change()

        for outcome in await asyncio.gather(
            read_format(), read_restoring(), return_exceptions=True
        ):
            if outcome:
                raise outcome
