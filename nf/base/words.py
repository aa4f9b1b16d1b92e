"""Helpers for wording messages to the operator, and for reading an id that they have typed."""

import difflib
import re
from collections.abc import Collection, Sequence

from nf.base.pasted import unlabelled

_MOST_LISTED = 10


def counted(number: int, one: str, several: str = "") -> str:
    """`counted(1200, "binding")` is "1,200 bindings". `several` is for an irregular plural."""
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def duration(seconds: float) -> str:
    """A span of time in one unit: `90s`, `5m`, `36h`."""
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f}{unit}"
    return f"{max(seconds, 0):.0f}s"


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Joins the first few names, and says how many more there are."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def id_in(given: str) -> str:
    """The id in what an operator typed: one of our ids, or a Location that ends with it."""
    text = unlabelled(given, "(?:< )?location|id")
    if re.search(r"/.*[\s,;](?:https?://|/)", text, re.DOTALL):
        # Several Locations must not be taken for one of them.
        return text
    path = re.split("[?#]", text)[0]
    return path.rstrip("/,;.").rpartition("/")[2].lower()


def alternatives(unknown: str, known: Collection[str]) -> str:
    """The hint that ends a message about an unknown name.

    It lists the known names if they are few. Otherwise it suggests the closest, or counts them.
    """
    if len(known) <= _MOST_LISTED:
        return f"it has {', '.join(known)}"
    close = difflib.get_close_matches(unknown, list(known), n=1)
    return f"did you mean {close[0]}?" if close else f"it has {len(known):,} others"
