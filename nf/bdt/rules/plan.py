"""The plan: each area's places, and its capacity and rating group through the week.

A plan is compiled from the settings, into a form that the replicas share through the store.
"""

import functools
import hashlib
import zlib
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import groupby
from zoneinfo import ZoneInfo

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from nf.bdt.model.places import NetworkAreaInfo, place_keys
from nf.bdt.model.rates import parse_rate
from nf.bdt.model.timeline import DAY, Timeline, Values, Window, merge
from nf.bdt.model.week import WEEK, parse_days, parse_time_of_day, unroll
from nf.bdt.settings import DEFAULT_AREA, AreaSettings, BdtSettings, Period

_DEFAULT = AreaSettings(
    name=DEFAULT_AREA, periods=(Period(start="22:00", stop="06:00", rating_group=10),)
)

_NOWHERE = Raw()
MAX_PLAIN_BYTES = 16 << 20
"""A plan whose JSON is longer than this is stored compressed."""

Hours = tuple[tuple[Window, Values], ...]
"""Parts of a day, each with its downlink, uplink and rating group."""


class Tariff(Struct, frozen=True, gc=False):
    """The capacity and rating group from a moment of the week until the next tariff."""

    start: int
    downlink: int
    uplink: int
    rating_group: int


class Area(Struct, frozen=True, omit_defaults=True):
    """An area of the plan: its tariffs through the week, and its places."""

    week: list[Tariff]
    listed: Raw = msgspec.field(default=_NOWHERE, name="places")
    """The places, left as JSON, which takes a fraction of the memory."""

    @property
    def places(self) -> NetworkAreaInfo | UnsetType:
        return msgspec.json.decode(self.listed, type=NetworkAreaInfo) if self.listed else UNSET


class Plan(Struct, dict=True):
    """The operator's areas, and the rules for planning transfers in them."""

    time_zone: str
    areas: dict[str, Area]
    rating_groups: list[int]
    """The rating groups, cheapest first. A group's index is its price."""
    max_ue_rate: int = 0

    def areas_of(self, info: NetworkAreaInfo | UnsetType) -> list[str]:
        """The areas that list these places. An unlisted place, or none, means the default area."""
        listing = (self.areas_by_place.get(key, [DEFAULT_AREA]) for key in place_keys(info))
        return sorted({name for names in listing for name in names}) or [DEFAULT_AREA]

    def capacity(self, area: str, window: Window) -> Timeline:
        """An area's downlink and uplink capacity, without degradations."""
        return self._unroll(area, window, lambda tariff: (tariff.downlink, tariff.uplink))

    def prices(self, areas: Sequence[str], window: Window) -> Timeline:
        """The highest price among the areas at each moment, as an index into `rating_groups`."""
        price = {group: index for index, group in enumerate(self.rating_groups)}
        each = [self._unroll(name, window, lambda t: (price[t.rating_group],)) for name in areas]
        return merge(max, each)

    @property
    def indexed(self) -> bool:
        """Whether `areas_by_place` has been worked out yet."""
        return "areas_by_place" in vars(self)

    @functools.cached_property
    def digest(self) -> str:
        return digest(self)

    @functools.cached_property
    def layout(self) -> str:
        """A digest that changes if any place moves to another area."""
        return digest(sorted(self.areas_by_place.items()))

    @functools.cached_property
    def areas_by_place(self) -> dict[str, list[str]]:
        """The areas that list each place."""
        areas: dict[str, list[str]] = {}
        for name in sorted(self.areas):
            alone = [name]
            for key in place_keys(self.areas[name].places):
                areas[key] = [*areas[key], name] if key in areas else alone
        return areas

    def _unroll(self, area: str, window: Window, pick: Callable[[Tariff], Values]) -> Timeline:
        week = self.areas[area].week
        rows: list[tuple[int, Values]] = []
        for moment, index in unroll([t.start for t in week], ZoneInfo(self.time_zone), window):
            values = pick(week[index])
            if not rows or values != rows[-1][1]:
                rows.append((moment, values))
        return Timeline.of(rows, window.stop)


def digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:32]


def encode_plan(plan: Plan) -> bytes:
    """The plan as JSON, compressed only if it is so large that Redis would be slow to move it.

    A smaller plan stays plain, because every release can read that.
    """
    plain = msgspec.json.encode(plan)
    return plain if len(plain) <= MAX_PLAIN_BYTES else zlib.compress(plain, 3)


def decode_plan(encoded: bytes) -> Plan:
    plain = encoded if encoded.startswith(b"{") else zlib.decompress(encoded)
    return msgspec.json.decode(plain, type=Plan)


def compile_plan(settings: BdtSettings) -> Plan:
    given = {area.name: area for area in (_DEFAULT, *settings.areas)}
    areas = {name: _compile_area(area) for name, area in given.items()}
    used = {tariff.rating_group for area in areas.values() for tariff in area.week}
    groups = [*settings.rating_order, *sorted(used.difference(settings.rating_order))]
    return Plan(settings.time_zone, areas, groups, parse_rate(settings.max_ue_rate or "0"))


def hours_of(area: Area) -> list[tuple[list[int], Hours]]:
    """The area's week for display: each group of days with the same tariffs, and their hours."""
    rows = [(t.start, (t.downlink, t.uplink, t.rating_group)) for t in area.week]
    week = Timeline.of((next(same) for _, same in groupby(rows, key=lambda row: row[1])), WEEK)
    alike: dict[Hours, list[int]] = {}
    for day, start in enumerate(range(0, WEEK, DAY)):
        steps = week.during(Window(start, start + DAY))
        hours = tuple((Window(w.start - start, w.stop - start), values) for w, values in steps)
        alike.setdefault(hours, []).append(day)
    return [(days, hours) for hours, days in alike.items()]


def _compile_area(area: AreaSettings) -> Area:
    places = area.places()
    return Area(_week(area), Raw(places) if places else _NOWHERE)


def _week(area: AreaSettings) -> list[Tariff]:
    """An area's tariffs: its usual values, overridden by each of its periods in order."""
    periods = [(_spans(period), _overrides(period)) for period in area.periods]
    edges = {edge % WEEK for spans, _ in periods for span in spans for edge in span}
    moments = sorted({0, *edges})
    columns = {key: [value] * len(moments) for key, value in _overrides(area).items()}
    for spans, overrides in periods:
        for span in spans:
            first, last = (bisect_left(moments, edge) for edge in span)
            for key, value in overrides.items():
                columns[key][first:last] = [value] * (last - first)
    return list(map(Tariff, moments, *(columns[key] for key in Tariff.__struct_fields__[1:])))


def _spans(period: Period) -> list[Window]:
    """A period's windows in the week. What runs past the week's end goes on at its start."""
    start, stop = parse_time_of_day(period.start), parse_time_of_day(period.stop)
    seconds = (stop - start) % DAY or DAY
    starts = (day * DAY + start for day in parse_days(period.days))
    spans = [Window(moment, moment + seconds) for moment in starts]
    return spans + [Window(0, span.stop - WEEK) for span in spans if span.stop > WEEK]


def _overrides(source: AreaSettings | Period) -> dict[str, int]:
    rates = {"downlink": source.downlink, "uplink": source.uplink}
    values = {direction: parse_rate(text) for direction, text in rates.items() if text}
    if source.rating_group is not None:
        values["rating_group"] = source.rating_group
    return values


BUILT_IN = compile_plan(BdtSettings())
