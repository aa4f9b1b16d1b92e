"""All of a store's data as plain values. Keys are the same on every topology."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable, Sequence
from itertools import chain

import msgspec

from nf.store.client import Store
from nf.store.patterns.hashes import pages
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.patterns.scanning import scan
from nf.store.script import Script, lua
from nf.store.servers.pipeline import Argument, Reply
from nf.store.version import FORMAT_KEY

_READ = Script(lua(__file__, "read_keys"))
_WRITE = Script(lua(__file__, "write_keys"))
_TAG = re.compile(rb"nf:\{[^}]+\}")
_ADDERS = {"string": "SET", "hash": "HSET", "set": "SADD", "zset": "ZADD", "list": "RPUSH"}
_LARGE = 1000


class Entry(msgspec.Struct, array_like=True):
    """A key, or a part of a large one."""

    key: bytes
    kind: str
    ttl: int
    elements: list[bytes]


Group = list[Entry]
"""Entries of one slot that are read in one step, and written in one."""


async def read_all(store: Store, also: Iterable[bytes]) -> AsyncIterator[list[Group]]:
    """In batches. `also` names keys that come and go, which a scan could miss.

    The keys of one hash tag depend on each other, and are read at one instant.
    """
    tagged: dict[bytes, set[bytes]] = {}

    def alone(key: bytes) -> bool:
        if tag := _TAG.match(key):
            tagged.setdefault(tag[0], set()).add(key)
        return not tag

    async for keys in _data_keys(store):
        reads = [store.run(_READ, [key], [_LARGE], write=False) for key in keys if alone(key)]
        entries = [entry for reply in reads for entry in _entries(await reply)]
        yield [[entry] for entry in entries if entry.elements]
        for large in (entry for entry in entries if not entry.elements):
            async for page in pages(store, large.key):
                yield [[Entry(large.key, large.kind, large.ttl, [*chain(*page.items())])]]
    for key in also:
        alone(key)
    for group in tagged.values():
        if entries := _entries(await store.run(_READ, sorted(group), write=False)):
            yield [entries]


async def write(store: Store, groups: Sequence[Group]) -> None:
    await asyncio.gather(*(_write_group(store, group) for group in groups))


async def erase(store: Store) -> None:
    async for keys in _data_keys(store):
        await asyncio.gather(*(store.write("UNLINK", key) for key in keys))


async def _data_keys(store: Store) -> AsyncIterator[list[bytes]]:
    async for keys in scan(store, b"nf:*"):
        yield [key for key in keys if key != FORMAT_KEY and not key.startswith(LIVE_PREFIX)]


def _entries(reply: Iterable[tuple[bytes, bytes, int, list[bytes]]]) -> list[Entry]:
    return [Entry(key, kind.decode(), ttl, elements) for key, kind, ttl, elements in reply]


def _write_group(store: Store, group: Group) -> Reply:
    arguments: list[Argument] = []
    for entry in group:
        # A sorted set is read as member and score, and written as score and member.
        elements = entry.elements[::-1] if entry.kind == "zset" else entry.elements
        arguments += (_ADDERS[entry.kind], entry.ttl, len(elements), *elements)
    return store.run(_WRITE, [entry.key for entry in group], arguments)
