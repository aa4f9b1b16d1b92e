"""Bindings of one kind in Redis. `rules.record` explains terms, buckets, homes and hints.

A new record is written together with its hints, and they are removed after it. The sweep restores
the hints that a crash has kept from being written, and removes those that lead nowhere. Every
command touches one key.
"""

import asyncio
import copy
import functools
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from itertools import chain, groupby, starmap
from time import monotonic
from typing import Generic, Self, TypeVar

import msgspec

from nf.bsf.rules import terms
from nf.bsf.rules.kinds import Kind, M
from nf.bsf.rules.record import (
    DIGEST_LENGTH,
    ID_LENGTH,
    Binding,
    Record,
    decode_record,
    digest,
    encode_record,
    packed,
    token,
    unpacked,
)
from nf.bsf.rules.terms import Term
from nf.bsf.store.counts import Count
from nf.bsf.store.keys import BUCKETS
from nf.bsf.store.lengths import Lengths, Note
from nf.sbi.problem import busy
from nf.store.client import Store
from nf.store.commands import Script, form, lua, pairs
from nf.store.errors import OutageError
from nf.store.failover.standby import Standby, hit
from nf.store.patterns.hashes import delete_if, deletion_if, pages, swap
from nf.store.patterns.scanning import BATCH, START, Position, scan, scan_from
from nf.store.servers.pipeline import Reply
from nf.store.steps import Command, Steps, Trip, complete

T = TypeVar("T")

_INSERT = Script(lua(__file__, "insert"))
_PROBES = 256
_POSITION_DIGITS = 14

Entry = tuple[bytes, Record]
"""A binding's id and its record."""
Walk = AsyncIterator[tuple[Position, list[Binding[M]]]]
"""Bindings in bounded batches, each with the position at which to go on."""


def check_deadline(deadline: float) -> None:
    """Raises a Problem if a change is past its deadline.

    By then its lease may have expired, or the sweep may have removed the hints that it has written.
    """
    if monotonic() > deadline:
        raise busy("the change took too long, and was not made")


class BindingStore(Generic[M]):
    """Reads and writes the records and hints of one kind of binding."""

    def __init__(self, store: Store, kind: Kind[M]) -> None:
        self.kind = kind
        self.count = Count(store, kind.name, by_subnet=kind.by_subnet)
        self.lengths = Lengths(store)
        self.prefix = BUCKETS + kind.name.encode() + b":"
        self._store = store
        self._source: Store | Standby = store
        key = len(self.prefix) + DIGEST_LENGTH
        self._hgetall, self._hset = form("HGETALL", key), form("HSET", key, ID_LENGTH, b"")
        self._hget, self._hdel = form("HGET", key, ID_LENGTH), form("HDEL", key, ID_LENGTH)

    @functools.cached_property
    def standby(self) -> Self:
        """The same bindings, where `get`, `find` and `resolve` may read a replica."""
        standby = copy.copy(self)
        standby._source = self._store.standby
        return standby

    async def despite_outage(self, read: Callable[[Self], Awaitable[T]]) -> T:
        """Reads from these bindings, or from `standby` if a primary is away. That must hit."""
        try:
            return await read(self)
        except OutageError as outage:
            return hit(outage, "binding", await read(self.standby))

    def key(self, term: Term) -> bytes:
        return self.prefix + digest(term)

    def home(self, binding_id: bytes) -> bytes:
        return self.prefix + binding_id[:DIGEST_LENGTH]

    def parse(self, binding_id: bytes, stored: bytes) -> Binding[M]:
        return Binding(binding_id, decode_record(stored), stored, self.kind.decode)

    def of(self, binding_id: bytes, record: Record) -> Binding[M]:
        return Binding(binding_id, record, encode_record(record), self.kind.decode)

    def with_all_terms(self, binding: Binding[M]) -> Record:
        """The binding's record, with any term that the replica which wrote it did not give it."""
        record = binding.record
        names = map(digest, self.kind.terms(binding.model))
        missing = packed(name for name in names if not record.has(name))
        return msgspec.structs.replace(record, digests=record.digests + missing)

    async def get(self, binding_id: bytes) -> Binding[M] | None:
        stored = await self._source.read("HGET", self.home(binding_id), binding_id)
        return self.parse(binding_id, stored) if stored else None

    def read(self, binding_id: bytes) -> Command:
        """The command that replies a binding's record, or None."""
        home = self.prefix + binding_id[:DIGEST_LENGTH]
        return self._hget % (home, binding_id), home

    def resolve(self, name: bytes, bucket: Sequence[bytes]) -> Steps[list[Binding[M]]]:
        """The bindings in the bucket with this digest. Hints are followed to their records.

        `bucket` alternates ids and values, as HGETALL replies them.
        """
        found, hinted, values = [], [], iter(bucket)
        for binding_id in values:
            value = next(values)
            if binding_id[:DIGEST_LENGTH] == name:
                found.append(Binding(binding_id, decode_record(value), value, self.kind.decode))
            else:
                hinted.append(binding_id)
        if hinted:
            records = yield self._source.reads(*map(self.read, hinted))
            for binding_id, stored in zip(hinted, records, strict=True):
                if stored:
                    found.append(self.parse(binding_id, stored))
        return found

    async def holding(self, term: Term, bucket: Sequence[bytes]) -> list[Binding[M]]:
        """The bindings in a reply to `bucket(term)` that do have the term. A hint may be stale."""
        found = await complete(self.resolve(name := digest(term), bucket))
        return [binding for binding in found if binding.record.has(name)]

    def bucket(self, term: Term) -> Reply:
        return self._source.read("HGETALL", self.prefix + digest(term))

    def read_some(self, name: bytes, size: int) -> tuple[str, bytes, int, str]:
        """Like `read_bucket`, but it replies no more than `size` random entries."""
        return ("HRANDFIELD", self.prefix + name, size, "WITHVALUES")

    async def find(self, term: Term) -> list[Binding[M]]:
        """The bindings that have this term, oldest first."""
        found = await self.holding(term, await self.bucket(term))
        return sorted(found, key=lambda binding: (binding.record.created, binding.id))

    async def sample(self, term: Term, size: int) -> tuple[list[Binding[M]], bool]:
        """Up to `size` random bindings that have the term, and whether those are all of them."""
        bucket = await self._store.read(*self.read_some(digest(term), size))
        return await self.holding(term, bucket), len(bucket) < 2 * size

    async def of_pcf(self, pcf_id: str, start: Position = START, after: bytes = b"") -> Walk[M]:
        """Yields a PCF's bindings in the order of their ids, which other writes cannot change.

        A position is a shard and the first digits of an id. No id up to `after` is yielded.
        """
        after = max(after, b"%0*x" % (_POSITION_DIGITS, start[1]))
        for shard in range(start[0], len(terms.PCF_SHARDS)):
            term, hints = terms.pcf(pcf_id, terms.PCF_SHARDS[shard]), dict[bytes, bytes]()
            async for page in pages(self._store, self.key(term), 1000):
                hints |= page
            ids, batch = sorted(name for name in hints if name > after), list[bytes]()
            for digits, alike in groupby(ids, lambda name: name[:_POSITION_DIGITS]):
                if len(batch) >= 2 * _PROBES:
                    yield (shard, int(digits, 16)), await self.holding(term, batch)
                    batch = []
                batch += (part for name in alike for part in (name, hints[name]))
            yield (shard + 1, 0), await self.holding(term, batch)

    async def at_addresses(self, network: Term, start: Position) -> Walk[M]:
        """Yields the bindings in a small IPv4 network, by asking for each of its addresses."""
        first, size = int.from_bytes(network[2:]), 1 << 32 - network[1]
        for offset in range(start[0], size, _PROBES):
            numbers = range(first + offset, first + min(offset + _PROBES, size))
            asked = [terms.IPV4 + b"\x20" + number.to_bytes(4) for number in numbers]
            buckets = await asyncio.gather(*map(self.bucket, asked))
            filled = (pair for pair in zip(asked, buckets, strict=True) if pair[1])
            found = await asyncio.gather(*starmap(self._owning, filled))
            yield (offset + _PROBES, 0), [*chain(*found)]

    async def _owning(self, address: Term, bucket: Sequence[bytes]) -> list[Binding[M]]:
        """The bindings whose UE has this address. A framed route that covers it does not count."""
        found, own = await self.holding(address, bucket), terms.written(address)
        return [each for each in found if getattr(each.model, "ipv4_addr", "") == own]

    async def all(self, start: Position, size: int = BATCH) -> Walk[M]:
        """Yields every binding, some perhaps twice. It scans, so no peer's request may use it."""
        async for position, keys in scan_from(self._store, self.prefix + b"*", start, size):
            yield position, await self.at_homes(key[-DIGEST_LENGTH:] for key in keys)

    async def at_homes(self, homes: Iterable[bytes]) -> list[Binding[M]]:
        """The bindings whose records are in the buckets with these digests."""
        cursors, found = {self.prefix + home: b"0" for home in homes}, list[Binding[M]]()
        while cursors:
            asked = {key: self._records(key, at) for key, at in cursors.items()}
            cursors = {}
            for key, reply in asked.items():
                cursor, flat = await reply
                found += starmap(self.parse, pairs(flat).items())
                if cursor != b"0":
                    cursors[key] = cursor
        return found

    def _records(self, key: bytes, cursor: bytes) -> Reply:
        """Scans a bucket for its records. Only a record's id begins with the bucket's digest."""
        own = key[-DIGEST_LENGTH:] + b"*"
        return self._store.read("HSCAN", key, cursor, "MATCH", own, "COUNT", 1000)

    def note_lengths(self, binding: Binding[M]) -> list[Reply]:
        """Adds the lengths of a binding's prefixes to those that a discovery probes."""
        return [self._store.share(*note, write=True) for note in self._length_notes(binding)]

    def _length_notes(self, binding: Binding[M]) -> set[Note]:
        return set(self.lengths.notes(self.kind.conflict_terms(binding.model)))

    def put_hints(self, binding_id: bytes, names: Iterable[bytes]) -> list[Reply]:
        """Writes hints that may have existed before, each with a random version as its value.

        A hint is deleted as stale only if its version is unchanged, so a rewritten hint survives.
        """
        return [self._store.write("HSET", self.prefix + n, binding_id, token()) for n in names]

    def reserve(self, binding_id: bytes, name: bytes, limit: int) -> Steps[bool]:
        """Writes a hint, unless its bucket already has `limit` other entries."""
        key, version = self.prefix + name, token()
        _, size = yield self._store.writes(("HSET", key, binding_id, version), ("HLEN", key))
        if size > limit:
            yield self._store.writes(deletion_if(key, binding_id, version))
        return bool(size <= limit)

    def has_hint(self, binding_id: bytes, name: bytes) -> Reply:
        return self._store.read("HEXISTS", self.prefix + name, binding_id)

    def first_hints(self, binding_id: bytes, names: Iterable[bytes]) -> list[Command]:
        """The commands that write a new binding's hints, which need no version."""
        home = binding_id[:DIGEST_LENGTH]
        hints: list[Command] = []
        for name in names:
            if name != home:
                key = self.prefix + name
                hints.append((self._hset % (key, binding_id), key))
        return hints

    def read_bucket(self, name: bytes) -> Command:
        key = self.prefix + name
        return self._hgetall % key, key

    def drop_hints(self, *gone: Entry) -> None:
        """Deletes the hints of bindings that are gone for good, without waiting for the reply.

        The sweep removes any that remain.
        """
        prefix, hdel = self.prefix, self._hdel
        deletions: list[Command] = []
        for binding_id, record in gone:
            home = binding_id[:DIGEST_LENGTH]
            for name in unpacked(record.digests):
                if name != home:
                    key = prefix + name
                    deletions.append((hdel % (key, binding_id), key))
        self._store.post(deletions)

    def forget(self, *gone: Entry) -> None:
        """Drops the hints of bindings whose records are deleted, and counts them as removed."""
        self.drop_hints(*gone)
        self.count.remove(len(gone))

    def insertion(self, binding_id: bytes, stored: bytes) -> Command:
        """The command that inserts a record if its home is empty, and then replies None.

        Otherwise it replies what the home holds.
        """
        return ("EVALSHA", _INSERT.sha, b"1", self.home(binding_id), binding_id, stored)

    def withdrawal(self, binding_id: bytes, stored: bytes) -> Command:
        """The command that deletes a new record, unless a repeated request has taken it over.

        The sweep removes its hints.
        """
        return deletion_if(self.home(binding_id), binding_id, stored)

    async def insert_over(
        self, binding: Binding[M], replaced: Sequence[Binding[M]], *, unique: bool
    ) -> tuple[list[Binding[M]], list[bytes]]:
        """Inserts a binding, and in the same step removes those of `replaced` in the same home.

        With `unique`, it does neither if a record there has the same body. Returns the bindings
        removed, and what the home then holds.
        """
        body = msgspec.msgpack.encode(binding.record.body) if unique else b""
        expected = [part for old in replaced for part in (old.id, old.stored)]
        arguments = (binding.id, binding.stored, body, *expected)
        removed, bucket = await self._store.run(_INSERT, [self.home(binding.id)], arguments)
        return [old for old in replaced if old.id in removed], bucket

    async def neighbours(self, binding_id: bytes) -> list[Binding[M]]:
        """The bindings that this binding's home holds or leads to."""
        bucket = await self._store.read("HGETALL", self.home(binding_id))
        return await complete(self.resolve(binding_id[:DIGEST_LENGTH], bucket))

    async def confirm(self, binding_id: bytes) -> None:
        """Waits until the replicas of Redis hold what was read of this binding."""
        await self._store.confirm(self.home(binding_id))

    async def rewrite(
        self,
        old: Binding[M],
        new: Binding[M],
        deadline: float,
        on_spared: Callable[[], None] | None = None,
    ) -> bool:
        """Replaces a record and its hints. Returns False if it has changed since `old` was read.

        With `on_spared`, it does not wait for the shard of a hint that is away, and calls that.
        """
        store, gained = self._store, new.hinted - old.hinted
        dropped = {self.prefix + name for name in old.hinted - new.hinted}
        notes = self._length_notes(new) - self._length_notes(old)
        if on_spared and store.outages.current:
            late = {name for name in gained if store.is_away(self.prefix + name)}
            late_notes = {note for note in notes if store.is_away(note[1])}
            left = set(filter(store.is_away, dropped))
            if late or late_notes or left:
                on_spared()
                store.post(
                    [*late_notes, *(("HSET", self.prefix + n, new.id, token()) for n in late)]
                )
                gained, notes, dropped = gained - late, notes - late_notes, dropped - left
        versions = {key: store.read("HGET", key, old.id) for key in dropped}
        for reply in (
            *self.put_hints(new.id, gained),
            *(store.share(*note, write=True) for note in notes),
            *versions.values(),
        ):
            await reply
        check_deadline(deadline)
        if not await swap(self._store, self.home(old.id), old.id, old.stored, new.stored):
            return False
        for key, version in versions.items():
            if version.result() is not None:
                self._store.post([deletion_if(key, old.id, version.result())])
        return True

    def take(self, binding_id: bytes) -> Trip:
        """The trip that deletes a record. It replies the record, and 1 if this trip deleted it."""
        home = self.prefix + binding_id[:DIGEST_LENGTH]
        entry = home, binding_id
        return self._store.writes((self._hget % entry, home), (self._hdel % entry, home))

    def delete(self, binding: Binding[M], *, if_unchanged: bool) -> Reply:
        """Deletes a binding's record, and replies 1 if it did."""
        home = self.home(binding.id)
        if if_unchanged:
            return delete_if(self._store, home, binding.id, binding.stored)
        return self._store.write("HDEL", home, binding.id)


async def holds_buckets(store: Store) -> bool:
    """Whether the store holds any bucket. This scans, because the counters can lag."""
    async for _ in scan(store, BUCKETS + b"*"):
        return True
    return False
