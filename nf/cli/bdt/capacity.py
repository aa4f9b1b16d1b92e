"""`nf bdt plan` and `nf bdt load`, which show the planned capacity and how much of it is booked."""

import shutil
import sys
from collections.abc import Sequence
from datetime import datetime

import click

from nf.base.errors import UserError
from nf.base.words import counted
from nf.bdt.model.booking import Load
from nf.bdt.model.rates import rounded_rate
from nf.bdt.procedures.load import LoadReport, LoadRow, TooFarError, window_between
from nf.bdt.procedures.plan import AreaView, PlanReport
from nf.cli.bdt import chart
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table, print_warning
from nf.config import Settings

_MOST_CHARTS, _MOST_AREAS_IN_FULL, _MOST_LISTED = 3, 8, 20

_areas_option = click.option(
    "--area", "areas", multiple=True, metavar="NAME", help="Only this area; repeatable."
)

start_option = click.option(
    "--start", default="now", metavar="TIME", help="RFC 3339, or from now: +2h [default: now]."
)
STOP_HELP = "RFC 3339, or from the start: +1h30m, +1d"


@click.command()
@_areas_option
@json_option
@with_settings
def plan(settings: Settings, areas: tuple[str, ...], as_json: bool) -> None:
    """Show the plan in force, and the replicas that have it.

    A plan with many areas gets one line for each; --area shows an area's places and hours.
    """
    report = with_store(settings, lambda services: services.bdt.plan.report(areas))
    if as_json:
        print_json(report)
        return
    _print_facts(report)
    if areas or len(report.areas) <= _MOST_AREAS_IN_FULL:
        for area in report.areas:
            _print_area(area, whole=bool(areas))
    else:
        print_line("")
        header = ("AREA", "PLACES", "DOWNLINK", "UPLINK", "RATING GROUPS")
        print_table(header, map(_area_cells, report.areas))
    for warning in report.warnings:
        print_warning(warning)


@click.command()
@_areas_option
@start_option
@click.option("--stop", metavar="TIME", help=f"{STOP_HELP} [default: after the last booking].")
@click.option(
    "--summary/--charts",
    default=None,
    help=f"A line or a chart for each area [default: lines for over {_MOST_CHARTS} on a terminal].",
)
@json_option
@with_settings
def load(
    settings: Settings,
    *,
    areas: tuple[str, ...],
    start: str,
    stop: str | None,
    summary: bool | None,
    as_json: bool,
) -> None:
    """Draw booked against available capacity over time."""
    window = window_between(start, stop or "+1d", prefix="--")
    try:
        report = with_store(
            settings,
            lambda services: services.bdt.capacity.load(areas, window, open_ended=not stop),
        )
    except TooFarError as error:
        raise UserError(f"--start and --stop {error}") from None
    terminal = sys.stdout.isatty()
    if summary is None:
        summary = terminal and not areas and len(report.areas) > _MOST_CHARTS
    if as_json:
        print_json({area: list(map(LoadRow.document, rows)) for area, rows in report.areas.items()})
    elif summary:
        _print_summary(report)
    else:
        blocks = terminal and "utf" in sys.stdout.encoding.lower()
        glyphs = chart.BLOCKS if blocks else chart.ASCII
        columns = shutil.get_terminal_size().columns if terminal else 100
        for area, rows in report.areas.items():
            click.echo("\n".join(chart.draw(area, rows, report.zone, glyphs, columns)) + "\n")
        click.echo(chart.legend(glyphs))


def _print_facts(report: PlanReport) -> None:
    agreeing = [f"{r.host} (pid {r.pid})" for r in report.replicas if r.agrees]
    unpublished = "" if report.published else ", from these settings: the store has no plan yet"
    facts = {
        "In force": report.name + unpublished,
        "Replicas": ", ".join(agreeing) or "none reports that it has it",
        "Time zone": report.time_zone,
        "Rating groups": ", ".join(map(str, report.rating_order)) + " (cheapest first)",
        "Cap for a UE": rounded_rate(report.max_ue_rate) if report.max_ue_rate else "none",
    }
    for name, value in facts.items():
        print_line(f"{name:14} {value}")


def _print_area(area: AreaView, *, whole: bool) -> None:
    print_line("")
    print_line(f"Area {area.name}")
    for kind, places in area.places.items():
        shown = places if whole else places[:2]
        rest = f" and {len(places) - len(shown):,} more" if shown != places else ""
        print_line(f"{kind}: {', '.join(shown)}{rest}")
    rows = (
        (
            ",".join(p.days),
            p.start,
            p.stop,
            *map(rounded_rate, (p.downlink, p.uplink)),
            p.rating_group,
        )
        for p in area.periods
    )
    print_table(("DAYS", "START", "STOP", "DOWNLINK", "UPLINK", "RATING GROUP"), rows)


def _area_cells(area: AreaView) -> Sequence[object]:
    downlink, uplink = zip(*((p.downlink, p.uplink) for p in area.periods), strict=True)
    groups = sorted({period.rating_group for period in area.periods})
    places = sum(map(len, area.places.values()))
    return area.name, f"{places:,}", _span(downlink), _span(uplink), ", ".join(map(str, groups))


def _span(rates: Sequence[int]) -> str:
    return " to ".join(map(rounded_rate, sorted({min(rates), max(rates)})))


def _print_summary(report: LoadReport) -> None:
    peaks = report.peaks()
    rows = (
        (
            peak.area,
            _load_cell(peak.downlink),
            _load_cell(peak.uplink),
            f"{datetime.fromtimestamp(peak.fullest.start, report.zone):%a %d %b %H:%M}",
        )
        for peak in peaks[:_MOST_LISTED]
    )
    if peaks:
        print_table(("AREA", "PEAK DOWNLINK", "PEAK UPLINK", f"FULLEST ({report.zone.key})"), rows)
        print_line("")
    over = sum(peak.share > 1 for peak in peaks)
    shown = f" The {_MOST_LISTED} fullest are shown." if len(peaks) > _MOST_LISTED else ""
    print_line(
        f"{counted(len(report.areas), 'area')}: {len(peaks):,} with bookings, {over:,} overloaded."
        f"{shown}"
    )
    print_line("Give --area NAME for the chart of one area, or --charts for all.")


def _load_cell(load: Load) -> str:
    booked = chart.share(load) if load.share < 9 else rounded_rate(load.booked)
    return f"{booked} of {rounded_rate(load.capacity)}"
