"""Lua scripts as values, forms for the commonest commands, and the reading of Redis's raw replies.

Each script lives in the folder `lua` beside the module that runs it.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from nf.store.steps import Argument, Command

SOURCES: dict[Argument, bytes] = {}
"""Every script by its digest, for a server that does not know it."""

T = TypeVar("T")


def lua(module_file: str, name: str) -> Path:
    return Path(module_file).with_name("lua") / f"{name}.lua"


class Script:
    """A Lua script, joined from files in order, so the first may define functions for the last.

    A script names every key it touches in KEYS, and those share one hash tag: a cluster then
    redirects or delays the whole call while that slot moves, and never fails it half-way.

    A script passes each large number as a string. Redis 7.2.0 to 7.2.4 would spell a round one such
    as 1000000000 as `1e+9`, which no command takes for an integer.
    """

    __slots__ = ("sha", "source")

    def __init__(self, *files: Path) -> None:
        self.source = b"\n".join(file.read_bytes() for file in files)
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()
        SOURCES[self.sha] = self.source

    def command(self, keys: Sequence[bytes], arguments: Sequence[Argument]) -> Command:
        return ("EVALSHA", self.sha, len(keys), *keys, *arguments)

    def spelled_out(self, keys: Sequence[bytes], arguments: Sequence[Argument]) -> Command:
        """A command with the whole source. It is never sent twice, so it keeps its place."""
        return ("EVAL", self.source, len(keys), *keys, *arguments)


def form(name: str, *arguments: bytes | int) -> bytes:
    """A command as Redis receives it, with gaps that `%` fills much faster than hiredis packs.

    A number stands for a gap of exactly that many bytes. A value of another length is padded or
    cut, so it can never break the protocol. The filled form and its key make a `Command`.
    """
    parts = [b"*%d\r\n" % (1 + len(arguments))]
    for each in (name.encode(), *arguments):
        if isinstance(each, int):
            parts.append(b"$%d\r\n%%%d.%db\r\n" % (each, each, each))
        else:
            parts.append(b"$%d\r\n%b\r\n" % (len(each), each.replace(b"%", b"%%")))
    return b"".join(parts)


def pairs(flat: Sequence[T]) -> dict[T, T]:
    """Makes a dict of a reply that alternates names and values."""
    return dict(zip(flat[::2], flat[1::2], strict=True))
