"""The Redis side of recovering from a rollback, which procedures/recovery.py explains.

A resend makes every subscriber hear of every application again, in full. It is requested in the
store, so any notifier can carry it out.
"""

import secrets
from collections.abc import Awaitable, Callable, Sequence

import msgspec

from nf.pfd.store.keys import KEY, KEYS, LOST, TAG, script
from nf.pfd.store.subscriptions import Progress
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.patterns.hashes import pages
from nf.store.patterns.rollback import STAMP_LUA, RollbackDetector

_FOLLOW = Script(STAMP_LUA, lua(__file__, "follow"))
_RESEND = script("resend")
PAGE = 2000


class RollbackStore:
    """Follows the changes to applications, and requests and carries out resends."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def detector(self, on_loss: Callable[[int], Awaitable[None]]) -> RollbackDetector:
        return RollbackDetector(self._store, TAG, on_loss)

    async def changes(self, detector: RollbackDetector, after: int) -> tuple[int, dict[str, int]]:
        """The stamp that this read leaves, and the revisions of the next changed applications."""
        stamp, flat = await detector.read(_FOLLOW, [KEY["revisions"]], [after, PAGE])
        return stamp, {name.decode(): int(float(score)) for name, score in pairs(flat).items()}

    async def request_resend(self, names: Sequence[str]) -> None:
        """Records that a resend is due. It will announce as removed any of `names` that is gone."""
        # The empty name makes the set exist even if there is no application.
        for start in range(0, len(names) + 1, PAGE):
            await self._store.write_even_if_full("SADD", LOST, "", *names[start : start + PAGE])

    async def request_resend_of_all(self) -> None:
        """Requests a resend before a restore, so that subscribers hear of what it removes."""
        async for page in pages(self._store, KEY["revisions"], PAGE, "ZSCAN"):
            await self.request_resend([name.decode() for name in page])

    async def resend(self) -> bool:
        """Carries out the resend that is due. Returns False if none was, or nobody subscribes."""
        done = False
        while await self._store.read("EXISTS", LOST):
            progress = msgspec.json.encode(Progress(resend_id=secrets.token_hex(8)))
            done |= bool(await self._store.run(_RESEND, (*KEYS, LOST), [progress]))
        return done
