"""Noticing that a slot has lost writes that we have already read, as it can in a failover.

Each read also writes a rising number, its stamp, in the same script. Redis loses only its latest
writes. So if a stamp is still there, everything that was read up to that stamp is there too.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.steps import Argument

STAMP_PREFIX = LIVE_PREFIX + b"witness:"
STAMP_LUA = lua(__file__, "stamp")


class RollbackDetector:
    """Stamps one process's readings of the slot of `tag`, and notices when a stamp is lost."""

    def __init__(self, store: Store, tag: str, on_loss: Callable[[int], Awaitable[None]]) -> None:
        """`on_loss` gets the last surviving stamp. If it raises, the next read retries."""
        self._store = store
        self._key = STAMP_PREFIX + f"{{{tag}}}:{secrets.token_hex(8)}".encode()
        self._on_loss = on_loss
        self._issued = self._confirmed = self._dealt_with = 0
        self._lock = asyncio.Lock()

    async def read(
        self, script: Script, keys: Sequence[bytes], args: Sequence[Argument]
    ) -> tuple[int, list[Any]]:
        """Runs a script that begins with STAMP_LUA. Returns the stamp and the script's reply."""
        while True:
            self._issued = stamp = self._issued + 1
            arguments = [self._confirmed, stamp, *args]
            reply = await self._store.run(script, [self._key, *keys], arguments, write=False)
            if isinstance(reply, list):
                self._confirmed = max(self._confirmed, stamp)
                return stamp, reply
            async with self._lock:
                if stamp > self._dealt_with:
                    await self._on_loss(reply)
                    self._confirmed, self._dealt_with = reply, self._issued
