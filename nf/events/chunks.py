"""A chunk: some events of one process, as MessagePack under Zstandard.

Events repeat each other so much that a chunk takes about a tenth of their size.
"""

import secrets
from collections.abc import Sequence

import msgspec
import zstandard

from nf.events.model import Event, Subject

_encode = msgspec.msgpack.Encoder().encode
_compress = zstandard.ZstdCompressor(level=1).compress
_decompress = zstandard.ZstdDecompressor().decompress
_with_events = msgspec.msgpack.Decoder(tuple[str, list[Event]]).decode
_with_subjects = msgspec.msgpack.Decoder(tuple[str, list[Subject]]).decode


def new_name(first: float) -> bytes:
    """A name for a chunk whose first event has this time."""
    return b"%d-%s" % (first, secrets.token_hex(6).encode())


def start_of(name: bytes) -> int:
    """A time before which a chunk has no event."""
    return int(name.partition(b"-")[0])


def pack(process: str, events: Sequence[Event]) -> bytes:
    try:
        return _compress(_encode((process, events)))
    except UnicodeEncodeError:
        return _compress(_encode((process, list(map(_encodable, events)))))


class Unpacked:
    """A chunk that is decoded only as far as it is asked."""

    __slots__ = ("name", "plain")

    def __init__(self, name: bytes, packed: bytes) -> None:
        self.name = name
        self.plain = _decompress(packed)
        """The MessagePack, in which every text of the events stands as it is."""

    def subjects(self) -> list[Subject]:
        return _with_subjects(self.plain)[1]

    def contents(self) -> tuple[str, list[Event]]:
        """The process that wrote it, and its events."""
        return _with_events(self.plain)


def _encodable(value: object) -> object:
    """The value without the lone surrogates that a peer's JSON may have put into its texts."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, msgspec.Struct):
        value = list(msgspec.structs.astuple(value))
    return list(map(_encodable, value)) if isinstance(value, list) else value
