"""A task that one process of the cluster has at a time, and another takes over if it dies."""

import contextlib
import secrets

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import StoreError

LIVE_PREFIX = b"nf:live:"
"""Keys that describe running processes rather than data. Backups leave them out."""

_LEASE = Script(lua(__file__, "lease"))


class Lease:
    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._key = LIVE_PREFIX + b"lease:" + name.encode()
        self._holder = secrets.token_hex(8)

    async def hold(self, seconds: float) -> bool:
        """Takes or renews the lease; False while another process has it."""
        return await self._set(max(1, int(seconds * 1000)))

    async def release(self) -> None:
        """Lets another take over at once. If Redis is away, the lease just runs out."""
        with contextlib.suppress(StoreError):
            await self._set(0)

    async def _set(self, milliseconds: int) -> bool:
        return bool(await self._store.run(_LEASE, [self._key], [self._holder, milliseconds]))
