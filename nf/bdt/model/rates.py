"""Bit rates as text (TS 29.571 clause 5.5.2). Everywhere else they are whole bits per second."""

import re
from decimal import Decimal

MAX_RATE = 10**15
"""The highest rate allowed. The ledger adds rates in Lua, which is exact only up to 2**53."""

_PREFIXES = {"T": 10**12, "G": 10**9, "M": 10**6, "K": 10**3, "": 1}
_RATE = re.compile(r"([0-9]+(?:\.[0-9]+)?)\s*([KMGT]?)(?:bps|bit/s|bit)", re.IGNORECASE)


def parse_rate(text: str) -> int:
    """The bits per second of a text such as `1.5 Gbps`. Raises ValueError."""
    if text.strip() == "0":
        return 0
    match = _RATE.fullmatch(text.strip())
    # "MBps" usually means bytes, and a guess would be wrong by a factor of eight.
    if not match or "Bps" in text:
        raise ValueError(f"{text!r} is not a bit rate such as '500 Mbps' or '1.5 Gbps'")
    rate = int(Decimal(match[1]) * _PREFIXES[match[2].upper()])
    if rate > MAX_RATE:
        raise ValueError(f"{text!r} is over the limit of {format_rate(MAX_RATE)}")
    return rate


def format_rate(rate: int) -> str:
    """The exact rate as text for a peer. It has no fraction, which some peers would cut off."""
    prefix = next(prefix for prefix, unit in _PREFIXES.items() if rate % unit == 0)
    return f"{rate // _PREFIXES[prefix]} {prefix}bps" if rate else "0 bps"


def rounded_rate(rate: int) -> str:
    """The rate as text for people, rounded to four digits."""
    prefix = next((prefix for prefix, unit in _PREFIXES.items() if rate >= unit), "")
    return f"{rate / _PREFIXES[prefix]:.4g} {prefix}bps"
