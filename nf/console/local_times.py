"""Writing and reading times on a page that names its time zone."""

import contextlib
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from nf.base.errors import UserError
from nf.bdt.model.timeline import END_OF_TIME
from nf.ops.times import parse_moment

_SHOWN = "%a %d %b %Y %H:%M"
_CLOCK = "%H:%M"
_FORMS = (
    *(f"%Y-%m-%d{gap}{clock}" for gap in " T" for clock in (_CLOCK, "%H:%M:%S")),
    "%Y-%m-%d",
    _SHOWN,
    _SHOWN.removeprefix("%a "),
    _CLOCK,
)


@dataclass(frozen=True, slots=True)
class LocalTimes:
    """The times of one zone. Calling it writes a Unix time."""

    zone: ZoneInfo

    def __call__(self, moment: float, form: str = _SHOWN) -> str:
        try:
            return f"{datetime.fromtimestamp(moment, self.zone):{form}}"
        except (OverflowError, ValueError):
            return "the end of time"

    def parse(self, field: str, text: str, origin: int) -> int:
        """As `parse_moment`, but a time without a zone is in ours, and so is one that we wrote.

        A time of day alone is the next such time from `origin` on.
        """
        text = " ".join(text.split())
        before, _, last = text.rpartition(" ")
        name = last.upper() if last.isalpha() and before else ""
        if local := self._wall_clock(before if name else text, origin):
            both = (local.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1))
            if fitting := [each for each in both if name in ("", each.tzname())]:
                return self._only(field, fitting)
        for spelling in (text, f"{text} {self.zone.key}"):
            with contextlib.suppress(UserError):
                if 0 <= (moment := parse_moment(field, spelling, origin)) <= END_OF_TIME:
                    return moment
        example = self(time.time(), "%Y-%m-%d 23:00")
        raise UserError(f"{field} must be a time such as {example}, now or 2h")

    def _wall_clock(self, text: str, origin: int) -> datetime | None:
        for form in _FORMS:
            with contextlib.suppress(ValueError, OverflowError):
                local = datetime.strptime(text, form)  # noqa: DTZ007
                if form != _CLOCK:
                    return local if 1970 < local.year < 9999 else None
                since = datetime.fromtimestamp(origin, self.zone).replace(tzinfo=None, second=0)
                local = datetime.combine(since, local.time())
                return local + timedelta(days=local < since)
        return None

    def _only(self, field: str, readings: list[datetime]) -> int:
        """The moment of a wall-clock time, unless daylight saving gives it none or two."""
        first, last = readings[0].timestamp(), readings[-1].timestamp()
        if first == last:
            return int(first)
        if first > last:
            raise UserError(f"{field} is a time that the clocks skip in {self.zone.key}")
        offsets = " or ".join(f"{each:%z}" for each in readings)
        raise UserError(f"{field} is a time that comes twice in {self.zone.key}; add {offsets}")
