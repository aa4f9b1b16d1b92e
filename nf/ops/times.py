"""Reading times and durations as an operator types them.

Each function takes the name of the flag or field, which its UserError begins with.
"""

import contextlib
import math
import re
import time
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from nf.base.durations import parse_duration
from nf.base.errors import UserError

Zone = tzinfo | Literal["local"]

_END_OF_YEAR_9999 = 253402300799
_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}
_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}|yesterday|today|tomorrow"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(?=:|\s*[ap]m)(?::(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?)?\s*(?P<half>[ap]m\b)?"
)
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[+-][0-9]{1,2}(?::?[0-9]{2})?|[a-z_]+(?:/[a-z_-]+){1,2}"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"(?:(?P<day>{_DAY})(?:t|,?\s+(?:at\s+)?))?{_CLOCK}\s*(?P<zone>{_ZONE})?",
        rf"{_CLOCK}\s*(?P<zone>{_ZONE})?,?\s+(?P<day>{_DAY})",
        rf"{_CLOCK},?\s+(?P<day>{_DAY})\s+(?P<zone>{_ZONE})",
        rf"(?P<day>{_DAY})(?:\s+(?P<zone>{_ZONE}))?",
    )
]


class Period(NamedTuple):
    """Unix times. `assumed` names the zone in which a time that had none was read."""

    since: float = 0
    until: float = math.inf
    assumed: str = ""


class _Written(NamedTuple):
    """A day, a time of day, or both."""

    day: str
    seconds: float | None
    zone: Zone | None


def parse_moment(flag: str, text: str, origin: int) -> int:
    """Parses `now`, an offset from `origin` such as `+1h30m` or `-2h`, or a time with its zone.

    Returns Unix seconds. The time may be RFC 3339's, or one such as `tomorrow 8:00 Europe/Paris`.
    """
    text = text.strip()
    if text.lower() == "now":
        return int(time.time())
    try:
        if (written := _written(text)) and written.zone:
            return int(_moment(flag, written, written.zone).timestamp())
        sign = -1 if text.startswith("-") else 1
        seconds = parse_duration(re.sub(r"^[+-]", "", text.lower()))
        return max(0, min(origin + sign * int(seconds), _END_OF_YEAR_9999))
    except (ValueError, OverflowError):
        raise UserError(
            f"{flag} must be an RFC 3339 time with a zone, such as 2030-01-31T08:00Z,"
            " or a time such as +2h or +1h30m"
        ) from None


def parse_since(flag: str, text: str) -> int:
    """Unix seconds of a time in the past: as for `parse_moment`, but `2h` means two hours ago."""
    return int(_past(flag, text, None, None)[0])


def parse_past(flag: str, text: str, zone: Zone) -> float:
    """As `parse_since`, but to the microsecond, and a time without a zone is read in `zone`."""
    return _past(flag, text, zone, None)[0]


def parse_period(since: str, until: str, prefix: str = "", zone: Zone | None = None) -> Period:
    """The period between two past times, either of which may be empty.

    A time without a zone is read in `zone`, which the caller must make known, or else is refused.
    `until` may lean on `since`: `+10m` counts from it, and `14:10` has its day and its zone. A day
    without a time is meant whole. Errors put `prefix`, such as `--`, before the two names.
    """
    first, start, assumed = _past(f"{prefix}since", since, zone, None) if since else (0, None, "")
    if not until:
        return Period(first, math.inf, assumed)
    if since and until.strip().startswith("+"):
        return Period(first, first + parse_seconds(f"{prefix}until", until.strip()[1:]), assumed)
    last, _, also = _past(f"{prefix}until", until, zone, start, is_end=True)
    if last < first:
        raise UserError(f"{prefix}until must not be earlier than {prefix}since")
    return Period(first, last, assumed or also)


def parse_seconds(flag: str, text: str) -> float:
    """The seconds in a duration such as `90s`, `1h30m` or `7d`."""
    try:
        return parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag} {error}") from None


def _past(
    flag: str, text: str, usual: Zone | None, start: _Written | None, *, is_end: bool = False
) -> tuple[float, _Written | None, str]:
    """A Unix time, its day and zone if it is no age, and the name of a zone that was assumed."""
    text = text.strip()
    with contextlib.suppress(ValueError):
        age = parse_duration(re.sub(r"(?i)^-|\bago$", "", text))
        return max(0, time.time() - age), None, ""
    advice = "an RFC 3339 time with a zone, such as 2030-01-31T08:00Z, or an age such as 2h"
    with contextlib.suppress(ValueError, OverflowError):
        name = _local_name(text) if usual == "local" else ""
        if not (written := _written(_with_offset(text, name) if name else text)):
            with contextlib.suppress(UserError):
                return parse_moment(flag, text, int(time.time())), None, ""
            raise ValueError
        own = written.zone or (start.zone if start else None)
        if not (zone := own or usual):
            raise UserError(f"{flag} must be {advice}; add UTC, +01:00 or Europe/Paris to {text}")
        if start and not written.day:
            is_next_day = (written.seconds or 0) < (start.seconds or 0) and zone == start.zone
            written = written._replace(
                day=str(date.fromisoformat(start.day) + timedelta(is_next_day))
            )
        if is_end and written.seconds is None:
            written = written._replace(seconds=86399.999)
        moment = _moment(flag, written, zone)
        if name and name != (actual := moment.astimezone().tzname()):
            raise UserError(f"{flag} is in {name}, but this host's clocks show {actual} then")
        # A time that is copied from an event is cut short at its millisecond.
        rest = 0.000999 if is_end and moment.microsecond else 0
        meant = _Written(str(moment.date()), written.seconds, zone)
        return max(0, moment.timestamp() + rest), meant, "" if own else str(moment.tzname())
    raise UserError(f"{flag} must be {advice}, or a time such as 'yesterday 14:05 UTC'")


def _local_name(text: str) -> str:
    """The name of this host's zone, such as CET, if the text has it. Other names are ambiguous."""
    words = {*re.findall("[A-Z]+", text.upper())} - {"UTC", "GMT"}
    return next((name for name in time.tzname if name.upper() in words), "")


def _with_offset(text: str, local_name: str) -> str:
    behind = time.timezone if local_name == time.tzname[0] else time.altzone
    return re.sub(rf"(?i){local_name}\b", str(timezone(timedelta(seconds=-behind))), text)


def _written(text: str) -> _Written | None:
    """Raises ValueError if the text has the form of a time, but is none."""
    if not (found := next(filter(None, (each.fullmatch(text) for each in _SPELLINGS)), None)):
        return None
    parts, seconds = found.groupdict(""), None
    if parts.get("hour"):
        hour, minute = int(parts["hour"]), int(parts["minute"] or 0)
        second, half = float(parts["second"].replace(",", ".") or 0), parts["half"].lower()
        if hour > (12 if half else 23) or minute > 59 or second >= 61:
            raise ValueError
        hour = hour % 12 + 12 * (half == "pm") if half else hour
        seconds = hour * 3600 + minute * 60 + second
    return _Written(parts["day"].lower(), seconds, _zone(parts["zone"]) if parts["zone"] else None)


def _zone(text: str) -> tzinfo:
    if "/" in text:
        for name in (text, text.title()):
            with contextlib.suppress(KeyError, OSError):
                return ZoneInfo(name)
        raise ValueError
    if not (offset := re.search(r"([+-])([0-9]{1,2}?):?([0-5][0-9])?$", text)):
        if text.isalpha():
            return UTC
        raise ValueError
    ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-ahead if offset[1] == "-" else ahead)


def _moment(flag: str, written: _Written, zone: Zone) -> datetime:
    known = None if isinstance(zone, str) else zone
    if written.day in _DAYS or not written.day:
        today = datetime.fromtimestamp(time.time(), known).date()
        day = today + timedelta(_DAYS.get(written.day, 0))
    else:
        day = date.fromisoformat(written.day)
    moment = datetime(day.year, day.month, day.day, tzinfo=known)
    moment += timedelta(seconds=written.seconds or 0)
    is_edge_of_day = not 0 < (written.seconds or 0) < 86399
    if moment.timestamp() != moment.replace(fold=1).timestamp() and not is_edge_of_day:
        raise UserError(f"{flag} is in a change of the clocks, so give its offset, such as +01:00")
    return moment if known else moment.astimezone()
