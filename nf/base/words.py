"""Numbers, spans and lists as people read them."""

from collections.abc import Sequence


def counted(number: int, one: str, several: str = "") -> str:
    """`counted(1200, "binding")` is "1,200 bindings". `several` is for an irregular plural."""
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f}{unit}"
    return f"{max(seconds, 0):.0f}s"


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first few, and how many more there are."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")
