"""The operator's plan, compiled from the settings into the form that the cluster shares."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from itertools import groupby
from zoneinfo import ZoneInfo

import msgspec
from msgspec import UNSET, Struct, UnsetType

from nf.bdt.model.places import NetworkAreaInfo, place_keys
from nf.bdt.model.rates import parse_rate
from nf.bdt.model.steps import DAY, Steps, Values, Window, merge
from nf.bdt.model.week import WEEK, parse_days, parse_time_of_day, unroll
from nf.bdt.settings import DEFAULT_AREA, AreaSettings, BdtSettings, Period

_DEFAULT = AreaSettings(
    name=DEFAULT_AREA, periods=(Period(start="22:00", stop="06:00", rating_group=10),)
)

Hours = tuple[tuple[Window, Values], ...]
"""Parts of a day, each with its downlink, uplink and rating group."""


class Tariff(Struct, frozen=True):
    """What holds from a moment of the week until the next tariff."""

    start: int
    downlink: int
    uplink: int
    rating_group: int


class Area(Struct, frozen=True):
    week: list[Tariff]
    places: NetworkAreaInfo | UnsetType = UNSET


class Plan(Struct, dict=True):
    time_zone: str
    areas: dict[str, Area]
    rating_groups: list[int]
    """Cheapest first. A group's index is its price."""
    max_ue_rate: int = 0

    def areas_of(self, info: NetworkAreaInfo | UnsetType) -> list[str]:
        """A place that no area lists, like no place at all, is in the default area."""
        homes = (self._homes.get(key, [DEFAULT_AREA]) for key in place_keys(info))
        return sorted({name for names in homes for name in names}) or [DEFAULT_AREA]

    def lists(self, place_key: str) -> bool:
        return place_key in self._homes

    def capacity(self, area: str, window: Window) -> Steps:
        """Downlink and uplink."""
        return self._unroll(area, window, lambda tariff: (tariff.downlink, tariff.uplink))

    def prices(self, areas: Sequence[str], window: Window) -> Steps:
        """The price of the dearest of the areas."""
        price = {group: index for index, group in enumerate(self.rating_groups)}
        each = [self._unroll(name, window, lambda t: (price[t.rating_group],)) for name in areas]
        return merge(max, each)

    @functools.cached_property
    def digest(self) -> str:
        return digest(self)

    @functools.cached_property
    def layout(self) -> str:
        """Changes if any place moves to another area."""
        return digest(sorted(self._homes.items()))

    @functools.cached_property
    def _homes(self) -> dict[str, list[str]]:
        homes: dict[str, list[str]] = {}
        for name in sorted(self.areas):
            for key in place_keys(self.areas[name].places):
                homes.setdefault(key, []).append(name)
        return homes

    def _unroll(self, area: str, window: Window, pick: Callable[[Tariff], Values]) -> Steps:
        week = self.areas[area].week
        rows: list[tuple[int, Values]] = []
        for moment, index in unroll([t.start for t in week], ZoneInfo(self.time_zone), window):
            values = pick(week[index])
            if not rows or values != rows[-1][1]:
                rows.append((moment, values))
        return Steps.of(rows, window.stop)


def digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:32]


def compile_plan(settings: BdtSettings) -> Plan:
    given = {area.name: area for area in (_DEFAULT, *settings.areas)}
    areas = {name: Area(_week(area), area.places()) for name, area in given.items()}
    used = {tariff.rating_group for area in areas.values() for tariff in area.week}
    groups = [*settings.rating_order, *sorted(used.difference(settings.rating_order))]
    return Plan(settings.time_zone, areas, groups, parse_rate(settings.max_ue_rate or "0"))


def hours_of(area: Area) -> list[tuple[list[int], Hours]]:
    """The area's week as people read it: the days that are alike, and the hours of such a day."""
    rows = [(t.start, (t.downlink, t.uplink, t.rating_group)) for t in area.week]
    week = Steps.of((next(same) for _, same in groupby(rows, key=lambda row: row[1])), WEEK)
    alike: dict[Hours, list[int]] = {}
    for day, start in enumerate(range(0, WEEK, DAY)):
        steps = week.during(Window(start, start + DAY))
        hours = tuple((Window(w.start - start, w.stop - start), values) for w, values in steps)
        alike.setdefault(hours, []).append(day)
    return [(days, hours) for hours, days in alike.items()]


def _week(area: AreaSettings) -> list[Tariff]:
    spans = [(span, _overrides(period)) for period in area.periods for span in _spans(period)]
    week = []
    for moment in sorted({0, *(edge % WEEK for span, _ in spans for edge in span)}):
        values = _overrides(area)
        for span, overrides in spans:
            if (moment - span.start) % WEEK < span.seconds:
                values |= overrides
        week.append(Tariff(moment, **values))
    return week


def _spans(period: Period) -> list[Window]:
    start, stop = parse_time_of_day(period.start), parse_time_of_day(period.stop)
    seconds = (stop - start) % DAY or DAY
    starts = (day * DAY + start for day in parse_days(period.days))
    return [Window(moment, moment + seconds) for moment in starts]


def _overrides(source: AreaSettings | Period) -> dict[str, int]:
    rates = {"downlink": source.downlink, "uplink": source.uplink}
    values = {direction: parse_rate(text) for direction, text in rates.items() if text}
    if source.rating_group is not None:
        values["rating_group"] = source.rating_group
    return values


BUILT_IN = compile_plan(BdtSettings())
