"""Reading times and durations as an operator types them.

Each function takes the name of the flag or field, which its UserError begins with.
"""

import re
import time

from nf.base.durations import parse_duration
from nf.base.errors import UserError
from nf.sbi.types import parse_date_time

_END_OF_YEAR_9999 = 253402300799
_WRITTEN = re.compile(
    r"(?P<date>[0-9-]{10})(?:t|\s+)(?P<minute>[0-9]{2}:[0-9]{2})(?P<second>:[0-9.]+)?\s*"
    r"(?:z|utc|(?P<hours>[+-][0-9]{2})(?::?(?P<minutes>[0-9]{2}))?)"
)


def parse_moment(flag: str, text: str, origin: int) -> int:
    """Parses `now`, an offset from `origin` such as `+1h30m` or `-2h`, or an RFC 3339 time.

    Returns Unix seconds. An RFC 3339 time may lack its seconds, and may have a space for its `T`.
    It must have its zone.
    """
    text = text.strip().lower()
    if text == "now":
        return int(time.time())
    try:
        if written := _WRITTEN.fullmatch(text):
            zone = f"{written['hours'] or '+00'}:{written['minutes'] or '00'}"
            whole = f"{written['date']}T{written['minute']}{written['second'] or ':00'}{zone}"
            return int(parse_date_time(whole).timestamp())
        sign = -1 if text.startswith("-") else 1
        seconds = parse_duration(re.sub(r"^[+-]", "", text))
        return max(0, min(origin + sign * int(seconds), _END_OF_YEAR_9999))
    except ValueError:
        raise UserError(
            f"{flag} must be an RFC 3339 time with a zone, such as 2030-01-31T08:00Z,"
            " or a time such as +2h or +1h30m"
        ) from None


def parse_since(flag: str, text: str) -> int:
    """Unix seconds of a time in the past: as for `parse_moment`, but `2h` means two hours ago."""
    try:
        return max(0, int(time.time() - parse_duration(text.strip().removeprefix("-"))))
    except ValueError:
        pass
    try:
        return parse_moment(flag, text, int(time.time()))
    except UserError:
        advice = "an RFC 3339 time with a zone, such as 2030-01-31T08:00Z, or an age such as 2h"
        raise UserError(f"{flag} must be {advice}") from None


def parse_seconds(flag: str, text: str) -> float:
    """The seconds in a duration such as `90s`, `1h30m` or `7d`."""
    try:
        return parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag} {error}") from None
