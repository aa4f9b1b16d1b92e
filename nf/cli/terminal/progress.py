"""Progress lines on standard error, which show that a slow command is still at work."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Self

import click

from nf.base.logs import printable

DELAYS_ON_TERMINAL = (0.5, 0.2)
"""The seconds until the first progress line, and between lines, on a terminal."""
DELAYS_ELSEWHERE = (2.0, 5.0)
"""The same two delays when standard error is a file or a pipe."""


class Progress:
    """A running count, such as "1,200 bindings removed (3s)". A quick step shows nothing.

        with Progress("bindings removed") as progress:
            await work(advance=progress.add)

    A thread draws it, so it moves while the command computes or waits. On a terminal it is redrawn
    in place. Elsewhere a new line is printed now and then. If steps nest, the innermost is shown.
    """

    def __init__(self, what: str, *, counted: bool = True) -> None:
        self.count = 0
        self._what = printable(what)
        self._counted = counted

    def __enter__(self) -> Self:
        _DISPLAY.push(self)
        return self

    def __exit__(self, *_: object) -> None:
        _DISPLAY.remove(self)

    def __str__(self) -> str:
        return f"{self.count:,} {self._what}" if self._counted else self._what

    def add(self, amount: int) -> None:
        self.count += amount


def working(what: str) -> Progress:
    """Progress for a step with nothing to count: `with working("Reading pfds.yaml"): ...`."""
    return Progress(what, counted=False)


class _Display:
    """The stack of steps in progress, and the thread that draws the innermost one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._steps: list[Progress] = []
        self._ended = threading.Event()
        self._drawn = False

    def push(self, step: Progress) -> None:
        with self._lock:
            self._steps.append(step)
            if len(self._steps) == 1:
                self._ended = threading.Event()
                threading.Thread(target=self._tick, args=[self._ended], daemon=True).start()

    def remove(self, step: Progress) -> None:
        with self.cleared():
            self._steps.remove(step)
            if not self._steps:
                self._ended.set()

    @contextlib.contextmanager
    def cleared(self) -> Iterator[None]:
        """Erases the progress line, and keeps it away while the block prints something else."""
        with self._lock:
            if self._drawn:
                click.echo("\r\x1b[K", nl=False, err=True)
                self._drawn = False
            yield

    def _tick(self, ended: threading.Event) -> None:
        started, terminal = time.monotonic(), sys.stderr.isatty()
        pause, interval = DELAYS_ON_TERMINAL if terminal else DELAYS_ELSEWHERE
        while not ended.wait(pause):
            pause = interval
            with self._lock, contextlib.suppress(OSError):
                if not ended.is_set():
                    self._draw(f"{self._steps[-1]} ({time.monotonic() - started:.0f}s)", terminal)

    def _draw(self, line: str, terminal: bool) -> None:
        if not terminal:
            click.echo(line, err=True)
            return
        from rich.cells import set_cell_size

        # A line that wrapped could not be drawn over.
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        click.echo(f"\r{set_cell_size(line, columns - 1).rstrip()}\x1b[K", nl=False, err=True)
        self._drawn = True


_DISPLAY = _Display()
cleared = _DISPLAY.cleared
