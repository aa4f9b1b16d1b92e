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
@criterion_option("--session", help="The Session-Id of a call, in quotes.")
@criterion_option("--since", metavar="TIME", help="Such as 2h, 'yesterday 14:00' or RFC 3339.")
@criterion_option("--until", metavar="TIME", help="The same, or +10m to count from --since.")
@limit_option
@with_settings
def history(
    settings: Settings, errors: bool, limit: int, as_json: bool, **given: str | None
) -> None:
    """Print the latest failures, steps of calls and changes of bindings, oldest first.

    Each line matches every option given. The exit status is 1 if there is none. A search for a
    subscriber also finds a failure that names only an address which that subscriber had last.

    A line has the time in UTC, the peer, the operation, the result, the duration, the UE, an
    explanation and the result's name. The peer's name, and an address after "for", are what it has
    written in User-Agent and X-Forwarded-For. These fields follow, where they apply:

    \b
      reason    Why it failed, or why nf ended a session or removed a binding
      n5        The operation that an Rx request became, and the PCF's status
      dnn, pcf  The data network of a binding; the PCF of a binding or a call
      session   The call's Session-Id

    The JSON also has the replica, and the peer's traceparent and 3gpp-Sbi-Correlation-Info.

    \b
    TIME may be written in these ways:
      2h, '90m ago'              So long before now
      2030-01-30T13:05Z          In the zone given, as is '2:05pm Europe/Paris'
      'yesterday 14:05'          In this host's zone, whose name may follow
      yesterday, 2030-01-30      The start of that day, or its end for --until
      --until 14:10              On the day and in the zone of --since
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
