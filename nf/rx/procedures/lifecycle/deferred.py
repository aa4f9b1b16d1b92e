"""Changes to the life cycle that no request waits for, and that must outlast a store's outage."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NoReturn

from nf.store.errors import StoreError

log = logging.getLogger(__name__)

Change = Callable[[], Awaitable[object]]
"""It must be safe to repeat."""

_MOST = 100_000
_AT_ONCE = 128
_RETRY_SECONDS = 0.25


class Deferred:
    """Makes each change soon, and repeats it for as long as the store fails."""

    def __init__(self) -> None:
        self._changes: deque[Change] = deque()
        self._wake, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._lost = 0

    def add(self, change: Change) -> None:
        if len(self._changes) >= _MOST:
            self._lost += 1
            return
        self._changes.append(change)
        self._idle.clear()
        self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            await self._wake.wait()
            self._wake.clear()
            while count := min(_AT_ONCE, len(self._changes)):
                batch = [self._changes.popleft() for _ in range(count)]
                if not any(await asyncio.gather(*map(self._make, batch))):
                    await asyncio.sleep(_RETRY_SECONDS)
            self._idle.set()
            self._report_losses()

    async def finish(self, seconds: float) -> None:
        """Waits at exit for the changes that are left."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._idle.wait(), seconds)
        self._lost += len(self._changes)
        self._report_losses()

    async def _make(self, change: Change) -> bool:
        try:
            await change()
        except StoreError:
            self._changes.append(change)
            return False
        except Exception:
            log.exception("the end of an Rx session could not be recorded")
        return True

    def _report_losses(self) -> None:
        if lost := self._lost:
            self._lost = 0
            log.error("the store took no record of ended Rx sessions", extra={"sessions": lost})
