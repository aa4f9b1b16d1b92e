"""Reading and conditionally changing Redis hashes."""

from collections.abc import AsyncIterator

from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.servers.pipeline import Reply
from nf.store.steps import Command

_SWAP = Script(lua(__file__, "swap"))


def swap(store: Store, key: bytes, field: bytes, old: bytes, new: bytes) -> Reply:
    """Sets a field to `new` if it still is `old`. The reply is 1 if it was."""
    return store.run(_SWAP, [key], (field, old, new))


def delete_if(store: Store, key: bytes, field: bytes, old: bytes) -> Reply:
    """Deletes a field if it still is `old`. The reply is 1 if it was."""
    return store.run(_SWAP, [key], (field, old))


def deletion_if(key: bytes, field: bytes, old: bytes) -> Command:
    """The command of `delete_if`, to be posted or sent among others in a trip."""
    return _SWAP.spelled_out([key], (field, old))


async def pages(
    store: Store, key: bytes, size: int = 200, command: str = "HSCAN"
) -> AsyncIterator[dict[bytes, bytes]]:
    """Yields a hash, or with ZSCAN a sorted set, in pages. A field may come twice.

    This is too slow for the request path.
    """
    cursor = None
    while cursor != b"0":
        cursor, flat = await store.read(command, key, cursor or 0, "COUNT", size)
        if flat:
            yield pairs(flat)


async def entries(store: Store, key: bytes) -> AsyncIterator[tuple[bytes, bytes]]:
    """Each field of a hash once, with its value. Never for the request path."""
    seen: set[bytes] = set()
    async for page in pages(store, key):
        for field in page.keys() - seen:
            yield field, page[field]
        seen.update(page)
