"""`nf history`, which prints the stored failures, steps of calls and changes of bindings."""

import math

import click

from nf.base.errors import NotFoundError
from nf.cli.bindings import criterion_option
from nf.cli.options import limit_option, with_settings, with_store
from nf.cli.terminal.events import print_event
from nf.cli.terminal.output import print_line, print_warning
from nf.cli.trace import event_options
from nf.config import Settings
from nf.history.asking import OFF, value_of, wanted_from, why_nothing
from nf.history.search import HistoryPage
from nf.ops.times import Period, parse_period
from nf.sbi.types import format_time
from nf.services import Services


@click.command()
@event_options
@criterion_option("--session", help="The Session-Id of a call.")
@criterion_option("--since", metavar="TIME", help="Such as 2h, 'yesterday 14:00' or RFC 3339.")
@criterion_option("--until", metavar="TIME", help="The same, or +10m to count from --since.")
@limit_option
@with_settings
def history(
    settings: Settings, errors: bool, limit: int, as_json: bool, **given: str | None
) -> None:
    """Print the latest failures, steps of calls and changes of bindings, oldest first.

    Each line matches every option given. The exit status is 1 if there is none.
    """
    since, until = (value_of(f"--{name}", given[name]) or "" for name in ("since", "until"))
    period = parse_period(since, until, "--", "local")
    wanted = wanted_from(given, period, "--", errors=errors)

    async def search(services: Services) -> tuple[HistoryPage, str]:
        page = await services.history.page(wanted, limit)
        stored = services.recorder.stored
        return page, "" if page.items else await why_nothing(stored, settings.history)

    if period.assumed:
        print_line(_reading_of(period), err=True)
    page, lack = with_store(settings, search)
    for event in reversed(page.items):
        print_event(event, as_json, with_fields=True)
    for notice in page.notices if settings.history.enabled else [OFF, *page.notices]:
        print_warning(notice)
    if page.next:
        older = f"raise --limit, or give --until {page.items[-1].time}"
        print_line(f"These are the latest {limit:,}. For older ones, {older}.", err=True)
    if lack:
        raise NotFoundError(lack)


def _reading_of(period: Period) -> str:
    since = f" from {format_time(int(period.since))}" if period.since else ""
    until = f" until {format_time(int(period.until))}" if math.isfinite(period.until) else ""
    return f"A time without a zone is read as {period.assumed}, so this is{since}{until}."
