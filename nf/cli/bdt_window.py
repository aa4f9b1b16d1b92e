"""The `--start` and `--stop` of the `nf bdt` commands."""

import time

import click

from nf.base.errors import UserError
from nf.bdt.model.steps import Window
from nf.cli.times import parse_moment

start_option = click.option(
    "--start", default="now", metavar="TIME", help="RFC 3339, or from now: +2h [default: now]."
)
STOP_HELP = "RFC 3339, or from the start: +1h30m, +1d"


def parse_window(start: str, stop: str) -> Window:
    first = parse_moment("--start", start, int(time.time()))
    window = Window(first, parse_moment("--stop", stop, first))
    if window.seconds <= 0:
        raise UserError("--stop must be later than --start")
    return window
