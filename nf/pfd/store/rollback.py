"""What the PFD function needs of the store when that has gone back in time."""

import secrets
from collections.abc import Awaitable, Callable, Sequence

import msgspec

from nf.pfd.store.keys import KEY, KEYS, LOST, TAG, script
from nf.pfd.store.subscriptions import Progress
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.patterns.hashes import pages
from nf.store.patterns.rollback import WITNESS_LUA, RollbackDetector

_FOLLOW = Script(WITNESS_LUA, lua(__file__, "follow"))
_RESEND = script("resend")
PAGE = 2000


class RollbackStore:
    def __init__(self, store: Store) -> None:
        self._store = store

    def detector(self, on_loss: Callable[[int], Awaitable[None]]) -> RollbackDetector:
        return RollbackDetector(self._store, TAG, on_loss)

    async def changes(self, detector: RollbackDetector, after: int) -> tuple[int, dict[str, int]]:
        """The witness's stamp, and the next page of applications with their revisions."""
        stamp, flat = await detector.read(_FOLLOW, [KEY["revisions"]], [after, PAGE])
        return stamp, {name.decode(): int(float(score)) for name, score in pairs(flat).items()}

    async def request_resend(self, names: Sequence[str]) -> None:
        """Records that a rewind is due, and that subscribers may hold these applications."""
        for start in range(0, len(names) + 1, PAGE):
            await self._store.write_even_if_full("SADD", LOST, "", *names[start : start + PAGE])

    async def request_resend_of_all(self) -> None:
        async for page in pages(self._store, KEY["revisions"], PAGE, "ZSCAN"):
            await self.request_resend([name.decode() for name in page])

    async def resend(self) -> bool:
        """Does the rewind that is due. False if none was, or nobody subscribes."""
        done = False
        while await self._store.read("EXISTS", LOST):
            progress = msgspec.json.encode(Progress(resend_id=secrets.token_hex(8)))
            done |= bool(await self._store.run(_RESEND, (*KEYS, LOST), [progress]))
        return done
