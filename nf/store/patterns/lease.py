"""Leases, by which one process at a time does a job, and another takes over if it dies."""

import asyncio
import contextlib
import secrets
from time import monotonic

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import OutageError, StoreError

LIVE_PREFIX = b"nf:live:"
"""Begins the keys that describe running processes rather than data. Backups leave them out."""

_LEASE = Script(lua(__file__, "lease"))
_POLL_SECONDS = 0.02


class Lease:
    """One process's claim to the lease of this name. It runs out unless it is renewed."""

    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._key = LIVE_PREFIX + b"lease:" + name.encode()
        self._holder = secrets.token_hex(8)

    async def hold(self, seconds: float) -> bool:
        """Takes or renews the lease; False while another process has it."""
        return await self._set(max(1, int(seconds * 1000)))

    async def take(self, seconds: float, patience: float) -> bool:
        """Takes the lease, waiting up to `patience` seconds for another process to give it up."""
        deadline = monotonic() + patience
        while not await self.hold(seconds):
            if monotonic() > deadline:
                return False
            await asyncio.sleep(_POLL_SECONDS)
        return True

    async def is_taken(self) -> bool:
        return bool(await self._store.read("EXISTS", self._key))

    async def wait_until_free(self, patience: float) -> None:
        """Waits up to `patience` seconds for nobody to have the lease. This writes nothing."""
        deadline = monotonic() + patience
        while monotonic() < deadline and await self.is_taken():
            await asyncio.sleep(_POLL_SECONDS)

    async def release(self) -> None:
        """Gives up the lease at once. If Redis cannot be reached, the lease runs out by itself."""
        with contextlib.suppress(StoreError):
            await self._set(0)

    def release_soon(self) -> None:
        """Gives up the lease with the next batch of writes. Nobody waits for this."""
        self._store.post([_LEASE.command([self._key], [self._holder, 0])])

    async def _set(self, milliseconds: int) -> bool:
        return bool(await self._store.run(_LEASE, [self._key], [self._holder, milliseconds]))


class LenientLease(Lease):
    """A lease that everybody gets while its primary is away, for work that cannot wait for that."""

    async def is_taken(self) -> bool:
        with contextlib.suppress(OutageError):
            return await super().is_taken()
        return False

    async def _set(self, milliseconds: int) -> bool:
        with contextlib.suppress(OutageError):
            return await super()._set(milliseconds)
        return True
