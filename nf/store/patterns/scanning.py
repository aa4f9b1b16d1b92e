"""Walking the keys of every primary. Never for the request path."""

from collections.abc import AsyncIterator

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.url import Address


async def scan(store: Store, pattern: bytes) -> AsyncIterator[list[bytes]]:
    """Matching keys in batches. A key may come twice; if one may have been missed, this fails."""
    await store.open()
    before = await _settled_slots(store)
    for node in store.topology.primaries:
        cursor = b"0"
        while True:
            cursor, keys = await store.ask(node, "SCAN", cursor, "MATCH", pattern, "COUNT", 500)
            if keys:
                yield keys
            if cursor == b"0":
                break
    if await _settled_slots(store) != before:
        raise StoreError("slots moved while the cluster was being read; try again")


async def _settled_slots(store: Store) -> list[Address | None]:
    if store.topology.kind != "cluster":
        return []
    views = await store.ask_primaries("CLUSTER", "NODES")
    if any(b"->-" in view for view in views.values()):
        raise StoreError("the cluster is being resharded; try again afterwards")
    await store.topology.discover()
    return store.topology.slots.copy()
