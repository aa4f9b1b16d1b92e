"""The `--start` and `--stop` of the `nf bdt` commands."""

import click

from nf.bdt.model.steps import Window
from nf.bdt.procedures.load import window_between

start_option = click.option(
    "--start", default="now", metavar="TIME", help="RFC 3339, or from now: +2h [default: now]."
)
STOP_HELP = "RFC 3339, or from the start: +1h30m, +1d"


def parse_window(start: str, stop: str) -> Window:
    return window_between(start, stop, "--")
