"""`nf pfd`, which applies a file or a list, and shows, exports or removes applications' PFDs."""

import sys
from collections.abc import Sequence
from typing import get_args

import click

from nf.base.textfile import read_bytes, read_within
from nf.base.words import counted
from nf.cli.options import (
    FILE,
    change_store,
    dry_run_option,
    json_option,
    not_empty,
    with_settings,
    with_store,
)
from nf.cli.terminal.output import print_json, print_line, print_table, print_warning
from nf.cli.terminal.progress import Progress
from nf.config import Settings
from nf.ops.audit import Audit
from nf.pfd.files.formats import FORMATS, MAX_FILE_BYTES, CatalogueError, Reading, read_catalogue
from nf.pfd.files.plain_list import ListTarget
from nf.pfd.procedures.catalogue import StoredApplication
from nf.pfd.procedures.changes import Change, tally
from nf.pfd.procedures.plan import Merge, Plan
from nf.sbi.types import format_date_time
from nf.services import Services
from nf.store.opening import is_missing

_strict_option = click.option("--strict", is_flag=True, help="Refuse a FILE that draws a warning.")


@click.group()
def pfd() -> None:
    """Provision and inspect packet flow descriptions."""


@pfd.command()
@click.argument("file", type=FILE, callback=not_empty)
@dry_run_option
@click.option("--prune", is_flag=True, help="Remove your applications that FILE leaves out.")
@_strict_option
@click.option(
    "--merge",
    type=click.Choice(get_args(Merge), False),
    default="stop",
    help="If FILE is an export and conflicts with later changes: stop (the default), keep theirs,"
    " or take mine. 'off' applies FILE as written, and so undoes all later changes.",
)
@with_settings
def apply(
    settings: Settings, file: str, dry_run: bool, prune: bool, strict: bool, merge: Merge
) -> None:
    """Make the store match a YAML, JSON, CSV or .xlsx FILE ('-' reads standard input)."""
    reading = _reading_of(file, settings, strict)

    async def work(services: Services, audit: Audit) -> Plan:
        return await services.pfd.catalogue.apply(
            reading.catalogue,
            origin=reading.origin,
            merge=merge,
            prune=prune,
            dry_run=dry_run,
            audit=audit,
        )

    plan = change_store(settings, work, dry_run=dry_run, create=True)
    for conflict in plan.conflicts:
        winner = "file" if merge == "mine" else "store"
        print_line(f"Conflict: {conflict}; the {winner}'s side wins.", err=True)
    for kept in plan.kept:
        print_line(f"Kept: {kept}.", err=True)
    _report_applied(plan, settings, dry_run)
    if plan.can_undo:
        undo = "--merge off" if prune else "--merge off, and --prune to remove what was added"
        print_warning(f"changes made after the export are kept; to go back to the file, use {undo}")


@pfd.command("import")
@click.argument("application", callback=not_empty)
@click.argument("pfd_id", metavar="PFD", callback=not_empty)
@click.argument("file", type=FILE, callback=not_empty)
@dry_run_option
@click.option("--subdomains", is_flag=True, help="Let a bare name include the names below it.")
@_strict_option
@with_settings
def import_list(
    settings: Settings,
    application: str,
    pfd_id: str,
    file: str,
    dry_run: bool,
    subdomains: bool,
    strict: bool,
) -> None:
    """Replace one PFD of an APPLICATION with the networks or domains that FILE lists."""
    reading = _reading_of(file, settings, strict, ListTarget(application, pfd_id, subdomains))

    async def work(services: Services, audit: Audit) -> Plan:
        return await services.pfd.catalogue.apply(
            reading.catalogue, keep_other_pfds=True, dry_run=dry_run, audit=audit
        )

    _report_applied(change_store(settings, work, dry_run=dry_run, create=True), settings, dry_run)


@pfd.command("list")
@json_option
@with_settings
def list_applications(settings: Settings, as_json: bool) -> None:
    """List the applications."""
    entries = with_store(settings, lambda services: services.pfd.catalogue.applications())
    if as_json:
        print_json([entry.document() for entry in entries])
    else:
        rows = ((e.application_id, len(e.pfds), e.owned_by, _changed(e)) for e in entries)
        print_table(("APPLICATION", "PFDS", "OWNER", "CHANGED"), rows)


@pfd.command()
@click.argument("application")
@json_option
@with_settings
def show(settings: Settings, application: str, as_json: bool) -> None:
    """Show the PFDs of an APPLICATION."""
    entry = with_store(settings, lambda services: services.pfd.catalogue.application(application))
    if as_json:
        print_json(entry.document())
    else:
        print_line(f"{application} ({entry.owned_by}, changed {_changed(entry)})")
        print_table(("PFD", "KIND", "RULE"), entry.rules)


@pfd.command()
@click.argument("applications", nargs=-1, required=True)
@dry_run_option
@with_settings
def delete(settings: Settings, applications: tuple[str, ...], dry_run: bool) -> None:
    """Remove APPLICATIONS, even those of an AF."""

    async def work(services: Services, audit: Audit) -> Plan:
        return await services.pfd.catalogue.delete(applications, dry_run=dry_run, audit=audit)

    _report(change_store(settings, work, dry_run=dry_run).changes, dry_run)


@pfd.command()
@click.argument("application", default="")
@click.option("--format", "kind", type=click.Choice(FORMATS, False), default="yaml")
@click.option("--bom", is_flag=True, help="Begin CSV with the mark by which Excel knows UTF-8.")
@click.option("--plain", is_flag=True, help="Leave out the remarks by which `apply` merges.")
@with_settings
def export(settings: Settings, application: str, kind: str, bom: bool, plain: bool) -> None:
    """Print every application, or one APPLICATION, in a form that `apply` reads."""
    exported = with_store(
        settings,
        lambda services: services.pfd.catalogue.export(kind, application, bom=bom, plain=plain),
    )
    click.echo(exported, nl=False)


def _reading_of(
    file: str, settings: Settings, strict: bool, into: ListTarget | None = None
) -> Reading:
    try:
        reading = _read(file, settings, strict, into)
    except CatalogueError as error:
        for warning in error.warnings:
            print_warning(warning)
        raise
    for warning in reading.warnings:
        print_warning(warning)
    return reading


def _read(file: str, settings: Settings, strict: bool, into: ListTarget | None) -> Reading:
    if file == "-":
        file = "standard input"
        data = read_within(sys.stdin.buffer, file, MAX_FILE_BYTES)
    else:
        data = read_bytes(file, MAX_FILE_BYTES)

    def read(limit: int) -> Reading:
        with Progress(f"applications read from {file}") as progress:
            return read_catalogue(data, file, limit, strict=strict, into=into, advance=progress.add)

    try:
        return read(settings.pfd.max_applications)
    except CatalogueError as error:
        # The limit stops only growth, and a store may have been filled under a higher one.
        if not error.too_many or is_missing(settings.redis):
            raise
        stored = with_store(settings, lambda services: services.pfd.catalogue.count())
        if stored <= settings.pfd.max_applications:
            raise
    return read(stored)


def _report_applied(plan: Plan, settings: Settings, dry_run: bool) -> None:
    for warning in plan.warnings:
        print_warning(warning)
    _report(plan.changes, dry_run, f", {plan.unchanged} unchanged")
    if not settings.pfd.enabled:
        print_warning("pfd.enabled is false, so no SMF is given these PFDs")


def _report(changes: Sequence[Change], dry_run: bool, more: str = "") -> None:
    for change in changes:
        print_line(f"{change.sign} {change.application_id}")
        for sign, rule in change.difference() if dry_run else ():
            print_line(f"    {sign} {'  '.join(rule)}")
    summary = tally(changes) + more
    print_line(f"{summary} (dry run: nothing was written)" if dry_run else summary)
    if dry_run and (removed := [change for change in changes if not change.after]):
        _print_removals(removed)


def _print_removals(removed: Sequence[Change]) -> None:
    pfds = counted(sum(len(change.before) for change in removed), "PFD")
    line = f"Would remove {counted(len(removed), 'application')} with {pfds}"
    if afs := sorted({change.owner.scs_as_id for change in removed if change.owner}):
        line += f", including what AF {', '.join(afs)} provisioned"
    print_line(f"{line}.", err=True)


def _changed(entry: StoredApplication) -> str:
    return format_date_time(entry.changed.replace(microsecond=0))
