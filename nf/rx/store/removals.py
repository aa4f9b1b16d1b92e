"""Removing routes once more after the store may have lost its last writes.

No STR waits for the removal of its route, so a failover can undo that. The ended call would then
count as live for the rest of its lifetime. What a restore has brought back stays.
"""

import asyncio
import contextlib
import functools
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn

from nf.base.clock import time
from nf.store.client import Store
from nf.store.errors import StoreError

_MOST = 16384
# A primary that is cut off takes writes until it is replaced, which may need this long.
_AT_RISK_SECONDS = 60
_BATCH = 256
_LOOK_SECONDS = 0.25

_Removal = tuple[bytes, float, int]
"""A route's key, the time of its removal, and its nonce."""


class Removals:
    """Remembers this process's latest removals."""

    def __init__(
        self, store: Store, remove: Callable[[bytes, float, int], Awaitable[object]]
    ) -> None:
        """`remove` repeats a removal, unless the key has a later route by now."""
        self._store = store
        self._remove = remove
        self._latest: deque[_Removal] = deque(maxlen=_MOST)
        self.note = self._latest.append

    async def repeat_after_disruptions(self) -> NoReturn:
        """Repeats one batch at a time, since calls and held writes need a store that returns."""
        known, looked = self._store.disruptions, time()
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            oldest, looked = looked - _AT_RISK_SECONDS, time()
            if known == self._store.disruptions:
                continue
            known = self._store.disruptions
            doubtful = [each for each in self._latest if each[1] > oldest]
            for at in range(0, len(doubtful), _BATCH):
                repeat = functools.partial(self._repeat, doubtful[at : at + _BATCH])
                with contextlib.suppress(StoreError):
                    await self._store.held.add(repeat, owed=False)

    async def _repeat(self, removals: Sequence[_Removal]) -> None:
        async def repeat(removal: _Removal) -> None:
            key, when, _ = removal
            if await self._store.read("EXISTS", key) and when > self._store.restored_at:
                await self._remove(*removal)

        await asyncio.gather(*map(repeat, removals))
