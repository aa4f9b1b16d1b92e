"""`nf nrf`: our registration at the NRF."""

import time

import click

from nf.admin.nrf import withdraw
from nf.base.errors import NotFoundError
from nf.cli.options import change_store, dry_run_option, json_option, with_settings, with_store
from nf.cli.output import duration, print_json, print_line, print_table
from nf.config import Settings
from nf.nrf.state import Standing, State, read_state, set_withdrawn


@click.group()
def nrf() -> None:
    """Show, end or resume our registration at the NRF."""


@nrf.command()
@json_option
@with_settings
def status(settings: Settings, as_json: bool) -> None:
    """Show each profile. Exits with 1 unless all are registered."""
    state = with_store(settings, read_state)
    if as_json:
        print_json(describe_state(state))
    elif state.profiles:
        print_state(state)
    if state.withdrawn:
        raise NotFoundError("deregistered; `nf nrf register` undoes that")
    if not state.profiles:
        raise NotFoundError("no replica with nrf.uri or nrf.scp_uri is running")
    if not all(standing.registered for standing in state.profiles):
        raise NotFoundError("not every profile is registered")


@nrf.command()
@dry_run_option
@with_settings
def deregister(settings: Settings, dry_run: bool) -> None:
    """Remove our profiles from the NRF, and keep them away until `nf nrf register`."""
    ids = change_store(settings, lambda s: withdraw(settings, s, dry_run=dry_run), dry_run=dry_run)
    for nf_type, instance_id in ids.items():
        print_line(f"{'would deregister' if dry_run else 'deregistered'} {nf_type} {instance_id}")


@nrf.command()
@dry_run_option
@with_settings
def register(settings: Settings, dry_run: bool) -> None:
    """Undo `nf nrf deregister`."""
    if not dry_run:
        change_store(settings, lambda store: set_withdrawn(store, False))
        print_line("running replicas register now, and others when they start")
    elif change_store(settings, read_state, dry_run=True).withdrawn:
        print_line("would undo the deregistration")
    else:
        print_line("would change nothing: there is no deregistration to undo")


def print_state(state: State) -> None:
    print_table(
        ("TYPE", "INSTANCE ID", "REGISTERED", "HEARTBEAT", "PROBLEM"),
        (
            (
                s.nf_type,
                s.instance_id,
                f"for {duration(time.time() - s.since)}" if s.registered else "no",
                f"{s.heartbeat}s" if s.heartbeat else "",
                s.error,
            )
            for s in state.profiles
        ),
    )


def describe_state(state: State) -> dict[str, object]:
    return {"withdrawn": state.withdrawn, "profiles": list(map(_shown, state.profiles))}


def _shown(standing: Standing) -> dict[str, object]:
    return {
        "nfType": standing.nf_type,
        "nfInstanceId": standing.instance_id,
        "registered": standing.registered,
        "heartBeatTimer": standing.heartbeat or None,
        "problem": standing.error or None,
    }
