"""Detecting that the store has lost its latest writes, and storing corrections for subscribers."""

from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence

import msgspec

from nf.bsf.rules.events import Json, SubscriptionState
from nf.bsf.rules.record import token
from nf.bsf.store.keys import CORRECTIONS, SUBSCRIPTIONS, TAG
from nf.bsf.store.subscriptions import decode_state
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.hashes import entries, pages
from nf.store.patterns.lease import Lease
from nf.store.patterns.rollback import STAMP_LUA, RollbackDetector
from nf.store.servers.pipeline import Reply

_READ = Script(STAMP_LUA, lua(__file__, "read_state"))


class RollbackStore:
    """Reads subscriptions through a `RollbackDetector`, and holds the corrections to make."""

    def __init__(self, store: Store, on_loss: Callable[[int], Awaitable[None]]) -> None:
        self.lease = Lease(store, "bsf-doubts")
        """Is held by the one notifier that carries out the corrections."""
        self._store = store
        self._detector = RollbackDetector(store, TAG, on_loss)

    async def read(self, name: bytes) -> tuple[int, SubscriptionState | None]:
        """The detector's stamp for this reading, and the subscription's state."""
        stamp, (stored,) = await self._detector.read(_READ, [SUBSCRIPTIONS], [name])
        return stamp, decode_state(stored) if stored else None

    async def states(self) -> AsyncIterator[dict[bytes, SubscriptionState]]:
        async for page in pages(self._store, SUBSCRIPTIONS):
            yield {name: decode_state(stored) for name, stored in page.items()}

    def add_correction(self, name: bytes, events: Sequence[Json]) -> Reply:
        """Stores events that a subscriber may have been told of, and the store may have lost."""
        field, value = b"%b %b" % (name, token()), msgspec.json.encode(events)
        return self._store.write_even_if_full("HSET", CORRECTIONS, field, value)

    def any_corrections(self) -> Reply:
        return self._store.read("EXISTS", CORRECTIONS)

    async def corrections(self) -> dict[bytes, dict[bytes, list[Json]]]:
        """The stored events by subscription, and then by the field that `end_corrections` takes."""
        found: dict[bytes, dict[bytes, list[Json]]] = defaultdict(dict)
        async for field, events in entries(self._store, CORRECTIONS):
            found[field.partition(b" ")[0]][field] = msgspec.json.decode(events)
        return found

    def end_corrections(self, fields: Iterable[bytes]) -> Reply:
        return self._store.write("HDEL", CORRECTIONS, *fields)
