"""A place in the order of events or of calls, and reading it from a page's cursor."""

import math
import re
from typing import NamedTuple

from nf.base.paging import unknown_cursor

_CURSOR = re.compile(r"([0-9]{1,12}\.[0-9]{1,20})_([0-9a-f-]{0,40})(?:_([0-9]{1,6}))?")


class Position(NamedTuple):
    """A time, and what orders the things of that time. The default is later than everything."""

    time: float = math.inf
    name: bytes = b""
    """An event's chunk, or a call's digest."""
    place: int = 0
    """An event's place in its chunk."""


LATEST = Position()


def position_in(cursor: str) -> Position:
    """Reads `TIME_NAME_PLACE`, or a call's `TIME_NAME`. Raises UserError for any other text."""
    if not cursor:
        return LATEST
    if not (parts := _CURSOR.fullmatch(cursor)):
        raise unknown_cursor()
    return Position(float(parts[1]), parts[2].encode(), int(parts[3] or 0))
