"""Taking up the subscriptions that wait in Redis for a peer, once that peer can take them."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import NoReturn

from nf.notifier.outbox import Outbox, PeerQueue, Waiting
from nf.notifier.window import Windows
from nf.store.errors import StoreError

LIST_SECONDS = 1.0
"""The time between two looks for queues, which other notifiers fill too."""

_REFILL_SECONDS = 0.01
# With thousands of queues, each is looked at less often.
_QUEUES_PER_SECOND = 2000


class Resumer:
    """Refills the windows from one outbox's queues, and ends back-offs at peers that are back.

    `claim` starts up to a number of a queue's deliveries, and returns whether more are left.
    `wake` is called when subscriptions have become due.
    """

    def __init__(
        self,
        outbox: Outbox,
        windows: Windows,
        claim: Callable[[PeerQueue, int], Awaitable[bool]],
        wake: Callable[[], None],
    ) -> None:
        self._outbox = outbox
        self._windows = windows
        self._claim = claim
        self._wake = wake
        self._queues: set[PeerQueue] = set()
        self._added = asyncio.Event()

    def add(self, queue: PeerQueue) -> None:
        """Notes that a queue holds something."""
        self._queues.add(queue)
        self._added.set()

    async def keep_refilling(self) -> NoReturn:
        while True:
            if not self._queues:
                self._added.clear()
                await self._added.wait()
            await asyncio.sleep(_REFILL_SECONDS + len(self._queues) / _QUEUES_PER_SECOND / 10)
            # After a failure the next listing finds the queue again.
            with contextlib.suppress(StoreError):
                for queue in list(self._queues):
                    await self._refill(queue)

    async def keep_listing(self) -> NoReturn:
        listed_at = monotonic()
        while True:
            queues, now = [], monotonic()
            with contextlib.suppress(StoreError):
                for queue in (queues := await self._outbox.queues()):
                    if queue.waiting is not Waiting.BACK_OFF:
                        self.add(queue)
                    elif self._windows.succeeded_at(queue.peer) > listed_at:
                        await self._outbox.hasten(queue)
                        self._wake()
                listed_at = now
            await asyncio.sleep(LIST_SECONDS + len(queues) / _QUEUES_PER_SECOND)

    async def _refill(self, queue: PeerQueue) -> None:
        """Tops up a window that is running low, and leaves it room for fresh deliveries."""
        window, retry = self._windows.at(queue.peer), queue.waiting is Waiting.RETRY
        if window.room(retry=retry, share=1 / 16) > 0:
            self._queues.discard(queue)
            if await self._claim(queue, window.room(retry=retry, share=1 / 4)):
                self._queues.add(queue)
