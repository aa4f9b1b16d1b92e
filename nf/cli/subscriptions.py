"""`nf subscriptions`, which lists subscribers with their delivery health, and deletes them."""

import sys
from collections.abc import Sequence

import click

from nf.admin.subscribers import SubscriberHealth, delete_subscribers, list_subscribers
from nf.base.errors import UnavailableError
from nf.base.words import counted, duration
from nf.cli.options import change_store, dry_run_option, json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table
from nf.config import Settings
from nf.ops.audit import Audit
from nf.services import SERVICES, Services
from nf.store.errors import StoreError

_service_option = click.option("--service", type=click.Choice(SERVICES, case_sensitive=False))


@click.group()
def subscriptions() -> None:
    """Subscribers to BSF events, PFD changes and BDT warnings."""


@subscriptions.command("list")
@_service_option
@click.option("--failing", is_flag=True, help="Only those whose last attempt failed.")
@click.option("--search", metavar="TEXT", default="", help="A part of the URI, id or last error.")
@json_option
@with_settings
def list_(
    settings: Settings, service: str | None, failing: bool, search: str, as_json: bool
) -> None:
    """List each subscriber with its delivery health, the failing ones first.

    A BDT policy whose warnings are turned off has the state "off" on a terminal, and "active" false
    in JSON.
    """
    rows = with_store(
        settings,
        lambda services: list_subscribers(services, service, failing=failing, search=search),
    )
    if rows or as_json:
        _show(rows, as_json)
    elif search:
        print_line(f"No {'failing ' * failing}subscription matches.")
    else:
        print_line(f"There are no {'failing ' * failing}subscriptions.")


@subscriptions.command()
@click.argument("ids", nargs=-1, required=True)
@_service_option
@dry_run_option
@json_option
@with_settings
def delete(
    settings: Settings, ids: Sequence[str], service: str | None, dry_run: bool, as_json: bool
) -> None:
    """End subscriptions by id or Location. If one is unknown, none is ended.

    What was waiting for them is discarded, and the subscribers are not told. A BDT policy keeps its
    booking, and loses its warnings. If those are already off, the command still succeeds.
    """

    async def end(services: Services, audit: Audit) -> list[SubscriberHealth]:
        gone: list[SubscriberHealth] = []
        try:
            return await delete_subscribers(
                services, ids, service=service, dry_run=dry_run, audit=audit, deleted=gone.append
            )
        except StoreError as error:
            if not gone:
                raise
            ended = ", ".join(row.id for row in gone)
            raise UnavailableError(f"the store failed ({error}) after deleting {ended}") from None

    rows = change_store(settings, end, dry_run=dry_run)
    _show(rows, as_json)
    verb = "Would delete" if dry_run else "Deleted"
    print_line(f"{verb} {counted(sum(row.active for row in rows), 'subscription')}.", err=as_json)
    if off := [row.id for row in rows if not row.active]:
        print_line(f"The warnings of {', '.join(off)} were already off.", err=True)
    if any(row.service == "bdt" for row in rows):
        print_line("A BDT policy keeps its booking: only its warnings are turned off.", err=True)


def _show(rows: Sequence[SubscriberHealth], as_json: bool) -> None:
    if as_json:
        print_json(rows)
        return
    print_table(
        ("SERVICE", "ID", "URI", "STATE", "WAITING", "DELIVERED", "FAILURES", "ERROR"),
        (
            (
                *(r.service, r.id, r.uri, _state(r), _span(r.waiting_seconds)),
                *(_span(r.last_delivery_seconds_ago, " ago"), r.failures, r.error),
            )
            for r in rows
        ),
    )


def _state(row: SubscriberHealth) -> str:
    return "off" if sys.stdout.isatty() and not row.active else row.state


def _span(seconds: float | None, suffix: str = "") -> str:
    return "" if seconds is None else duration(seconds) + suffix
