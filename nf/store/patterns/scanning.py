"""Walking the keys of every primary. Never for the request path."""

from collections.abc import AsyncIterator

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.url import Address

Position = tuple[int, int]
"""How far a walk has come: a part, such as a server, and a cursor within that."""

START: Position = (0, 0)
BATCH = 500
"""About how many keys one step of a scan looks at."""


async def scan(store: Store, pattern: bytes) -> AsyncIterator[list[bytes]]:
    """Yields the matching keys in batches. A key may come twice.

    Raises StoreError if a cluster's slots move during the scan, because a key could be missed.
    """
    async for _, keys in scan_from(store, pattern, START):
        if keys:
            yield keys


async def scan_from(
    store: Store, pattern: bytes, start: Position, size: int = BATCH
) -> AsyncIterator[tuple[Position, list[bytes]]]:
    """Like `scan`, but each batch comes with the position to resume from, and may be empty."""
    await store.open()
    before = await _settled_slots(store)
    nodes, (at, cursor) = sorted(store.topology.primaries), start
    while at < len(nodes):
        reply = await store.ask(nodes[at], "SCAN", cursor, "MATCH", pattern, "COUNT", size)
        at, cursor = at + (reply[0] == b"0"), int(reply[0])
        yield (at, cursor), reply[1]
    if await _settled_slots(store) != before:
        raise StoreError("slots moved while the cluster was being read; try again")


async def _settled_slots(store: Store) -> list[Address | None]:
    """The owner of each slot, freshly read. Raises StoreError while a slot is moving."""
    if store.topology.kind != "cluster":
        return []
    views = await store.ask_primaries("CLUSTER", "NODES")
    if any(b"->-" in view for view in views.values()):
        raise StoreError("the cluster is being resharded; try again afterwards")
    await store.topology.discover()
    return store.topology.slots.copy()
