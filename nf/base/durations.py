"""Lengths of time as people write them: `24h`, `1h30m`, `500ms`, `2 days`."""

import re
from fractions import Fraction

_NAMES = {
    "ms msec millisecond milliseconds": Fraction(1, 1000),
    "s sec secs second seconds": Fraction(1),
    "m min mins minute minutes": Fraction(60),
    "h hr hrs hour hours": Fraction(3600),
    "d day days": Fraction(86400),
    "w week weeks": Fraction(7 * 86400),
}
UNITS = {name: seconds for names, seconds in _NAMES.items() for name in names.split()}
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)\s*([a-z]+)\s*")


def parse_duration(text: str) -> int | float:
    """Reads a duration as seconds, which are an int if they are whole.

    Every number needs a unit, and each unit must be smaller than the one before it. Otherwise this
    raises ValueError, with a message such as "must be…" for the caller to put a name before.
    """
    text = text.strip()
    if re.fullmatch(r"[0-9.]+\s*M", text):
        raise ValueError("has an M, which could mean months: write m for minutes, or d for days")
    parts = _PART.findall(text.lower())
    units = [UNITS[unit] for _, unit in parts if unit in UNITS]
    descending = sorted(set(units), reverse=True)
    if not parts or _PART.sub("", text.lower()) or len(units) < len(parts) or units != descending:
        raise ValueError("must be a duration such as 90s, 1h30m or 7d")
    total = sum(Fraction(number) * UNITS[unit] for number, unit in parts)
    return int(total) if total == int(total) else float(total)
