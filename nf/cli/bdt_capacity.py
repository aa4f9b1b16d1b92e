"""`nf bdt load`, `degrade` and `degradations`: the capacity over time."""

import re
import shutil
import sys
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

import click

from nf.base.errors import NotFoundError, UserError
from nf.bdt.model.data_types import TimeWindow
from nf.bdt.model.degradation import DegradationRequest
from nf.bdt.model.places import parse_places, places_in
from nf.bdt.model.steps import DAY, END_OF_TIME, Window
from nf.bdt.procedures.degradations import PlacedDegradation
from nf.bdt.procedures.load import LoadRow, TooFarError
from nf.bdt.service import Bdt
from nf.bdt.settings import DEFAULT_AREA
from nf.cli import bdt_chart
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.output import print_json, print_line, print_table
from nf.config import Settings
from nf.sbi.problem import Problem
from nf.sbi.types import parse_date_time

T = TypeVar("T")

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": DAY}

_start_option = click.option(
    "--start", default="now", metavar="TIME", help="RFC 3339, or from now: +2h [default: now]."
)
_STOP_HELP = "RFC 3339, or from the start: +90m, +2h, +1d"


@click.command()
@click.option("--area", "areas", multiple=True, metavar="NAME", help="Only this area; repeatable.")
@_start_option
@click.option("--stop", metavar="TIME", help=f"{_STOP_HELP} [default: after the last booking].")
@json_option
@with_settings
def load(
    settings: Settings, areas: tuple[str, ...], start: str, stop: str | None, as_json: bool
) -> None:
    """Draw booked against available capacity over time."""
    window = _window(start, stop or "+1d")
    try:
        report = _run(settings, lambda bdt: bdt.capacity.load(areas, window, open_ended=not stop))
    except TooFarError as error:
        raise UserError(f"--start and --stop {error}") from None
    if as_json:
        print_json({area: list(map(_row_document, rows)) for area, rows in report.areas.items()})
        return
    terminal = sys.stdout.isatty()
    glyphs = (
        bdt_chart.BLOCKS if terminal and "utf" in sys.stdout.encoding.lower() else bdt_chart.ASCII
    )
    columns = shutil.get_terminal_size().columns if terminal else 100
    for area, rows in report.areas.items():
        click.echo("\n".join(bdt_chart.draw(area, rows, report.zone, glyphs, columns)) + "\n")
    click.echo(bdt_chart.legend(glyphs))


@click.command()
@click.option("--factor", type=float, required=True, help="Share of capacity left, from 0 to 1.")
@_start_option
@click.option("--stop", required=True, metavar="TIME", help=f"{_STOP_HELP}.")
@click.option("--area", "areas", multiple=True, metavar="NAME", help="An area of the plan.")
@click.option("--tai", "tais", multiple=True, metavar="MCC-MNC-TAC", help="A tracking area.")
@click.option("--ncgi", "ncgis", multiple=True, metavar="MCC-MNC-CELL", help="An NR cell.")
@click.option("--ecgi", "ecgis", multiple=True, metavar="MCC-MNC-CELL", help="An E-UTRA cell.")
@click.option("--ran-node", "ran_nodes", multiple=True, metavar="MCC-MNC-NODE", help="A RAN node.")
@json_option
@with_settings
def degrade(
    settings: Settings,
    factor: float,
    start: str,
    stop: str,
    areas: tuple[str, ...],
    as_json: bool,
    **places: tuple[str, ...],
) -> None:
    """Lower the capacity for a time, and warn the bookings that no longer fit.

    Areas and places can be repeated. Without any, every area is degraded.
    """
    if not 0 <= factor <= 1:
        raise UserError("--factor must be from 0 to 1")
    try:
        info = parse_places(**places)
    except ValueError as error:
        raise UserError(str(error)) from None
    window = TimeWindow.of(_window(start, stop))
    request = DegradationRequest(window, factor, info, tuple(dict.fromkeys(areas)))
    added = _run(settings, lambda bdt: bdt.degradations.add(request))
    written = (text for kind in ("tais", "ncgis", "ecgis", "ran_nodes") for text in places[kind])
    for text, place in zip(written, places_in(info), strict=True):
        if place.key() in added.unlisted:
            print_line(f"nf: no area lists {text}, so all of {DEFAULT_AREA} is degraded", err=True)
    if as_json:
        print_json(added.degradation)
    else:
        _print_degradations([added])


@click.group()
def degradations() -> None:
    """List and delete degradations."""


@degradations.command("list")
@json_option
@with_settings
def list_degradations(settings: Settings, as_json: bool) -> None:
    """List the degradations, earliest first."""
    found = _run(settings, lambda bdt: bdt.degradations.all())
    if as_json:
        print_json([each.degradation for each in found])
    else:
        _print_degradations(found)


@degradations.command("delete")
@click.argument("degradation_id", metavar="ID")
@with_settings
def delete_degradation(settings: Settings, degradation_id: str) -> None:
    """Give the capacity back."""
    if not _run(settings, lambda bdt: bdt.degradations.delete(degradation_id)):
        raise NotFoundError(f"no degradation has the id {degradation_id}")
    print_line(f"Deleted degradation {degradation_id}")


def _run(settings: Settings, work: Callable[[Bdt], Awaitable[T]]) -> T:
    try:
        return with_store(settings, lambda store: work(Bdt(settings.bdt, store)))
    except Problem as problem:
        subject = "the window " if problem.param == "/timeWindow" else ""
        raise UserError(subject + problem.detail) from None


def _window(start: str, stop: str) -> Window:
    first = _moment("--start", start, int(time.time()))
    window = Window(first, _moment("--stop", stop, first))
    if window.seconds <= 0:
        raise UserError("--stop must be later than --start")
    return window


def _moment(flag: str, text: str, origin: int) -> int:
    text = text.strip().lower()
    if text == "now":
        return int(time.time())
    if relative := re.fullmatch(r"\+?([0-9]{1,9})([smhd])", text):
        return min(origin + int(relative[1]) * _UNITS[relative[2]], END_OF_TIME)
    try:
        return int(parse_date_time(text).timestamp())
    except ValueError as error:
        raise UserError(f"{flag} {error}, or a time such as +2h") from None


def _row_document(row: LoadRow) -> dict[str, Any]:
    return {"timeWindow": TimeWindow.of(row.window), "downlink": row.downlink, "uplink": row.uplink}


def _print_degradations(shown: Iterable[PlacedDegradation]) -> None:
    rows = (
        (
            each.id,
            each.time_window.start_time,
            each.time_window.stop_time,
            f"{each.capacity_factor:g}",
            ",".join(areas),
            each.source,
        )
        for each, areas in ((placed.degradation, placed.areas) for placed in shown)
    )
    print_table(("ID", "START", "STOP", "FACTOR", "AREAS", "SOURCE"), rows)
