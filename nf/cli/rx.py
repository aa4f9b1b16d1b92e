"""`nf rx`, which lists and ends the Rx sessions of calls and IMS registrations."""

import sys
from collections.abc import Sequence

import click

from nf.admin.calls import Filters, select
from nf.base.errors import UserError
from nf.base.paging import Page
from nf.base.words import counted, duration
from nf.cli.bindings import criteria_from, criterion_option
from nf.cli.options import (
    change_store,
    dry_run_option,
    json_option,
    limit_option,
    together,
    with_settings,
    with_store,
)
from nf.cli.rx_stand_ins import call, pcf
from nf.cli.terminal.output import print_json, print_line, print_table, print_warning
from nf.cli.terminal.progress import Progress
from nf.config import Settings
from nf.ops.audit import Audit
from nf.rx.procedures.operator.ending import NO_WORKER, Ended
from nf.rx.procedures.status import RxSession
from nf.services import Services

_filter_options = together(
    criterion_option("--address", help="An IPv4, IPv6 or MAC address of the UE."),
    criterion_option("--supi", help="With or without imsi-."),
    criterion_option("--gpsi", help="With or without msisdn-."),
    criterion_option("--pcscf", help="The P-CSCF's identity, or that of its Diameter agent."),
    criterion_option("--pcf", help="The PCF's identity, or the URL, host:port or host of its N5."),
    criterion_option("--session", help="A Session-Id."),
)


@click.group(commands=[call, pcf])
def rx() -> None:
    """List and end the Rx sessions of calls, or try a call."""


@rx.command("list")
@_filter_options
@limit_option
@json_option
@with_settings
def list_sessions(settings: Settings, limit: int, as_json: bool, **given: str | None) -> None:
    """Show all Rx sessions, or those that match every option given.

    A UE's sessions come newest first. Once its binding has gone, a search by its address or GPSI
    reads every session. A redirected session is found only by its UE or its Session-Id.

    A peer may also be named by the address of its Diameter connection. A name that fits no peer
    gives exit status 1, and one that fits several gives 2.

    \b
    The states:
      routed, translated  It lives, at a PCF with Diameter or with N5
      aborted             Its PCF has ended it
      ending              A peer must still be told; "owed" in JSON says which
    """
    filters = _filters(given)

    async def run(services: Services) -> Page[RxSession]:
        wanted = await select(services, filters)
        with Progress("sessions examined") as progress:
            return await services.rx_search.find(wanted, limit, progress.add)

    found = with_store(settings, run)
    if as_json:
        print_json(found.items)
    elif found.items:
        header = ("SESSION ID", "STATE", "AGE", "ADDRESS", "SUPI", "P-CSCF", "PCF")
        print_table(header, map(_row, found.items), spare=("AGE", "P-CSCF", "SUPI", "PCF"))
    else:
        print_line("No Rx session matches." if filters.given else "There are no Rx sessions.")
    if found.next:
        print_line(f"There are more than {limit}: raise --limit to see them.", err=True)


@rx.command()
@_filter_options
@dry_run_option
@click.option("--yes", is_flag=True, help="Do not ask first, even on a terminal.")
@json_option
@with_settings
def end(settings: Settings, dry_run: bool, yes: bool, as_json: bool, **given: str | None) -> None:
    """End the Rx sessions that match every option given, but for those opened meanwhile.

    Each P-CSCF gets an ASR, which ends the call, and each PCF an STR or a deletion. If the store
    fails midway, the command says how many sessions it has ended, and can be run again.
    """
    if not (filters := _filters(given)).given:
        raise UserError("give --address, --supi, --gpsi, --pcscf, --pcf or --session")

    def attempt(*, dry_run: bool, began: float | None = None) -> Ended:
        async def run(services: Services, audit: Audit) -> Ended:
            wanted = await select(services, filters)
            with Progress("sessions examined") as progress:
                return await services.rx_ender.end(
                    wanted, dry_run=dry_run, audit=audit, began=began, examined=progress.add
                )

        return change_store(settings, run, dry_run=dry_run)

    asks = not (dry_run or yes) and sys.stdin is not None and sys.stdin.isatty()
    ended = attempt(dry_run=dry_run or asks)
    if dry_run or asks:
        _show_sample(ended)
    if asks and ended.count:
        click.confirm(f"End {counted(ended.count, 'session')}?", abort=True, err=True)
        ended = attempt(dry_run=False, began=ended.began)
    if as_json:
        counts = {"workers": ended.workers, "redirected": ended.redirected}
        print_json({"sessions": ended.count, "dryRun": dry_run, **counts})
    else:
        print_line(f"{'Would end' if dry_run else 'Ended'} {counted(ended.count, 'session')}.")
    if ended.count and not ended.workers:
        print_warning(NO_WORKER)
    if ended.redirected:
        print_warning(f"{counted(ended.redirected, 'redirected session')} cannot be ended here")


def _filters(given: dict[str, str | None]) -> Filters:
    """The filters, which are checked before the store is opened."""
    filters = Filters(**given)
    criteria_from({"address": filters.address})
    return filters


def _show_sample(ended: Ended) -> None:
    for each in ended.sample:
        about = " ".join(filter(None, (each.session_id, *each.addresses, each.supi)))
        print_line(f"  {about} from {each.pcscf} at {each.pcf_name}", err=True)
    if rest := ended.count - len(ended.sample):
        print_line(f"  and {rest:,} more, which nf rx list shows", err=True)


def _row(each: RxSession) -> Sequence[object]:
    return (
        each.session_id,
        f"{each.state}:{each.reason}" if each.state == "ending" else each.state,
        duration(each.age_seconds),
        " ".join(each.addresses),
        each.supi,
        each.pcscf,
        each.pcf_name,
    )
