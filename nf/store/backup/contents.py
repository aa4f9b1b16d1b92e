"""Reading, writing and erasing all of a store's data.

Keys have the same names on every topology, so a backup of one can be restored to another. Keys
under `nf:live:` describe running replicas, so a backup leaves them out and a restore keeps them.
"""

import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Iterable, Sequence

from nf.store.backup.file import LARGE, Entry, Group
from nf.store.backup.snapshot import elements_of, entries_in, pieces, read_small, read_together
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.patterns.scanning import scan
from nf.store.servers.pipeline import Reply
from nf.store.steps import Argument
from nf.store.usability import FORMAT_KEY

_WRITE = Script(lua(__file__, "write_keys"))
_TAG = re.compile(rb"nf:\{[^}]+\}")
_ADDERS = {"string": "SET", "hash": "HSET", "set": "SADD", "zset": "ZADD", "list": "RPUSH"}
# What a restore that broke off had half written goes away by itself.
_DRAFT_MILLISECONDS = 3_600_000


async def read_all(store: Store, also: Iterable[bytes]) -> AsyncIterator[list[Group]]:
    """Reads all data in batches.

    The keys of one hash tag depend on each other, and are read as they are at one instant. `also`
    names such keys that are often deleted and made again, because a scan could miss them.
    """
    tagged: dict[bytes, set[bytes]] = {}

    def alone(key: bytes) -> bool:
        if tag := _TAG.match(key):
            tagged.setdefault(tag[0], set()).add(key)
        return not tag

    async for keys in _data_keys(store):
        reads = [read_small(store, [key]) for key in keys if alone(key)]
        entries = [entry for reply in reads for entry in entries_in(await reply)]
        yield [[entry] for entry in entries if entry.elements]
        for large in (entry for entry in entries if not entry.elements):
            async for piece in pieces(store, large):
                yield [[Entry(large.key, large.kind, large.ttl, elements_of(piece))]]
    for key in also:
        alone(key)
    for group in tagged.values():
        if entries := await read_together(store, sorted(group)):
            yield [entries]


async def write(store: Store, groups: Sequence[Group]) -> None:
    """Writes each group atomically.

    A large key with a hash tag is first built up under a temporary name, and then renamed.
    """
    drafts = {
        entry.key: await _draft(store, entry)
        for group in groups
        for entry in group
        if len(entry.elements) > 2 * LARGE and _TAG.match(entry.key)
    }
    await asyncio.gather(*(_write_group(store, group, drafts) for group in groups))


async def erase(store: Store) -> None:
    async for keys in _data_keys(store):
        await asyncio.gather(*(store.write("UNLINK", key) for key in keys))


async def _data_keys(store: Store) -> AsyncIterator[list[bytes]]:
    async for keys in scan(store, b"nf:*"):
        yield [key for key in keys if key != FORMAT_KEY and not key.startswith(LIVE_PREFIX)]


async def _draft(store: Store, entry: Entry) -> bytes:
    """Writes an entry's elements to `nf:live:restore:RANDOM:KEY`, and returns that key.

    The entry's hash tag puts the key in the same slot.
    """
    key = b"%srestore:%s:%s" % (LIVE_PREFIX, secrets.token_hex(4).encode(), entry.key)
    for start in range(0, len(entry.elements), LARGE):
        piece = Entry(key, entry.kind, _DRAFT_MILLISECONDS, entry.elements[start : start + LARGE])
        await _write_group(store, [piece], {})
    return key


def _write_group(store: Store, group: Group, drafts: dict[bytes, bytes]) -> Reply:
    keys = [entry.key for entry in group]
    arguments: list[Argument] = []
    for entry in group:
        ttl = entry.ttl + 1 if entry.ttl >= 0 else ""
        if draft := drafts.get(entry.key):
            keys.append(draft)
            arguments += ("RENAME", ttl, 1, draft)
        else:
            # A sorted set is read as member and score, and written as score and member.
            elements = entry.elements[::-1] if entry.kind == "zset" else entry.elements
            arguments += (_ADDERS[entry.kind], ttl, len(elements), *elements)
    return store.run(_WRITE, keys, arguments)
