"""The backup file: gzip around a line of JSON, length-prefixed MessagePack frames, and four zeros.

gzip's own checksum and length catch damage. The closing zeros catch a backup that was broken off.
"""

import contextlib
import gzip
import time
import zlib
from collections.abc import Iterator
from typing import IO, Literal

import msgspec

from nf import __version__
from nf.base.errors import UserError
from nf.store.usability import FORMAT_VERSION

LARGE = 1000
"""A key of more members than this is moved in pieces, so that Redis serves others in between."""

BACKUP_VERSION = 1

_MAGIC = "nf-cluster backup"
_END = bytes(4)
_MAX_FRAME = 1 << 30


class Entry(msgspec.Struct, array_like=True):
    """A key with its contents, or with a part of them if it is large."""

    key: bytes
    kind: Literal["string", "hash", "set", "zset", "list"]
    ttl: int
    elements: list[bytes]


Group = list[Entry]
"""Entries of one slot, as they were at one instant. They are written in one step too."""

_decode = msgspec.msgpack.Decoder(list[Group]).decode


class _Header(msgspec.Struct):
    file: str
    version: int
    store_format: int
    written_by: str
    created: int


class DamagedError(UserError):
    pass


class BackupWriter:
    """Writes a backup file: the header at once, a frame for each `add`, and the end at `finish`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._stream = gzip.GzipFile(filename="", mode="wb", fileobj=file, compresslevel=1)
        header = _Header(_MAGIC, BACKUP_VERSION, FORMAT_VERSION, __version__, int(time.time()))
        self._stream.write(msgspec.json.encode(header) + b"\n")

    def add(self, groups: list[Group]) -> None:
        frame = msgspec.msgpack.encode(groups)
        self._stream.write(len(frame).to_bytes(4) + frame)

    def finish(self) -> None:
        self._stream.write(_END)
        self._stream.close()


def read_backup(file: IO[bytes], name: str) -> Iterator[list[Group]]:
    """Yields a backup's frames. Raises UserError where the file proves not to be a whole backup."""
    file.seek(0)
    try:
        with gzip.GzipFile(mode="rb", fileobj=file) as stream:
            _check_header(stream, name)
            while (prefix := stream.read(4)) != _END:
                if len(prefix) < 4 or int.from_bytes(prefix) > _MAX_FRAME:
                    raise EOFError
                yield _decode(stream.read(int.from_bytes(prefix)))
            if stream.read(1):
                raise DamagedError(f"{name} is damaged: it goes on after its end")
    except (EOFError, gzip.BadGzipFile, zlib.error, msgspec.DecodeError):
        raise DamagedError(f"{name} is truncated or damaged") from None


def is_backup(file: IO[bytes]) -> bool:
    """Whether the file begins as a backup of any version, whole or not."""
    file.seek(0)
    with (
        contextlib.suppress(EOFError, zlib.error),
        gzip.GzipFile(mode="rb", fileobj=file) as stream,
    ):
        return _header(stream) is not None
    return False


def _header(stream: gzip.GzipFile) -> _Header | None:
    try:
        header = msgspec.json.decode(stream.readline(1024), type=_Header)
    except (gzip.BadGzipFile, msgspec.DecodeError, UnicodeDecodeError):
        return None
    return header if header.file == _MAGIC else None


def _check_header(stream: gzip.GzipFile, name: str) -> None:
    if not (header := _header(stream)):
        raise UserError(f"{name} is not a backup made by nf backup")
    if header.version > BACKUP_VERSION or header.store_format > FORMAT_VERSION:
        raise UserError(f"{name} was made by nf {header.written_by} in a newer format: upgrade nf")
