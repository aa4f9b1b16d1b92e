"""The operator's reports and charts of booked against available capacity over time."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from nf.base.errors import UserError
from nf.bdt.model.booking import Load
from nf.bdt.model.data_types import TimeWindow
from nf.bdt.model.timeline import DAY, END_OF_TIME, Timeline, Window
from nf.bdt.procedures.plan import chosen_areas
from nf.bdt.procedures.planner_thread import compute
from nf.bdt.procedures.review import overloads_in
from nf.bdt.rules.assessment import fullest, peak_load
from nf.bdt.rules.ledger import page_names
from nf.bdt.settings import MAX_HORIZON_DAYS
from nf.bdt.store.policies import BdtStore
from nf.ops.times import parse_moment
from nf.sbi.types import Model

_MOST_ROWS = 24
_ROW_SECONDS = (60, 300, 900, 1800, 3600, 7200, 14400, 21600, 43200, DAY, 2 * DAY, 7 * DAY)


@dataclass(frozen=True, slots=True)
class LoadRow:
    """An area's load in each direction, at the fullest moment of a window."""

    window: Window
    downlink: Load
    uplink: Load

    def document(self) -> "LoadDocument":
        return LoadDocument(TimeWindow.of(self.window), self.downlink, self.uplink)


class LoadDocument(Model):
    """Bits per second, at the fullest moment of the window."""

    time_window: TimeWindow
    downlink: Load
    uplink: Load


@dataclass(frozen=True, slots=True)
class ChartData:
    """The data of one area's chart: its load, capacity, prices and degradations over a window."""

    area: str
    rows: list[LoadRow]
    planned: Timeline
    """The downlink and uplink capacity as it would be without degradations."""
    available: Timeline
    prices: Timeline
    """The rating group at each moment, as an index into `rating_groups`."""
    rating_groups: list[int]
    degradations: list[tuple[Window, float]]
    """The window and the capacity factor of each degradation."""
    next_booked: int | None
    """The first moment after the window at which something is booked."""


@dataclass(frozen=True, slots=True)
class Charts:
    """The data of some areas' charts, and every area that is overloaded at a moment to come."""

    areas: list[ChartData]
    overloaded: dict[str, tuple[int, int]]
    """The first such moment in each area and its direction (1 is the uplink), earliest first."""


@dataclass(frozen=True, slots=True)
class Peak:
    """An area's highest load in each direction, and the window in which it is fullest."""

    area: str
    downlink: Load
    uplink: Load
    fullest: Window

    @property
    def share(self) -> float:
        return max(self.downlink.share, self.uplink.share)


@dataclass(frozen=True, slots=True)
class LoadReport:
    zone: ZoneInfo
    areas: dict[str, list[LoadRow]]

    def peaks(self) -> list[Peak]:
        """The peak of each area in which something is booked, the fullest first."""
        peaks = (
            Peak(
                area,
                fullest(row.downlink for row in rows),
                fullest(row.uplink for row in rows),
                max(rows, key=lambda row: max(row.downlink.share, row.uplink.share)).window,
            )
            for area, rows in self.areas.items()
        )
        return sorted((peak for peak in peaks if peak.share), key=lambda p: (-p.share, p.area))


class TooFarError(UserError):
    """The window of a report reaches further from now than any booking can."""


class Capacity:
    """Works out the load of areas from the conditions and the ledger."""

    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def load(self, areas: Sequence[str], window: Window, *, open_ended: bool) -> LoadReport:
        """The load of `areas`, or of all areas if none is named.

        With `open_ended`, the window extends to the end of the last day that has a booking.
        """
        conditions = await self._store.conditions.current()
        ledger = await self._store.whole_ledger()
        if open_ended:
            window = Window(window.start, max(window.stop, ledger.ahead(window.start).stop))
        if max(abs(moment - time.time()) for moment in window) > (MAX_HORIZON_DAYS + 2) * DAY:
            raise TooFarError(f"must be within {MAX_HORIZON_DAYS} days of now")
        plan = conditions.plan
        zone = ZoneInfo(plan.time_zone)
        parts = _row_windows(window, zone)
        rows = {
            area: [LoadRow(part, *peak_load(conditions, ledger, area, part)) for part in parts]
            for area in chosen_areas(plan, areas)
        }
        return LoadReport(zone, rows)

    async def charts(self, area: str, window: Window, *, parts: int, most: int) -> Charts:
        """The chart data of `area`, or else of up to `most` areas.

        Overloaded areas come first, however far ahead that is. Those with bookings on the window's
        days follow, then those that are degraded in it, and then those with other bookings.
        """
        conditions = await self._store.conditions.current()
        ledger, plan = await self._store.whole_ledger(), conditions.plan
        found = await overloads_in(ledger, conditions)
        overloaded = dict(sorted(((n, found.first(n)) for n in found.free), key=lambda x: x[::-1]))
        booked, length = ledger.areas, window.seconds // parts

        def urgency(name: str) -> tuple[int, bool, bool, bool]:
            idle = ledger.pages.keys().isdisjoint(page_names([name], window))
            since, _ = overloaded.get(name, (END_OF_TIME, 0))
            return since, idle, not conditions.worst([name], window), name not in booked

        names = sorted(chosen_areas(plan, [area] if area else []), key=urgency)
        spans = [Window(at, at + length) for at in range(window.start, window.stop, length)]

        def data(name: str) -> ChartData:
            later = ledger.booked(name, ledger.ahead(window.stop))
            return ChartData(
                name,
                [LoadRow(span, *peak_load(conditions, ledger, name, span)) for span in spans],
                plan.capacity(name, window),
                conditions.capacity(name, window),
                plan.prices([name], window),
                plan.rating_groups,
                [
                    (shown, each.capacity_factor)
                    for each in conditions.degradations
                    if (shown := each.window.overlap(window)) and name in each.areas_in(plan)
                ],
                next((at.start for at, rates in later if any(rates)), None),
            )

        shown = await compute(ledger.size + parts * most, lambda: list(map(data, names[:most])))
        return Charts(shown, overloaded)


def window_between(start: str, stop: str, prefix: str = "") -> Window:
    """The window between two times that an operator typed. A relative `stop` counts from `start`.

    Errors put `prefix`, such as `--`, before the names `start` and `stop`.
    """
    first = parse_moment(f"{prefix}start", start, int(time.time()))
    window = Window(first, parse_moment(f"{prefix}stop", stop, first))
    if window.seconds <= 0:
        raise UserError(f"{prefix}stop must be later than {prefix}start")
    return window


def _row_windows(window: Window, zone: ZoneInfo) -> list[Window]:
    """Cuts `window` into rows of a round length, which start at round times in the zone."""
    lengths = (*_ROW_SECONDS, -(-window.seconds // (_MOST_ROWS * DAY)) * DAY)
    length = next(seconds for seconds in lengths if window.seconds <= seconds * _MOST_ROWS)
    clock = datetime.fromtimestamp(window.start, zone)
    first = window.start - (clock.hour * 3600 + clock.minute * 60 + clock.second) % length
    return [
        Window(max(start, window.start), min(start + length, window.stop))
        for start in range(first, window.stop, length)
    ]
