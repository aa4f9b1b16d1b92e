"""The page for background data transfer: capacity charts, degradations and policies."""

import time
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aiohttp import web

from nf.base.errors import UserError
from nf.bdt.model.booking import Load
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.procedures.load import ChartData
from nf.bdt.procedures.policies import page_of_policies
from nf.bdt.settings import MAX_HORIZON_DAYS
from nf.console.charts import Box, Scale, ceiling
from nf.console.local_times import LocalTimes
from nf.console.request import ROWS, PageRequest

_DAYS = ("1", "2", "7")
_BARS = {1: 96, 2: 96, 7: 168}
_MOST_CHARTS = 3
_MOST_POLICIES_FOLLOWED = 2000
"""Each reading of the page reads every policy, so with more than these it does not refresh."""


class Bar(NamedTuple):
    """The booked load of one interval, as the boxes within and beyond the capacity."""

    start: int
    load: Load
    within: Box
    beyond: Box | None


class Chart(NamedTuple):
    """One area's chart.

    `planned` and `available` are the SVG paths of its capacity before and after degradations, which
    are temporary reductions of capacity.
    """

    data: ChartData
    scale: Scale
    available: str
    planned: str
    bars: list[Bar]
    peak: float
    prices: list[tuple[int, list[Window]]]
    """Each rating group in the chart, dearest first, with the times at which it applies."""


async def show(request: PageRequest) -> web.Response:
    bdt, days = request.services.bdt, int(request["days"]) if request["days"] in _DAYS else 2
    direction, zone = int(request["direction"] == "uplink"), await bdt.plan.zone()
    start, area = _start(request["day"].strip(), zone), request["area"].strip()
    window, day = Window(start, start + days * DAY), datetime.fromtimestamp(start, zone).date()
    charts = await bdt.capacity.charts(area, window, parts=_BARS[days], most=_MOST_CHARTS)
    every = await bdt.policies.all()
    policies = [policy for policy in every if not area or area in policy.areas]
    overbooked = [policy for policy in policies if policy.overbooked]
    listed = overbooked if request["overbooked"] else policies
    return request.page(
        "transfers",
        live=len(every) <= _MOST_POLICIES_FOLLOWED,
        now=time.time(),
        area=area,
        days=days,
        day=day,
        earlier=day - timedelta(days),
        later=day + timedelta(days),
        when=LocalTimes(zone),
        ticks=[start + window.seconds * quarter // 4 for quarter in range(5)],
        charts=[_chart(each, window, direction) for each in charts.areas],
        overloaded=charts.overloaded,
        areas=await bdt.plan.area_names(),
        degradations=await bdt.degradations.all(),
        policies=page_of_policies(listed, ROWS, request["cursor"]),
        count=len(policies),
        overbooked=len(overbooked),
    )


def _start(day: str, zone: ZoneInfo) -> int:
    """The start of the charts: that of the day, or of this hour if no day is given."""
    now = datetime.now(zone)
    if not day:
        return int(now.replace(minute=0, second=0).timestamp())
    try:
        chosen = date.fromisoformat(day)
    except ValueError:
        raise UserError(f"the day must be a date such as {now.date()}") from None
    if abs(chosen - now.date()).days > MAX_HORIZON_DAYS + 2:
        raise UserError(f"the day must be within {MAX_HORIZON_DAYS} days of now")
    return int(datetime.combine(chosen, datetime.min.time(), zone).timestamp())


def _chart(data: ChartData, window: Window, direction: int) -> Chart:
    loads = [(row.window, (row.downlink, row.uplink)[direction]) for row in data.rows]
    highest = [data.planned.highest()[direction], *(load.booked for _, load in loads)]
    scale, bars = Scale(*window, ceiling(highest)), []
    for span, load in loads:
        if load.booked:
            # The smallest booking still shows.
            fitting = max(min(load.booked, load.capacity), scale.top / 100 * bool(load.capacity))
            beyond = scale.box(*span, load.capacity, load.booked) if load.share > 1 else None
            bars.append(Bar(span.start, load, scale.box(*span, 0, fitting), beyond))
    available, planned = (
        scale.stairs((*span, values[direction]) for span, values in steps)
        for steps in (data.available, data.planned)
    )
    peak = max(load.share for _, load in loads)
    return Chart(data, scale, available, planned, bars, peak, _prices(data))


def _prices(data: ChartData) -> list[tuple[int, list[Window]]]:
    times: dict[int, list[Window]] = {}
    for window, (price,) in data.prices:
        spans = times.setdefault(price, [])
        joins = spans and spans[-1].stop == window.start
        spans.append(Window(spans.pop().start, window.stop) if joins else window)
    return [(data.rating_groups[price], times[price]) for price in sorted(times, reverse=True)]
