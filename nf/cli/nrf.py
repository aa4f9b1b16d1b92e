"""`nf nrf`, which shows, ends or resumes our registration at the NRF."""

import click

from nf.admin.nrf import NrfDocument, rejoin, withdraw
from nf.app import App
from nf.base import clock
from nf.base.errors import NotFoundError
from nf.base.words import duration
from nf.cli.options import change_store, dry_run_option, json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table
from nf.config import Settings
from nf.nrf.state import State, read_state
from nf.ops.audit import Audit
from nf.services import Services


@click.group()
def nrf() -> None:
    """Show, end or resume our registration at the NRF."""


@nrf.command()
@json_option
@with_settings
def status(settings: Settings, as_json: bool) -> None:
    """Show each profile. Exits with 1 unless all are registered."""
    state = with_store(settings, lambda services: read_state(services.store))
    if as_json:
        print_json(NrfDocument.of(state))
    elif state.profiles:
        print_state(state)
    if state.withdrawn:
        raise NotFoundError("deregistered; `nf nrf register` undoes that")
    if not state.profiles:
        raise NotFoundError("no replica with nrf.uri or nrf.scp_uri is running")
    if not all(profile.registered for profile in state.profiles):
        raise NotFoundError("not every profile is registered")


@nrf.command()
@dry_run_option
@with_settings
def deregister(settings: Settings, dry_run: bool) -> None:
    """Remove our profiles from the NRF, and keep them away until `nf nrf register`."""

    async def work(services: Services, audit: Audit) -> dict[str, str]:
        App(services)  # This refuses settings that no running replica can have.
        return await withdraw(services, dry_run=dry_run, audit=audit)

    ids = change_store(settings, work, dry_run=dry_run)
    for label, instance_id in ids.items():
        print_line(f"{'would deregister' if dry_run else 'deregistered'} {label} {instance_id}")


@nrf.command()
@dry_run_option
@with_settings
def register(settings: Settings, dry_run: bool) -> None:
    """Undo `nf nrf deregister`."""
    withdrawn = change_store(
        settings,
        lambda services, audit: rejoin(services.store, dry_run=dry_run, audit=audit),
        dry_run=dry_run,
    )
    if not dry_run:
        print_line("running replicas register now, and others when they start")
    elif withdrawn:
        print_line("would undo the deregistration")
    else:
        print_line("would change nothing: there is no deregistration to undo")


def print_state(state: State) -> None:
    print_table(
        ("TYPE", "INSTANCE ID", "REGISTERED", "HEARTBEAT", "PROBLEM"),
        (
            (
                s.label,
                s.instance_id,
                f"for {duration(clock.time() - s.since)}" if s.registered else "no",
                f"{s.heartbeat}s" if s.heartbeat else "",
                s.error,
            )
            for s in state.profiles
        ),
    )
