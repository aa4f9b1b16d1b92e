"""What the store keeps for merging exports: its own id, and what each export has applied."""

import contextlib
import secrets
from collections.abc import Mapping
from itertools import chain

from nf.pfd.rules.merge import Applied, Removals
from nf.pfd.store.keys import EXPORTS, KEY
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.hashes import entries

_KEPT_SECONDS = 400 * 86_400
_AT_ONCE = 2000


class ExportStore:
    """Reads and writes what the merge needs beside the applications."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def identity(self, *, create: bool = False) -> str:
        """The id by which an export knows this store again, or "" if it has none.

        The first export creates it. A store that takes no writes is exported without one.
        """
        found = await self._store.read("HGET", KEY["state"], "id")
        if found or not create:
            return str((found or b"").decode())
        with contextlib.suppress(StoreError):
            await self._store.write("HSETNX", KEY["state"], "id", secrets.token_hex(4))
        return await self.identity()

    async def removals(self) -> Removals:
        found = await self._store.read("HMGET", KEY["state"], "horizon", "lost_after", "lost_up_to")
        return Removals(*(int(each or 0) for each in found))

    async def applied(self, export: str) -> dict[str, Applied]:
        """The applications that earlier edits of this export have changed."""
        return {
            name.decode(): Applied(*value.decode().split("/"))
            async for name, value in entries(self._store, EXPORTS + export.encode())
        }

    async def remember(self, export: str, applied: Mapping[str, Applied]) -> None:
        """Adds to what `applied` gives, and keeps all of that for another 400 days."""
        key, pairs = EXPORTS + export.encode(), [(n, "/".join(a)) for n, a in applied.items()]
        for start in range(0, len(pairs), _AT_ONCE):
            await self._store.write("HSET", key, *chain(*pairs[start : start + _AT_ONCE]))
        await self._store.write("EXPIRE", key, _KEPT_SECONDS)
