"""Where a process puts its events: the live trace gets each at once, and the history in batches."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from nf.base import clock
from nf.events import metrics
from nf.events.backlog import Backlog
from nf.events.model import Event
from nf.events.parts import BINDINGS, CALLS, FAILED_CALLS, FAILURES, PARTS, Part
from nf.events.settings import HistorySettings
from nf.events.store import EventStore, Gap
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

WRITE_SECONDS = 0.5
"""How long an event waits for others to be written with it."""
FAILURES_PER_WRITE = 500
"""The failures, other than of calls, that a process keeps in that time. It counts the others."""

# To send and store a chunk costs as much as to record some 100 events. A search decodes a chunk
# without a pause, though, and a part drops it whole.
_BATCH = 512
_TRIM_SECONDS = 5
_EXIT_SECONDS = 1


class Recorder:
    """Takes events without making anybody wait. With no settings, it keeps none."""

    def __init__(
        self,
        store: Store,
        settings: HistorySettings | None = None,
        to_log: Callable[[str, list[Event]], None] | None = None,
    ) -> None:
        """`to_log` gets this process's name and each batch of its events."""
        self._settings = settings = settings or HistorySettings(enabled=False)
        self.process = f"{socket.gethostname()}/{os.getpid()}"
        self.stored = EventStore(store, settings)
        self.listener: Callable[[Event], None] | None = None
        """The live trace, while there is one. Only it wants the requests that simply succeed."""
        self._keeps = settings.enabled or to_log is not None
        self.wants_events = self._keeps
        """Whether the history, the log or a trace takes events. If not, nobody need make one."""
        self._to_log = to_log
        self._backlogs = {
            part: Backlog(part, self.stored, self.process, settings.max_age) for part in PARTS
        }
        self._fresh: dict[Part, list[Event]] = {part: [] for part in PARTS}
        self._failures = 0
        self._writing: asyncio.Task[None] | None = None
        self._steady_offset = 0.0

    def listen(self, listener: Callable[[Event], None] | None) -> None:
        """Sets or removes the listener. It must return at once, and raise nothing."""
        self.listener, self.wants_events = listener, self._keeps or listener is not None

    def write(self, event: Event, now: float = 0) -> None:
        """Dates an event, and takes it. `now` spares a look at the monotonic clock.

        The history keeps what has failed, and what is about a call or a change of a binding.
        """
        if self._writing is None:
            if not self.wants_events:
                return
            self._steady_offset = clock.time() - monotonic()
            self._writing = asyncio.create_task(self._keep_writing())
        event.time = (now or monotonic()) + self._steady_offset
        if self.listener:
            self.listener(event)
        if event.session or event.session_name:
            part = FAILED_CALLS if event.failed else CALLS
        elif event.failed:
            part = FAILURES
            self._failures += 1
            if self._failures > FAILURES_PER_WRITE:
                return
        elif event.binding_id:
            part = BINDINGS
        else:
            return
        fresh = self._fresh[part]
        fresh.append(event)
        if len(fresh) >= _BATCH:
            self._pack(part)

    def skips_failure(self) -> bool:
        """Counts a failure that is no call's, if it would not be kept. It then needs no event."""
        skips = self._failures >= FAILURES_PER_WRITE and not self.listener
        self._failures += skips
        return skips

    async def keep_trimming(self) -> NoReturn:
        """The job that holds the history to its limits while nothing is written to it."""
        while True:
            await asyncio.sleep(_TRIM_SECONDS)
            for part in PARTS:
                with contextlib.suppress(StoreError):
                    await self.stored.trim(part)

    async def refresh_gauges(self) -> None:
        for part, size in (await self.stored.sizes()).items():
            metrics.BYTES.labels(part.name).set(size)

    async def aclose(self) -> None:
        """Writes what is left, if the store takes it within a moment."""
        if not self._writing:
            return
        self._writing.cancel()
        await asyncio.wait([self._writing])
        self._pack_all()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_EXIT_SECONDS):
                while not self._is_written() and await self._write_all():
                    pass
        if lost := sum(backlog.unwritten for backlog in self._backlogs.values()):
            log.warning("the history lacks events, as the store is away", extra={"events": lost})

    async def _keep_writing(self) -> None:
        """Runs for as long as there is something to write."""
        try:
            while True:
                await asyncio.sleep(WRITE_SECONDS)
                self._pack_all()
                await self._write_while_packing()
                if self._is_written() and not any(self._fresh.values()):
                    break
        except Exception:
            log.exception("the history could not be written")
        self._writing = None

    async def _write_while_packing(self) -> None:
        """A silent store takes seconds to fail, which must not count as one period of failures."""
        writing = asyncio.create_task(self._write_all())
        try:
            while not (await asyncio.wait([writing], timeout=WRITE_SECONDS))[0]:
                self._pack_all()
            writing.result()
        finally:
            writing.cancel()

    def _is_written(self) -> bool:
        return all(backlog.is_empty for backlog in self._backlogs.values())

    async def _write_all(self) -> bool:
        """Says whether the store has taken everything. On a cluster, some parts may be away."""
        has_taken = True
        for backlog in self._backlogs.values():
            try:
                await backlog.write()
            except StoreError:
                has_taken = False
        return has_taken

    def _pack_all(self) -> None:
        for part in PARTS:
            self._pack(part)
        now, skipped = clock.time(), self._failures - FAILURES_PER_WRITE
        if skipped > 0 and self._settings.enabled:
            gap = Gap(self.process, "flood", now - WRITE_SECONDS, now, skipped)
            self._backlogs[FAILURES].note_gap(gap)
        self._failures, self._steady_offset = 0, now - monotonic()

    def _pack(self, part: Part) -> None:
        if events := self._fresh[part]:
            self._fresh[part] = []
            if self._to_log:
                self._to_log(self.process, events)
            if self._settings.enabled:
                self._backlogs[part].add(events)
