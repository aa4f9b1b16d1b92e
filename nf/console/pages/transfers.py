"""The pages for background data transfer: capacity charts, policies and degradations."""

import functools
import re
import time
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aiohttp import web

from nf.base.errors import UserError
from nf.base.paging import page_of
from nf.bdt.model.booking import Load
from nf.bdt.model.data_types import DegradationRequest, TimeWindow
from nf.bdt.model.places import parse_places
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.procedures.load import ChartData, window_between
from nf.console.charts import Box, Scale, ceiling
from nf.console.request import ROWS, PageRequest
from nf.sbi.problem import Problem

_DAYS = ("1", "2", "7")
_BARS = {1: 96, 2: 96, 7: 168}
_MOST_CHARTS = 3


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


async def show(request: PageRequest) -> web.Response:
    return await _page(request, "")


async def degrade(request: PageRequest) -> web.Response:
    degradations, dry_run = request.services.bdt.degradations, not request.confirmed
    try:
        effect = await degradations.add(
            _degradation_request(request), dry_run=dry_run, audit=request.audit
        )
    except Problem as problem:
        subject = "the window " if problem.param == "/timeWindow" else ""
        return await _page(request, subject + problem.detail)
    except UserError as error:
        return await _page(request, str(error))
    if dry_run:
        return request.page("degrade", effect=effect, when=await _time_formatter(request))
    return request.redirect("/transfers", done="degraded")


async def restore(request: PageRequest) -> web.Response:
    """Deletes a degradation (a temporary reduction of capacity), which gives the capacity back."""
    degradations, dry_run = request.services.bdt.degradations, not request.confirmed
    effect = await degradations.delete(request["id"], dry_run=dry_run, audit=request.audit)
    if dry_run:
        return request.page("restore", effect=effect, when=await _time_formatter(request))
    return request.redirect("/transfers", done="restored")


async def delete(request: PageRequest) -> web.Response:
    policies, dry_run = request.services.bdt.policies, not request.confirmed
    deleted = await policies.delete([request["id"]], dry_run=dry_run, audit=request.audit)
    if dry_run:
        return request.page("delete_policy", policies=deleted, when=await _time_formatter(request))
    return request.redirect("/transfers", done="policy")


async def _page(request: PageRequest, error: str) -> web.Response:
    bdt, days = request.services.bdt, int(request["days"]) if request["days"] in _DAYS else 2
    direction, zone = int(request["direction"] == "uplink"), await bdt.plan.zone()
    now = int(time.time())
    hour = now - datetime.fromtimestamp(now, zone).minute * 60 - now % 60
    window, area = Window(hour, hour + days * DAY), "" if error else request["area"]
    chart_data = await bdt.capacity.chart_data(area, window, parts=_BARS[days], most=_MOST_CHARTS)
    policies = [p for p in await bdt.policies.all() if not area or area in p.areas]
    return request.page(
        "transfers",
        400 if error else 200,
        error=error,
        days=days,
        zone=zone.key,
        when=functools.partial(_format_time, zone),
        ticks=[hour + window.seconds * quarter // 4 for quarter in range(5)],
        charts=[_chart(each, window, direction) for each in chart_data],
        areas=await bdt.plan.area_names(),
        degradations=await bdt.degradations.all(),
        policies=page_of(policies, lambda policy: policy.sort_key, ROWS, request["cursor"]),
        count=len(policies),
    )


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
    return Chart(data, scale, available, planned, bars, max(load.share for _, load in loads))


def _degradation_request(request: PageRequest) -> DegradationRequest:
    try:
        percent = float(request["percent"])
    except ValueError:
        percent = -1
    if not 0 <= percent <= 100:
        raise UserError("the capacity left must be from 0 to 100 percent")
    try:
        places = parse_places(re.findall(r"[^\s,;]+", request["tais"]), (), (), ())
    except ValueError as error:
        raise UserError(str(error)) from None
    window = TimeWindow.of(window_between(request["start"] or "now", request["stop"]))
    areas = (request["in"],) if request["in"] else ()
    return DegradationRequest(window, percent / 100, places, areas)


async def _time_formatter(request: PageRequest) -> Callable[..., str]:
    return functools.partial(_format_time, await request.services.bdt.plan.zone())


def _format_time(zone: ZoneInfo, moment: int, form: str = "%a %d %b %H:%M") -> str:
    try:
        return f"{datetime.fromtimestamp(moment, zone):{form}}"
    except (OverflowError, ValueError):
        return "the end of time"
