"""Tying a change of many things to its dry run, while peers keep adding more.

A fingerprint of all that matches would never hold under traffic. So this kind of `seen` holds the
time of the dry run, and the change spares whatever is newer.
"""

from nf.base.confirmations import check_seen, fingerprint


def seen_at(milliseconds: int, criteria: str) -> str:
    """The `seen` of a dry run that began at this Unix time."""
    return f"{milliseconds}-{fingerprint(milliseconds, criteria)}"


def cutoff_in(seen: str, criteria: str) -> int:
    """The time in a `seen`. Raises OvertakenError unless a dry run of these criteria gave it."""
    digits = seen.partition("-")[0][:15]
    milliseconds = int(digits) if digits.isdecimal() else 0
    check_seen(seen, seen_at(milliseconds, criteria))
    return milliseconds
