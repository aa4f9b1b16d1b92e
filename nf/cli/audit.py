"""`nf audit`, which lists the changes that operators and AFs have made."""

import click

from nf.cli.options import json_option, limit_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table
from nf.config import Settings
from nf.ops.audit import KEPT, STREAMS, read_audit
from nf.ops.times import parse_since


@click.command()
@click.option("--since", metavar="TIME", help="RFC 3339, or how long ago: 2h, 7d.")
@limit_option
@json_option
@with_settings
def audit(settings: Settings, since: str | None, limit: int, as_json: bool) -> None:
    """Show what operators and AFs have changed, newest first.

    The record has their changes of PFDs, degradations and BDT policies, an operator's removals of
    bindings, subscriptions and Rx sessions, erasures, restores, switchovers, leaving or rejoining
    the NRF, and the subscriptions that a notifier drops. It has no dry run, and no routine work of
    a PCF, an SMF, a NEF or the NWDAF.

    \b
    DOOR says how a change was made, and what WHO then is:
      command             The user and the host; under sudo, who ran sudo
      console, admin-api  The caller's address, and whether it had the token
      northbound          The AF's scsAsId and its address
      notifier            The host of the notifier

    Behind a proxy, WHO also has the address that X-Forwarded-For gives.
    """
    first = parse_since("--since", since) if since else 0
    page = with_store(
        settings,
        lambda services: read_audit(services.store, min(limit, len(STREAMS) * KEPT), since=first),
    )
    if as_json:
        print_json(page.items)
    elif page.items:
        rows = ((e.time, e.who, e.door, e.action, e.what, e.ues) for e in page.items)
        print_table(("TIME", "WHO", "DOOR", "ACTION", "WHAT", "UES"), rows)
    else:
        print_line("No change is on record.")
    if page.next:
        print_line(f"There are more than {limit}: raise --limit to see them.", err=True)
