"""Reading keys of one slot as they are at one instant, without holding Redis up for long."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from itertools import chain
from typing import Any

from nf.store.backup.file import LARGE, Entry, Group
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import ReplyError
from nf.store.patterns.hashes import pages
from nf.store.servers.pipeline import Reply
from nf.store.servers.url import Address

_READ = Script(lua(__file__, "read_keys"))
_SCANS = {"hash": "HSCAN", "zset": "ZSCAN"}
_ATTEMPTS = 3


def read_small(store: Store, keys: Sequence[bytes]) -> Reply:
    """Reads keys at one instant. `entries_in` decodes the reply.

    A large hash or sorted set comes without its members, which `pieces` can then read.
    """
    return store.run(_READ, keys, [LARGE], write=False)


def entries_in(reply: Sequence[Any]) -> Group:
    return [Entry(key, kind.decode(), ttl, elements) for key, kind, ttl, elements in reply]


def pieces(store: Store, large: Entry) -> AsyncIterator[dict[bytes, bytes]]:
    """Reads a large hash or sorted set, some members at a time. A member may come twice."""
    return pages(store, large.key, 500, _SCANS[large.kind])


def elements_of(members: dict[bytes, bytes]) -> list[bytes]:
    """Lists each member and then its value, as `Entry.elements` does."""
    return [*chain.from_iterable(members.items())]


async def read_together(store: Store, keys: Sequence[bytes]) -> Group:
    """Reads keys of one slot as they are at one instant.

    Large keys are read in pieces under WATCH. If they keep changing, or Redis refuses that, all
    keys are read in one command.
    """
    # An ACL may forbid transactions, and a slot may move.
    with contextlib.suppress(ReplyError):
        for _ in range(_ATTEMPTS):
            entries = entries_in(await read_small(store, keys))
            if not (large := [entry for entry in entries if not entry.elements]):
                return entries
            node = store.topology.owner(keys[0])
            if node and (whole := await _read_watching(store, node, keys, large)):
                return whole
    return entries_in(await store.run(_READ, keys, write=False))


async def _read_watching(
    store: Store, node: Address, keys: Sequence[bytes], large: Group
) -> Group | None:
    """Reads the large keys under WATCH, then the rest. None if a large key changed meanwhile."""
    # A watch ends with its connection, which is therefore known by its id.
    connection = await store.ask(node, "CLIENT", "ID")
    await store.ask(node, "WATCH", *(entry.key for entry in large))
    read = {}
    for entry in large:
        members: dict[bytes, bytes] = {}
        async for piece in pieces(store, entry):
            members |= piece
        read[entry.key] = elements_of(members)
    *_, result = await asyncio.gather(
        store.ask(node, "MULTI"),
        store.ask(node, "CLIENT", "ID"),
        store.ask(node, "EVAL", _READ.source, len(keys), *keys, LARGE),
        store.ask(node, "EXEC"),
    )
    if not result or result[0] != connection or isinstance(result[1], ReplyError):
        return None
    entries = entries_in(result[1])
    for entry in entries:
        entry.elements = entry.elements or read.get(entry.key, [])
    return entries if all(entry.elements for entry in entries) else None
