"""A key's contents as a plain value."""

from typing import Literal

import msgspec

LARGE = 1000
"""A key of more members than this is moved in pieces, so that Redis serves others in between."""


class Entry(msgspec.Struct, array_like=True):
    """A key, or a part of a large one."""

    key: bytes
    kind: Literal["string", "hash", "set", "zset", "list"]
    ttl: int
    elements: list[bytes]


Group = list[Entry]
"""Entries of one slot, as they were at one instant. They are written in one step too."""
