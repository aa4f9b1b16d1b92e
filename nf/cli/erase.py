"""`nf erase`, which removes a subscriber from the store."""

import sys

import click

from nf.admin.erase.places import WAIT_SECONDS, Erased, erase_subscriber
from nf.admin.erase.search import Subscriber
from nf.base.errors import UserError
from nf.base.words import counted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.cli.bindings import criterion_option
from nf.cli.options import change_store, dry_run_option, json_option, with_settings
from nf.cli.terminal.output import print_json, print_line, print_warning
from nf.config import Settings
from nf.ops.audit import Audit
from nf.services import Services


@click.command()
@criterion_option("--supi", help="With or without imsi-.")
@click.option(
    "--wait",
    type=click.IntRange(0),
    default=WAIT_SECONDS,
    show_default=True,
    metavar="SECONDS",
    help="The longest to wait for the peers.",
)
@dry_run_option
@click.option("--yes", is_flag=True, help="Do not ask first, even on a terminal.")
@json_option
@with_settings
def erase(
    settings: Settings, supi: str | None, wait: int, dry_run: bool, yes: bool, as_json: bool
) -> None:
    """Remove a subscriber from the store, and end its calls.

    Backups, logs and peers keep what they have.
    """
    if supi is None:
        raise UserError("give --supi")
    meant = Subscriber.typed(supi).supi

    def attempt(*, dry_run: bool) -> Erased:
        async def run(services: Services, audit: Audit) -> Erased:
            return await erase_subscriber(services, supi, dry_run=dry_run, audit=audit, wait=wait)

        return change_store(settings, run, dry_run=dry_run)

    asks = not (dry_run or yes) and sys.stdin is not None and sys.stdin.isatty()
    if asks and (found := attempt(dry_run=True).summary):
        print_line(f"{meant} is in {found}.", err=True)
        click.confirm("Erase this subscriber, and end its calls?", abort=True, err=True)
    result = attempt(dry_run=dry_run)
    if not result.summary:
        Criteria(supi=supi).check_understood()
    if as_json:
        print_json(result)
    elif result.summary:
        print_line(f"{'Would erase' if dry_run else 'Erased'} {meant} from {result.summary}.")
    else:
        print_line(f"Found nothing of {meant} to erase.")
    for each in result.remaining:
        print_warning(each.reason)
    if result.redirected:
        sessions = counted(result.redirected, "redirected session")
        print_warning(f"{sessions} cannot be ended here, only forgotten")
