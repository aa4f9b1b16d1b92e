"""Days of the week and times of day as the settings write them, and when they fall in real time."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

from nf.bdt.model.timeline import DAY, Window

WEEK = 7 * DAY
"""Moments of the week are seconds since Monday 00:00."""

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_TIME = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::00)?|(24):(00)(?::00)?")
_EPOCH = 3 * DAY  # 1 January 1970 was a Thursday.


def parse_days(names: Sequence[str]) -> set[int]:
    """The numbers, from 0 for Monday, of days such as `sat` and ranges such as `mon-fri`.

    No names means every day. Raises ValueError.
    """
    days: set[int] = set()
    for name in names or ["mon-sun"]:
        first, dash, last = name.partition("-")
        start, end = _day(first), _day(last if dash else first)
        days.update((start + i) % 7 for i in range((end - start) % 7 + 1))
    return days


def parse_time_of_day(text: str) -> int:
    """The seconds since midnight of a time such as `22:30`. Raises ValueError."""
    if not (match := _TIME.fullmatch(text.strip())):
        raise ValueError(f"{text!r} is not a time of day from 00:00 to 24:00")
    hours, minutes = (int(part) for part in match.groups() if part)
    return hours * 3600 + minutes * 60


def format_days(days: Sequence[int]) -> list[str]:
    """Writes ascending day numbers as the names and ranges that `parse_days` takes."""
    runs = ([day for _, day in run] for _, run in groupby(enumerate(days), lambda p: p[1] - p[0]))
    return ["-".join(_DAYS[day][:3] for day in sorted({run[0], run[-1]})) for run in runs]


def format_time_of_day(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds % 3600 // 60:02}"


def unroll(starts: Sequence[int], zone: ZoneInfo, window: Window) -> Iterator[tuple[int, int]]:
    """Lays a weekly schedule, whose parts begin at `starts`, over a window of real time.

    Yields each moment at which a part begins, and the part's index. The first moment is the start
    of the window. The schedule follows the local clock, so an hour that daylight saving skips never
    comes, and one that it repeats comes twice.
    """
    ends = [*starts[1:], WEEK]
    for (moment, stop), offset in _offsets(zone, window):
        while moment < stop:
            on_clock = (moment + offset + _EPOCH) % WEEK
            index = bisect_right(starts, on_clock) - 1
            yield moment, index
            moment += ends[index] - on_clock


def _day(name: str) -> int:
    written = name.strip().lower()
    for number, day in enumerate(_DAYS):
        if len(written) >= 3 and day.startswith(written):
            return number
    raise ValueError(f"{name!r} is not a day such as 'sat', nor a range such as 'mon-fri'")


def _offsets(zone: ZoneInfo, window: Window) -> Iterator[tuple[Window, int]]:
    """Splits `window` where the zone's UTC offset changes, and yields each part with its offset.

    This checks once a day, because no zone changes its offset twice in a day.
    """

    def offset(moment: int) -> int:
        shift = datetime.fromtimestamp(moment, zone).utcoffset()
        return int(shift.total_seconds()) if shift else 0

    start, current = window.start, offset(window.start)
    for day in range(window.start, window.stop, DAY):
        moments = range(day, min(day + DAY + 1, window.stop))
        if (following := offset(moments[-1])) != current:
            change = moments[bisect_right(moments, False, key=lambda t: offset(t) == following)]
            yield Window(start, change), current
            start, current = change, following
    yield Window(start, window.stop), current
