"""Printing lines, tables and JSON. Control characters in stored text are escaped.

Programs read standard output, so notes, warnings and progress go to standard error.
"""

import json
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click
import msgspec

from nf.base.logs import printable
from nf.cli.terminal.progress import cleared, working


def print_line(text: str, *, err: bool = False) -> None:
    with cleared():
        click.echo(printable(text), err=err)


def print_warning(text: str) -> None:
    print_line(f"Warning: {text}", err=True)


def print_json(value: Any) -> None:
    with working("Writing JSON"):
        text = json.dumps(msgspec.to_builtins(value), indent=2)
    with cleared():
        click.echo(text)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, spare: Sequence[str] = ()
) -> None:
    """Prints a table. In a pipe each row is one line, and on a terminal the table is made to fit.

    A table that is too wide loses its empty columns, and wraps cells between words. If that is not
    enough, the columns named in `spare` are left out, least needed first, with a note. Failing
    that, each row becomes a block with a line for each column. The first column, and any whose
    heading is or ends in `ID`, is never cut or wrapped.
    """
    cells = [["-" if c in (None, "") else printable(str(c)) for c in r] for r in (header, *rows)]
    lines: Iterable[str]
    if sys.stdout.isatty():
        from nf.cli.terminal.tables import fit

        lines = fit(cells, shutil.get_terminal_size().columns, spare)
    else:
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    with cleared():
        for line in lines:
            click.echo(line)
