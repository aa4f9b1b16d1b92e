"""A binding as it is stored, and how its id is made.

A term is a value that finds a binding, such as an address (see `terms`). Each term has a bucket: a
Redis hash from binding ids to values. A binding's id begins with the digest of its first term, and
in that bucket, its home, the value is the record. In the buckets of its other terms the value is
only a hint, which readers check against the record. So the usual discovery is one HGETALL, and an
id leads straight to its record. The rest of an id is 64 random bits.

Terms are compared by their 64-bit BLAKE2b digests. Among 25 million terms, the chance that any two
collide is about 1 in 60,000.
"""

import functools
from binascii import hexlify, unhexlify
from collections.abc import Callable, Iterable, Iterator
from hashlib import blake2b
from os import urandom
from typing import Generic

import msgspec

from nf.base import clock
from nf.bsf.rules.kinds import M
from nf.bsf.rules.terms import Term, pcf

DIGEST_LENGTH = 16
ID_LENGTH = 32

WRITE_SECONDS = 3.0
"""A change that has not begun to commit by then is given up."""
SETTLE_SECONDS = 2 * WRITE_SECONDS
"""After this, a change that was seen half-made has committed or never will."""

_MAX_SKEW_MS = 10_000
_BLAKE2B = blake2b(digest_size=DIGEST_LENGTH // 2)


class Record(msgspec.Struct, array_like=True, gc=False):
    """A stored binding: a MessagePack array that may gain members. Times are by `now_ms`."""

    body: bytes
    digests: bytes
    """The digests of the terms that the binding has now, eight bytes each."""
    created: int
    """When it was registered, or when that request was last repeated."""
    updated: int = 0
    adopted: int = 0
    """When a patch last moved it to another PCF, whose recovery time the body does not hold."""

    @property
    def touched(self) -> int:
        """When its PCF last registered or patched it."""
        return max(self.created, self.updated)

    def has(self, name: bytes) -> bool:
        """Whether the binding has the term with this digest, and so belongs in its bucket."""
        return self.digests.find(unhexlify(name)) >= 0


encode_record = msgspec.msgpack.Encoder().encode
decode_record = msgspec.msgpack.Decoder(Record).decode


class Binding(msgspec.Struct, Generic[M], eq=False, gc=False):
    """A binding's id and record, with the bytes in which that record is stored."""

    id: bytes
    record: Record
    stored: bytes
    _decode: Callable[[bytes], M]
    _model: M | None = None

    @property
    def model(self) -> M:
        """The decoded body. Decoding waits until now, since a plain deregistration needs none."""
        if self._model is None:
            self._model = self._decode(self.record.body)
        return self._model

    @property
    def hinted(self) -> set[bytes]:
        """The digests of the buckets in which it has a hint."""
        return set(unpacked(self.record.digests)) - {self.id[:DIGEST_LENGTH]}


def dated_after(record: Record, neighbours: Iterable[Record]) -> Record:
    """The record, dated later than its neighbours' last changes.

    This keeps the order within one millisecond, and between clocks that differ. To pass a neighbour
    that is more than `_MAX_SKEW_MS` ahead, the record counts as patched. Its creation time stays
    true then, since clean-ups and calls are judged by that.
    """
    horizon = now_ms() + _MAX_SKEW_MS
    times = [each.touched + 1 for each in neighbours]
    return msgspec.structs.replace(
        record,
        created=max([record.created, *(each for each in times if each <= horizon)]),
        updated=max([record.updated, *(each for each in times if each > horizon)]),
    )


def came_after(record: Record, arrived: int) -> bool:
    """Whether a binding was registered after a held request had arrived, and so overrules that."""
    return arrived < record.created <= now_ms() + _MAX_SKEW_MS


def is_id(name: str) -> bool:
    return len(name) == ID_LENGTH and not name.lstrip("0123456789abcdef")


def digest(term: Term) -> bytes:
    hasher = _BLAKE2B.copy()
    hasher.update(term)
    return hexlify(hasher.digest())


@functools.lru_cache(maxsize=4096)
def pcf_digest(pcf_id: str, shard: bytes) -> bytes:
    """The digest of a PCF's term. Its `shard` is the first two digits of the binding's id."""
    return digest(pcf(pcf_id, shard))


def packed(digests: Iterable[bytes]) -> bytes:
    return unhexlify(b"".join(digests))


def unpacked(digests: bytes) -> list[bytes]:
    return hexlify(digests, b" ", DIGEST_LENGTH // 2).split()


def _tokens() -> Iterator[bytes]:
    while True:
        yield from hexlify(urandom(2048), b" ", 8).split()


token = _tokens().__next__
"""Sixteen random hexadecimal digits."""


def now_ms() -> int:
    """The time on the steady clock."""
    return int(clock.time() * 1000)
