"""Noticing that the store, or one shard of it, has lost everything.

Indicator keys (`nf:live:mark:N`) lie evenly over the slots, and each holds when it was made. A
process that has seen one and then finds it gone, or made anew, has seen the store emptied.
"""

import asyncio
import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.patterns.spread import spread_keys
from nf.store.servers.url import Address
from nf.store.usability import FORMAT_KEY, FORMAT_VERSION

_INDICATORS = 64
_RECOVERED = LIVE_PREFIX + b"recovered"
_EMPTIED = LIVE_PREFIX + b"emptied"
_EMPTIED_SECONDS = 86400


@dataclass(frozen=True, slots=True)
class Survey:
    """What one reading of all the indicator keys shows about the store."""

    up: bool
    """True if some primary answers."""
    down: dict[Address | None, StoreError]
    """Why each other primary does not answer. None stands for slots that have no primary."""
    emptied: bool


class DataLossDetector:
    """Remembers the indicator keys that this process has seen, to notice when one is lost."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._seen: dict[bytes, bytes] = {}
        self._unrecorded = False
        self._dated: set[bytes] = set()
        """The indicator keys that cannot be made yet, and whose loss has moved `recovered_at`."""

    async def survey(self) -> Survey:
        """Reads the indicator keys, and makes those that are missing. A loss is reported once."""
        store, keys = self._store, _indicator_keys()
        replies = await asyncio.gather(
            *(store.read("GET", k) for k in keys), return_exceptions=True
        )
        down, missing, emptied = {}, [], False
        for key, reply in zip(keys, replies, strict=True):
            if isinstance(reply, StoreError):
                down[store.topology.owner(key)] = reply
                continue
            emptied |= self._seen.pop(key, reply) != reply
            if isinstance(reply, bytes):
                self._seen[key] = reply
                self._dated.discard(key)
            else:
                missing.append(key)
        if emptied:
            store.note_disruption()
        self._unrecorded |= emptied
        with contextlib.suppress(StoreError):
            await self._renew(missing)
        return Survey(not all(isinstance(r, StoreError) for r in replies), down, emptied)

    async def _renew(self, missing: Sequence[bytes]) -> None:
        store, now = self._store, repr(time.time())
        if self._unrecorded:
            await store.write_even_if_full("SET", _EMPTIED, now, "EX", _EMPTIED_SECONDS)
            self._unrecorded = False
        if not self._dated.issuperset(missing):
            await store.write_even_if_full("SET", _RECOVERED, now)
            self._dated.update(missing)
        if missing:
            await store.write_even_if_full("SET", FORMAT_KEY, FORMAT_VERSION, "NX")
            made = [store.write_even_if_full("SET", key, now, "NX", "GET") for key in missing]
            for key, earlier in zip(missing, await asyncio.gather(*made), strict=True):
                self._seen[key] = earlier or now.encode()
            self._dated.clear()


async def recovered_at(store: Store) -> float:
    """The Unix time at which the store was last found new or emptied, or was restored; else 0."""
    return float(await store.read("GET", _RECOVERED) or 0)


async def emptied_at(store: Store) -> float:
    """The Unix time at which the store was found emptied.

    It is 0 if that has not happened in the last day, or if the store was restored since.
    """
    return float(await store.read("GET", _EMPTIED) or 0)


async def note_restored(store: Store) -> None:
    await store.write_even_if_full("SET", _RECOVERED, repr(time.time()))
    await store.write("DEL", _EMPTIED)


@functools.cache
def _indicator_keys() -> list[bytes]:
    return spread_keys(LIVE_PREFIX + b"mark:", _INDICATORS)
