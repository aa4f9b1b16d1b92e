"""`nf bindings`, which lists, finds and removes the BSF's PCF bindings."""

import functools
from collections.abc import Sequence
from typing import Any

import click

from nf.base.errors import NotFoundError, UnavailableError, UserError
from nf.base.pasted import pasted
from nf.base.words import counted, duration
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.removal import InterruptedRemovalError, Removed
from nf.bsf.procedures.operator.search import Findings, FoundBinding, SeveralMatches
from nf.cli.options import (
    change_store,
    dry_run_option,
    json_option,
    limit_option,
    together,
    with_settings,
    with_store,
)
from nf.cli.terminal.output import print_json, print_line, print_table
from nf.cli.terminal.progress import Progress
from nf.config import Settings
from nf.ops.audit import Audit
from nf.services import Services


def _only_one(ctx: click.Context, param: click.Parameter, values: Sequence[object]) -> object:
    """Refuses two values for one option. Click would use the last, and silently drop the other."""
    if len(set(values)) > 1:
        raise click.BadParameter("give it once, and run the command again for the next value")
    return values[0] if values else None


def _instance_id(text: str) -> object:
    return click.UUID(pasted(text))


criterion_option = functools.partial(click.option, multiple=True, callback=_only_one)
_criteria_options = together(
    criterion_option("--subnet", help="Holds an address of the UE, such as 10.45.0.0/16."),
    criterion_option("--supi", help="With or without imsi-."),
    criterion_option("--gpsi", help="With or without msisdn-."),
    criterion_option("--pcf", help="The PCF's name or IP address, with or without a port."),
    criterion_option(
        "--pcf-id", type=_instance_id, metavar="UUID", help="The PCF's NF instance id."
    ),
    criterion_option("--dnn", help="The session's data network."),
    criterion_option("--ip-domain", help="The domain of the UE's IPv4 address."),
)
_address_option = criterion_option(
    "--address", help="IPv4, IPv6 or MAC address, matched as a discovery would."
)


@click.group()
def bindings() -> None:
    """List, find and remove PCF bindings."""


@bindings.command("list")
@_address_option
@_criteria_options
@limit_option
@json_option
@with_settings
def list_bindings(settings: Settings, limit: int, as_json: bool, **given: Any) -> None:
    """Show all bindings, or those that match every option given."""
    wanted = criteria_from(given)
    if not _search(settings, wanted, limit, as_json).bindings and not as_json:
        print_line("There are no bindings." if wanted == Criteria() else "No binding matches.")


@bindings.command()
@_address_option
@_criteria_options
@limit_option
@json_option
@with_settings
def find(settings: Settings, limit: int, as_json: bool, **given: Any) -> None:
    """Show the bindings that match every option given, and fail if none does."""
    wanted = criteria_from(given)
    if not wanted.selective:
        raise UserError(
            "give --address, --subnet, --supi, --gpsi, --pcf or --pcf-id, or use nf bindings list"
        )
    if not _search(settings, wanted, limit, as_json).bindings:
        raise NotFoundError("no binding matches")


@bindings.command()
@click.argument("ids", nargs=-1, required=True)
@dry_run_option
@json_option
@with_settings
def delete(settings: Settings, ids: Sequence[str], dry_run: bool, as_json: bool) -> None:
    """Remove bindings by id or Location. If one is unknown, none is removed."""

    async def run(services: Services, audit: Audit) -> Removed:
        return await services.bsf.removal.delete(ids, dry_run=dry_run, audit=audit)

    try:
        removed = change_store(settings, run, dry_run=dry_run)
    except InterruptedRemovalError as error:
        if error.removed.bindings:
            _show(error.removed.bindings, as_json)
        raise _interruption_error(error, "Give the remaining ids again, one at a time.") from None
    _show(removed.bindings, as_json)
    print_line(_summary(removed.count, dry_run), err=as_json)


@bindings.command()
@_criteria_options
@dry_run_option
@json_option
@with_settings
def purge(settings: Settings, dry_run: bool, as_json: bool, **given: Any) -> None:
    """Remove the bindings that match every option given, but for those made meanwhile."""
    wanted = criteria_from(given)
    if not wanted.selective:
        raise UserError("give --pcf, --pcf-id, --subnet, --supi or --gpsi")

    async def run(services: Services, audit: Audit) -> Removed:
        with Progress("bindings examined") as progress:
            return await services.bsf.removal.purge(
                wanted, dry_run=dry_run, audit=audit, examined=progress.add
            )

    try:
        removed = change_store(settings, run, dry_run=dry_run)
    except InterruptedRemovalError as error:
        raise _interruption_error(error, "Run the command again to remove the rest.") from None
    if not removed.count:
        wanted.check_understood()
    if dry_run:
        _show_sample(removed)
    if as_json:
        print_json({"bindings": removed.count, "dryRun": dry_run})
    else:
        print_line(_summary(removed.count, dry_run))


def criteria_from(given: dict[str, Any]) -> Criteria:
    try:
        return Criteria(**{name: str(value) for name, value in given.items() if value is not None})
    except CriterionError as error:
        raise UserError(f"--{error.criterion}: {error}") from None


def _search(settings: Settings, wanted: Criteria, limit: int, as_json: bool) -> Findings:
    async def run(services: Services) -> Findings:
        with Progress("bindings examined") as progress:
            return await services.bsf.search.find(wanted, limit, progress.add)

    found = with_store(settings, run)
    _show(found.bindings, as_json)
    if found.more:
        print_line(f"There are more than {limit}: raise --limit to see them.", err=True)
    if found.several:
        print_line(_discovery_outcome(found.several), err=as_json)
    return found


def _interruption_error(error: InterruptedRemovalError, remedy: str) -> UnavailableError:
    count, uncertain = error.removed.count, error.removed.uncertain
    if not (count or uncertain):
        return UnavailableError(f"{error}\nNothing was removed.")
    unconfirmed = f" Another {uncertain:,} may or may not have gone." if uncertain else ""
    return UnavailableError(f"{error}\n{_summary(count, dry_run=False)}{unconfirmed} {remedy}")


def _discovery_outcome(several: SeveralMatches) -> str:
    if several.chosen:
        return (
            f"A discovery by this address gets the newest of {several.matches}: {several.chosen}."
        )
    opening = f"A discovery by this address is ambiguous: {several.matches} bindings match."
    if several.filters:
        return f"{opening} They differ in {', '.join(several.filters)}, which a query can add."
    return f"{opening} No filter tells them apart: delete the stale ones, and see bsf.replace."


def _summary(count: int, dry_run: bool) -> str:
    return f"{'Would remove' if dry_run else 'Removed'} {counted(count, 'binding')}."


def _show(found: Sequence[FoundBinding], as_json: bool) -> None:
    if as_json:
        print_json(found)
    elif found:
        header = ("ID", "KIND", "AGE", "ADDRESS", "DOMAIN", "SUPI", "DNN", "SLICE", "PCF")
        print_table(header, map(_row, found), spare=("KIND", "SLICE", "AGE", "DNN", "PCF"))


def _show_sample(removed: Removed) -> None:
    for entry in removed.bindings:
        _, kind, _, address, _, supi, _, _, pcf = _row(entry)
        about = " ".join(str(part) for part in (kind, address, supi) if part)
        print_line(f"  {about} at {pcf}", err=True)
    if rest := removed.count - len(removed.bindings):
        print_line(f"  and {rest:,} more, which nf bindings list shows", err=True)


def _row(entry: FoundBinding) -> Sequence[object]:
    return (
        entry.id,
        entry.kind,
        duration(entry.age_seconds),
        " ".join(entry.addresses),
        entry.session.get("ipDomain"),
        entry.identity("supi"),
        entry.session.get("dnn"),
        entry.slice,
        entry.pcf,
    )
