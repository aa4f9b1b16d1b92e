"""Removing routes once more after the store may have lost its last writes.

No STR waits for the removal of its route, so a failover can undo that. The ended call would then
count as live for the rest of its lifetime.
"""

import asyncio
import functools
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn

from nf.base.clock import time
from nf.store.client import Store

_MOST = 16384
# A primary that is cut off takes writes until it is replaced, which may need this long.
_AT_RISK_SECONDS = 60
_BATCH = 256
_LOOK_SECONDS = 0.25

_Removal = tuple[bytes, float]


class Removals:
    """Remembers this process's latest removals, each as a key and a time."""

    def __init__(self, store: Store, remove: Callable[[bytes, float], Awaitable[object]]) -> None:
        """`remove` deletes the route at a key, unless that is newer than the given time."""
        self._store = store
        self._remove = remove
        self._latest: deque[_Removal] = deque(maxlen=_MOST)
        self.note = self._latest.append

    async def repeat_after_disruptions(self) -> NoReturn:
        known = self._store.disruptions
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if known == self._store.disruptions:
                continue
            known, oldest = self._store.disruptions, time() - _AT_RISK_SECONDS
            doubtful = [each for each in self._latest if each[1] > oldest]
            for at in range(0, len(doubtful), _BATCH):
                repeat = functools.partial(self._repeat, doubtful[at : at + _BATCH])
                self._store.held.defer(repeat, owed=False)

    async def _repeat(self, removals: Sequence[_Removal]) -> None:
        async def repeat(key: bytes, when: float) -> None:
            if await self._store.read("EXISTS", key):
                await self._remove(key, when)

        await asyncio.gather(*(repeat(*each) for each in removals))
