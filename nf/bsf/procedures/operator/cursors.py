"""How far a paged search for bindings has come."""

import re
from typing import NamedTuple

from nf.base.paging import unknown_cursor
from nf.store.patterns.scanning import START, Position

_PLACE = "([0-9])-([0-9]{1,5})-([0-9]{1,18})"
_WRITTEN = re.compile(rf"{_PLACE}(?:-([0-9a-f]{{32}}))?((?:_[0-9a-f]{{16}})*)")
# An older release's last id holds only for a batch that ends as it did, so that is read anew.
_OLDER = re.compile(rf"({_PLACE})-{_PLACE}-[0-9a-f]{{32}}")


class Cursor(NamedTuple):
    """The number of a kind, and the position of the next batch among its bindings."""

    kind: int = 0
    position: Position = START
    after: bytes = b""
    """The last id that was shown of the first batch."""
    homes: tuple[bytes, ...] = ()
    """The buckets with what is left of a scanned batch. They come first, as a batch of their own.

    A scan cannot read a batch again, because other keys come and go and so move its end.
    """

    @classmethod
    def parse(cls, text: str) -> "Cursor":
        if older := _OLDER.fullmatch(text):
            text = older[1]
        if not (parts := _WRITTEN.fullmatch(text or "0-0-0")):
            raise unknown_cursor()
        after, homes = (parts[4] or "").encode(), parts[5].encode().split(b"_")[1:]
        return cls(int(parts[1]), (int(parts[2]), int(parts[3])), after, tuple(homes))

    def __str__(self) -> str:
        parts = (self.kind, *self.position, *filter(None, [self.after.decode()]))
        return "_".join(["-".join(map(str, parts)), *map(bytes.decode, self.homes)])
