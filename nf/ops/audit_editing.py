"""Changing entries of the audit record in place, which only the erasure of a subscriber does."""

from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

import msgspec

from nf.ops.audit import STREAMS, Entry
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs

_REWRITE = Script(lua(__file__, "rewrite_audit"))
_PAGE = 1000


class StoredEntry(NamedTuple):
    entry: Entry
    subjects: frozenset[bytes]
    """The `subject_digest` of each UE that the entry's criteria led to, if that was noted."""
    at: float
    """When it was written, in Unix time."""


async def stored_entries(store: Store) -> list[StoredEntry]:
    return [each for stream in STREAMS async for _, _, each in _read(store, stream)]


async def edit_entries(store: Store, edit: Callable[[StoredEntry], StoredEntry]) -> int:
    """Replaces each entry with what `edit` makes of it, and says how many that has changed.

    `edit` must leave its own results as they are, since the record is read until nothing changes.
    """
    changed = set()
    for stream in STREAMS:
        while True:
            changes: list[bytes] = []
            async for name, encoded, old in _read(store, stream):
                if (new := edit(old)) != old:
                    subjects = b" ".join(sorted(new.subjects))
                    changes += (name, encoded, msgspec.json.encode(new.entry), subjects)
                    changed.add((stream, name))
            if not changes:
                break
            await store.run(_REWRITE, [stream], changes)
    return len(changed)


async def _read(store: Store, stream: bytes) -> AsyncIterator[tuple[bytes, bytes, StoredEntry]]:
    """Each entry of a stream, after its id and its JSON."""
    after = b"0"
    while rows := await store.read("XRANGE", stream, b"(" + after, "+", "COUNT", _PAGE):
        for after, flat in rows:
            fields = pairs(flat)
            entry = msgspec.json.decode(fields[b"entry"], type=Entry)
            subjects = frozenset(fields.get(b"subjects", b"").split())
            at = int(after.partition(b"-")[0]) / 1000
            yield after, fields[b"entry"], StoredEntry(entry, subjects, at)
