"""Names and ids as an operator types them."""

import difflib
from collections.abc import Collection

_MOST_LISTED = 10


def id_in(given: str) -> str:
    """Takes one of our ids, or the Location that ends with it."""
    return given.strip().rstrip("/").rpartition("/")[2].lower()


def alternatives(unknown: str, known: Collection[str]) -> str:
    """The end of a message that says that there is no such name."""
    if len(known) <= _MOST_LISTED:
        return f"it has {', '.join(known)}"
    close = difflib.get_close_matches(unknown, list(known), n=1)
    return f"did you mean {close[0]}?" if close else f"it has {len(known):,} others"
