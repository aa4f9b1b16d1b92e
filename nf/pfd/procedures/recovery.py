"""Correcting what subscribers hold after a rollback, in which the store loses its latest changes.

The store no longer knows what it lost, so each notifier remembers the changes that it has read.
Each read leaves a numbered stamp in the store (see nf/store/patterns/rollback.py). A missing stamp
shows that the changes read with it may be lost. A resend then follows: every subscriber is sent
each of its applications again, in full, and those that the store no longer has are announced as
removed.
"""

import asyncio
import contextlib
import logging
from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable
from typing import NoReturn

from nf.base.retries import ConflictError
from nf.pfd.rules.history import Entry
from nf.pfd.store.rollback import PAGE, RollbackStore

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_SPARE_APPLICATIONS = 256


class Recovery:
    """One notifier's memory of the latest changes, from which it repairs a rollback."""

    def __init__(self, store: RollbackStore, max_applications: int) -> None:
        self._store = store
        self._max_seen = max_applications + _SPARE_APPLICATIONS
        self._detector = store.detector(self._on_loss)
        self._seen: OrderedDict[str, tuple[int, int]] = OrderedDict()
        """The stamp and the revision of each application's last change, oldest first."""
        self._lock = asyncio.Lock()
        self._losses = 0
        self._cursor = 0

    async def watch(self) -> NoReturn:
        """Keeps reading the latest changes, and carries out any resend that is due."""
        while True:
            async with self._lock:
                await self._resend()
                await self._catch_up()
            await asyncio.sleep(_POLL_SECONDS)

    async def wait_for_resend(self) -> None:
        """Waits until no resend is under way in this process."""
        async with self._lock:
            pass

    @contextlib.asynccontextmanager
    async def tracking(self) -> AsyncIterator[list[Entry]]:
        """Makes sure that this notifier remembers each change before it is sent.

        The block adds the entries that it has read to the yielded list. Afterwards this raises
        ConflictError if a rollback was noticed meanwhile, or if an entry is not the version that we
        remember. Otherwise a later rollback could undo a sent change without our noticing.
        """
        entries: list[Entry] = []
        cursor, losses = self._cursor, self._losses
        yield entries
        async with self._lock:
            if self._unseen(entries, cursor):
                await self._catch_up()
            if self._losses != losses or self._unseen(entries, cursor):
                raise ConflictError

    def _unseen(self, entries: Iterable[Entry], cursor: int) -> bool:
        """Whether any entry is newer than `cursor` and is not the version that we remember."""
        return any(
            entry.revision > cursor
            and self._seen.get(entry.application_id, (0, 0))[1] != entry.revision
            for entry in entries
        )

    async def _catch_up(self) -> None:
        """Reads and remembers all changes after our cursor."""
        while True:
            losses = self._losses
            stamp, revisions = await self._store.changes(self._detector, self._cursor)
            if self._losses != losses:
                continue
            for name, revision in revisions.items():
                self._seen[name], self._cursor = (stamp, revision), revision
                self._seen.move_to_end(name)
            while len(self._seen) > self._max_seen:
                self._seen.popitem(last=False)
            if len(revisions) < PAGE:
                return

    async def _on_loss(self, survived: int) -> None:
        """Starts a resend if any change was read after `survived`, the last stamp that is left."""
        self._losses += 1
        if names := [name for name, (stamp, _) in self._seen.items() if stamp > survived]:
            await self._store.request_resend(names)
            self._cursor = 0
        await self._resend()

    async def _resend(self) -> None:
        if await self._store.resend():
            log.warning("the store has gone back in time; PFD subscribers are sent all PFDs again")
