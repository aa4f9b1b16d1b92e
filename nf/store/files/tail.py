"""Finding where an append-only file stops being whole, and whether a crash explains the rest.

The file is a series of commands as Redis receives them. A crash leaves a beginning of that series,
and a power cut may add zeros to it, up to the size that the file was about to have.
"""

import re
from mmap import mmap
from typing import NamedTuple

_COUNT = re.compile(rb"\*([1-9]\d{0,9})\r\n")
_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_TORN_COUNT = re.compile(rb"(?:\*(?:\d+\r?)?)?\0*+\Z")
_TORN_LENGTH = re.compile(rb"(?:\$(?:\d+\r?)?)?\0*+\Z")
_TORN_LINE_END = re.compile(rb"\r?\0*+\Z")
_COMMAND = re.compile(rb"\r\n\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")


class Tail(NamedTuple):
    """What follows the last whole command or transaction. A sound file has an empty tail."""

    start: int
    torn: bool
    """True if it is no more than an unfinished write and zeros. Otherwise it may hold data."""


def find_tail(data: bytes | mmap) -> Tail:
    whole = at = 0
    in_transaction = False
    while count := _COUNT.match(data, at):
        at, name = count.end(), b""
        for _ in range(int(count[1])):
            if not (length := _LENGTH.match(data, at)):
                return Tail(whole, bool(_TORN_LENGTH.match(data, at)))
            start = length.end()
            end = start + int(length[1])
            if data[end : end + 2] != b"\r\n":
                # A damaged length can make one value seem to reach over the commands after it.
                torn = _TORN_LINE_END.match(data, end) and not _COMMAND.search(data, start)
                return Tail(whole, bool(torn))
            at, name = end + 2, name or data[start:end].upper()
        # A damaged EXEC must not make all that follows seem one unfinished transaction.
        if not name.isalpha() or (in_transaction and name == b"MULTI"):
            return Tail(whole, torn=False)
        in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
        if not in_transaction:
            whole = at
    return Tail(whole, bool(_TORN_COUNT.match(data, at)))
