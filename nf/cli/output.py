"""Tables and JSON. Stored text reaches a terminal only with its control characters escaped."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

import click
import msgspec

from nf.base.logs import printable


def print_line(text: str, *, err: bool = False) -> None:
    click.echo(printable(text), err=err)


def print_json(value: Any) -> None:
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [["-" if c in (None, "") else printable(str(c)) for c in r] for r in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f}{unit}"
    return f"{max(seconds, 0):.0f}s"


class Progress:
    """A running count on standard error: in place on a terminal, and now and then elsewhere."""

    def __init__(self, what: str) -> None:
        self.count = 0
        self._what = what
        self._terminal = sys.stderr.isatty()
        self._shown = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            click.echo("\r\x1b[K", nl=False, err=True)

    def add(self, amount: int) -> None:
        self.count += amount
        if time.monotonic() - self._shown > (0.2 if self._terminal else 5):
            self._shown = time.monotonic()
            line = f"{self.count:,} {self._what}"
            click.echo(f"\r{line}" if self._terminal else line, nl=not self._terminal, err=True)
