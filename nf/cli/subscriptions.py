"""`nf subscriptions`."""

import click

from nf.admin.services import SERVICES
from nf.admin.subscribers import list_subscribers
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.output import duration, print_json, print_line, print_table
from nf.config import Settings


@click.group()
def subscriptions() -> None:
    """Subscribers to BSF events, PFD changes and BDT warnings."""


@subscriptions.command("list")
@click.option("--service", type=click.Choice(SERVICES, case_sensitive=False))
@click.option("--failing", is_flag=True, help="Only those whose last attempt failed.")
@json_option
@with_settings
def list_(settings: Settings, service: str | None, failing: bool, as_json: bool) -> None:
    """List each subscriber with its delivery health, the failing ones first."""
    services = [service] if service else SERVICES
    rows = with_store(settings, lambda s: list_subscribers(settings, s, services, failing=failing))
    if as_json:
        print_json(rows)
    elif not rows:
        print_line(f"There are no {'failing ' * failing}subscriptions.")
    else:
        print_table(
            ("SERVICE", "ID", "URI", "STATE", "WAITING", "DELIVERED", "FAILURES", "ERROR"),
            (
                (
                    *(r.service, r.id, r.uri, r.state, _span(r.waiting_seconds)),
                    *(_span(r.last_delivery_seconds_ago, " ago"), r.failures, r.error),
                )
                for r in rows
            ),
        )


def _span(seconds: float | None, suffix: str = "") -> str:
    return "" if seconds is None else duration(seconds) + suffix
