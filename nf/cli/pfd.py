"""`nf pfd`."""

import sys
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar

import click
import msgspec

from nf.base.errors import UserError
from nf.base.textfile import decode_text, read_text
from nf.cli.options import dry_run_option, json_option, with_settings, with_store
from nf.cli.output import print_json, print_line, print_table
from nf.config import Settings
from nf.pfd.files.fields import RULE_FIELDS
from nf.pfd.files.formats import FORMATS, MAX_FILE_BYTES, doubts, read_catalogue, write_catalogue
from nf.pfd.model import Pfd, PfdDataForApp
from nf.pfd.procedures.catalogue import Change, OperatorCatalogue, StoredApplication
from nf.pfd.service import Pfdf
from nf.sbi.types import format_date_time

T = TypeVar("T")


@click.group()
def pfd() -> None:
    """Provision and inspect packet flow descriptions."""


@pfd.command()
@click.argument("file")
@dry_run_option
@click.option("--prune", is_flag=True, help="Remove your applications that FILE leaves out.")
@with_settings
def apply(settings: Settings, file: str, dry_run: bool, prune: bool) -> None:
    """Make the store match a YAML, JSON or CSV FILE ('-' reads standard input)."""
    catalogue = read_catalogue(_read(file), "standard input" if file == "-" else file)
    for doubt in doubts(catalogue):
        print_line(f"nf: {doubt}", err=True)
    changes = _run(
        settings, lambda c: c.apply(catalogue, prune=prune, dry_run=dry_run), create=True
    )
    unchanged = len(catalogue) - sum(bool(change.after) for change in changes)
    _report(changes, dry_run, f", {unchanged} unchanged")


@pfd.command("list")
@json_option
@with_settings
def list_applications(settings: Settings, as_json: bool) -> None:
    """List the applications."""
    entries = _run(settings, OperatorCatalogue.applications)
    if as_json:
        print_json([_described(entry) for entry in entries])
    else:
        rows = ((e.application_id, len(e.pfds), _owner(e), _changed(e)) for e in entries)
        print_table(("APPLICATION", "PFDS", "OWNER", "CHANGED"), rows)


@pfd.command()
@click.argument("application")
@json_option
@with_settings
def show(settings: Settings, application: str, as_json: bool) -> None:
    """Show the PFDs of an APPLICATION."""
    entry = _run(settings, lambda catalogue: catalogue.application(application))
    if as_json:
        print_json(_described(entry))
    else:
        print_line(f"{application} ({_owner(entry)}, changed {_changed(entry)})")
        print_table(("PFD", "KIND", "RULE"), (rule for p in entry.pfds for rule in _rules(p)))


@pfd.command()
@click.argument("applications", nargs=-1, required=True)
@dry_run_option
@with_settings
def delete(settings: Settings, applications: tuple[str, ...], dry_run: bool) -> None:
    """Remove APPLICATIONS, even those of an AF."""
    _report(_run(settings, lambda c: c.delete(applications, dry_run=dry_run)), dry_run)


@pfd.command()
@click.option("--format", "kind", type=click.Choice(FORMATS, False), default="yaml")
@with_settings
def export(settings: Settings, kind: str) -> None:
    """Print every application in a form that `apply` reads."""
    catalogue = {
        entry.application_id: entry.pfds for entry in _run(settings, OperatorCatalogue.applications)
    }
    click.echo(write_catalogue(catalogue, kind).encode(), nl=False)


def _read(file: str) -> str:
    if file != "-":
        return read_text(file, MAX_FILE_BYTES)
    data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise UserError(f"standard input is larger than the limit of {MAX_FILE_BYTES} bytes")
    return decode_text(data, "standard input")


def _run(
    settings: Settings, work: Callable[[OperatorCatalogue], Awaitable[T]], *, create: bool = False
) -> T:
    return with_store(settings, lambda s: work(Pfdf(settings.pfd, s).catalogue), create=create)


def _report(changes: Sequence[Change], dry_run: bool, more: str = "") -> None:
    counts = dict.fromkeys("+~-", 0)
    for change in changes:
        sign = "-" if not change.after else "~" if change.before else "+"
        counts[sign] += 1
        print_line(f"{sign} {change.application_id}")
        if dry_run:
            _print_difference(change)
    summary = "{} added, {} changed, {} removed".format(*counts.values()) + more
    print_line(f"{summary} (dry run: nothing was written)" if dry_run else summary)


def _print_difference(change: Change) -> None:
    changed = set(change.pfd_ids)
    before, after = (
        dict.fromkeys(rule for p in pfds if p.pfd_id in changed for rule in _rules(p))
        for pfds in (change.before, change.after)
    )
    for sign, rules, others in (("-", before, after), ("+", after, before)):
        for rule in rules:
            if rule not in others:
                print_line(f"    {sign} {'  '.join(rule)}")


def _rules(content: Pfd) -> Iterator[tuple[str, str, str]]:
    members = msgspec.to_builtins(content)
    for field in RULE_FIELDS:
        for rule in members.get(field, ()):
            yield content.pfd_id, field.removesuffix("s"), rule
    if content.dn_protocol:
        yield content.pfd_id, "dnProtocol", content.dn_protocol


def _described(entry: StoredApplication) -> dict[str, Any]:
    data = PfdDataForApp(entry.application_id, entry.pfds)
    data.pfd_timestamp = format_date_time(entry.changed)
    return {**msgspec.to_builtins(data), "owner": entry.owner}


def _owner(entry: StoredApplication) -> str:
    return f"AF {entry.owner.scs_as_id}" if entry.owner else "operator"


def _changed(entry: StoredApplication) -> str:
    return format_date_time(entry.changed.replace(microsecond=0))
