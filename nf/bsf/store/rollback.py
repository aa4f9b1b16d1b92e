"""What the BSF needs of the store when that has gone back in time."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass

import msgspec

from nf.bsf.rules.events import Json, SubscriptionState
from nf.bsf.rules.record import token
from nf.bsf.store.keys import DOUBTS, SUBSCRIPTIONS, TAG
from nf.bsf.store.subscriptions import decode_state
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.hashes import entries, pages
from nf.store.patterns.lease import Lease
from nf.store.patterns.rollback import WITNESS_LUA, RollbackDetector
from nf.store.servers.pipeline import Reply

_READ = Script(WITNESS_LUA, lua(__file__, "read_state"))


@dataclass(frozen=True, slots=True)
class Doubt:
    subscription: bytes
    events: list[Json]
    field: bytes


class RollbackStore:
    def __init__(self, store: Store) -> None:
        self._store = store

    def witness(self, on_loss: Callable[[int], Awaitable[None]]) -> RollbackDetector:
        return RollbackDetector(self._store, TAG, on_loss)

    async def read(
        self, witness: RollbackDetector, name: bytes
    ) -> tuple[int, SubscriptionState | None]:
        """The witness's stamp, and the subscription's state."""
        stamp, (stored,) = await witness.read(_READ, [SUBSCRIPTIONS], [name])
        return stamp, decode_state(stored) if stored else None

    async def states(self) -> AsyncIterator[dict[bytes, SubscriptionState]]:
        async for page in pages(self._store, SUBSCRIPTIONS):
            yield {name: decode_state(stored) for name, stored in page.items()}

    def doubt(self, name: bytes, events: Sequence[Json]) -> Reply:
        field = b"%b %b" % (name, token())
        return self._store.write_even_if_full("HSET", DOUBTS, field, msgspec.json.encode(events))

    async def doubts(self) -> AsyncIterator[Doubt]:
        async for field, events in entries(self._store, DOUBTS):
            yield Doubt(field.partition(b" ")[0], msgspec.json.decode(events), field)

    def any_doubts(self) -> Reply:
        return self._store.read("EXISTS", DOUBTS)

    def settle(self, doubts: Iterable[Doubt]) -> Reply:
        return self._store.write("HDEL", DOUBTS, *(doubt.field for doubt in doubts))

    def lease(self) -> Lease:
        return Lease(self._store, "bsf-doubts")
