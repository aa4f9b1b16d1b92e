"""`nf bdt degrade` and `nf bdt degradations`, which lower capacity for a time and restore it."""

from collections.abc import Iterable

import click
import msgspec

from nf.base.errors import UserError
from nf.base.words import counted, id_in
from nf.bdt.model.data_types import DegradationRequest, TimeWindow
from nf.bdt.model.places import parse_places, places_in
from nf.bdt.procedures.degradations import DegradationEffect, PlacedDegradation
from nf.bdt.procedures.forecast import Forecast
from nf.bdt.procedures.load import window_between
from nf.bdt.settings import DEFAULT_AREA
from nf.cli.bdt.capacity import STOP_HELP, start_option
from nf.cli.bdt.warnings import print_forecast
from nf.cli.options import change_store, dry_run_option, json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table, print_warning
from nf.config import Settings
from nf.ops.audit import Audit
from nf.sbi.problem import Problem
from nf.services import Services


@click.command()
@click.option("--factor", type=float, required=True, help="Share of capacity left, from 0 to 1.")
@start_option
@click.option("--stop", required=True, metavar="TIME", help=f"{STOP_HELP}.")
@click.option("--area", "areas", multiple=True, metavar="NAME", help="An area of the plan.")
@click.option("--tai", "tais", multiple=True, metavar="MCC-MNC-TAC", help="A tracking area.")
@click.option("--ncgi", "ncgis", multiple=True, metavar="MCC-MNC-CELL", help="An NR cell.")
@click.option("--ecgi", "ecgis", multiple=True, metavar="MCC-MNC-CELL", help="An E-UTRA cell.")
@click.option("--ran-node", "ran_nodes", multiple=True, metavar="MCC-MNC-NODE", help="A RAN node.")
@dry_run_option
@json_option
@with_settings
def degrade(
    settings: Settings,
    *,
    factor: float,
    start: str,
    stop: str,
    areas: tuple[str, ...],
    dry_run: bool,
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
    window = TimeWindow.of(window_between(start, stop, prefix="--"))
    request = DegradationRequest(window, factor, info, tuple(dict.fromkeys(areas)))

    async def work(services: Services, audit: Audit) -> tuple[DegradationEffect, Forecast]:
        effect = await services.bdt.degradations.add(request, dry_run=dry_run, audit=audit)
        return effect, await effect.forecast()

    try:
        effect, forecast = change_store(settings, work, dry_run=dry_run)
    except Problem as problem:
        subject = "the window " if problem.param == "/timeWindow" else ""
        raise UserError(subject + problem.detail) from None
    added, verb = effect.placed, "would be" if dry_run else "is"
    written = (text for kind in ("tais", "ncgis", "ecgis", "ran_nodes") for text in places[kind])
    for text, place in zip(written, places_in(info), strict=True):
        if place.key() in added.unlisted:
            note = f"nf: no area lists {text}, so all of {DEFAULT_AREA} {verb} degraded"
            print_line(note, err=True)
    if not as_json:
        _print([added])
    elif dry_run:
        ids = [policy.id for policy in forecast.overbooked]
        foreseen = {"overbooked": ids, "consequences": forecast.documents()}
        print_json(msgspec.to_builtins(request) | foreseen)
    else:
        print_json(added.degradation)
    if effect.repeated:
        print_line("This degradation is there already, so nothing is added.", err=True)
    elif dry_run:
        areas_hit = counted(len(added.areas), "area")
        fitting = "" if forecast.overbooked else " Every booking that it touches would still fit."
        print_line(f"Would degrade {areas_hit}.{fitting}", err=as_json)
    print_forecast(forecast, dry_run=dry_run)
    if not settings.bdt.enabled:
        print_warning("bdt.enabled is false, so no transfer is planned or warned")


@click.group()
def degradations() -> None:
    """List and delete degradations."""


@degradations.command("list")
@json_option
@with_settings
def list_degradations(settings: Settings, as_json: bool) -> None:
    """List the degradations, earliest first."""
    found = with_store(settings, lambda services: services.bdt.degradations.all())
    if as_json:
        print_json([each.degradation for each in found])
    else:
        _print(found)


@degradations.command("delete")
@click.argument("degradation_id", metavar="ID")
@dry_run_option
@with_settings
def delete_degradation(settings: Settings, degradation_id: str, dry_run: bool) -> None:
    """Give the capacity back."""
    degradation_id = id_in(degradation_id)

    async def work(services: Services, audit: Audit) -> tuple[DegradationEffect, Forecast]:
        delete = services.bdt.degradations.delete
        effect = await delete(degradation_id, dry_run=dry_run, audit=audit)
        return effect, await effect.forecast()

    effect, forecast = change_store(settings, work, dry_run=dry_run)
    if dry_run:
        _print([effect.placed])
    print_line(f"{'Would delete' if dry_run else 'Deleted'} degradation {degradation_id}")
    if effect.covered and effect.overlapping:
        print_line("Other degradations keep the capacity as low as it was.", err=True)
    if overbooked := forecast.overbooked:
        verb = "would" if dry_run else "does" if len(overbooked) == 1 else "do"
        print_line(f"{counted(len(overbooked), 'booking')} {verb} still not fit.", err=True)
    print_forecast(forecast, dry_run=dry_run, name_overbooked=False)


def _print(shown: Iterable[PlacedDegradation]) -> None:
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
