"""The console's front page, with the status report and charts of the recent traffic."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from aiohttp import web

from nf.admin.inventory import LABELS
from nf.admin.status import report_status
from nf.console.charts import Box, Scale, ceiling
from nf.console.request import PageRequest
from nf.ops.own import OWN
from nf.ops.traffic import TICK_SECONDS, Moment

_TICKS_A_MINUTE = 60 // TICK_SECONDS


class Plot(NamedTuple):
    """One traffic chart: the top of its axis, and each series' SVG path and latest value."""

    top: float
    paths: list[str]
    latest: list[float | None]
    area: str
    """The area under the first series."""
    gaps: list[Box]
    """The stretches on which no replica has reported."""


async def show(request: PageRequest) -> web.Response:
    report = await report_status(request.services, request.incoming.config_dict.get(OWN))
    traffic = [tick.moment for tick in report.facts.ticks]
    # The charts begin at the first request, so a cluster that has just started fills them too.
    silent = len(list(takewhile(lambda moment: not moment.requests, traffic)))
    minutes = math.ceil((len(traffic) - silent) / _TICKS_A_MINUTE)
    return request.page(
        "overview",
        503 if report.facts.store.outage else 200,
        report=report,
        facts=report.facts,
        labels=LABELS,
        traffic=traffic,
        minutes=minutes,
        plots=_plots(traffic[-minutes * _TICKS_A_MINUTE :]) if minutes else {},
    )


def _plots(traffic: Sequence[Moment]) -> dict[str, Plot]:
    def plot(*members: str, factor: float = 1) -> Plot:
        series = [
            [(v := getattr(m, name)) and v * factor if m.known else None for m in traffic]
            for name in members
        ]
        scale = Scale(0, len(traffic) - 1, ceiling(value for each in series for value in each))
        paths, latest = list(map(scale.line, series)), [each[-1] for each in series]
        gaps = scale.gaps([not moment.known for moment in traffic])
        return Plot(scale.top, paths, latest, scale.area(series[0]), gaps)

    return {
        "requests": plot("requests"),
        "errors": plot("failed", "refused"),
        "latency": plot("median_seconds", "p99_seconds", factor=1000),
    }
