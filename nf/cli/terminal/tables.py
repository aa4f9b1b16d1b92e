"""Fitting a table to the width of a terminal.

This module loads the `rich` library, so it is imported only when a table goes to a terminal.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

_GAP = 2
# rich lays out a whole table before it prints any of it.
_ROWS_AT_ONCE = 200
# Text is not squeezed narrower than this: a block for each row then reads better.
_NARROWEST = 10


@dataclass(eq=False)
class _Column:
    cells: Sequence[str]
    """The heading comes first."""
    width: int
    least: int
    """The narrowest that the column can be made by wrapping its cells."""


def fit(cells: Sequence[Sequence[str]], width: int, spare: Sequence[str]) -> Iterator[str]:
    """The lines of a table whose first row is its header. `output.print_table` has the rules."""
    columns = [_measured(column, n == 0) for n, column in enumerate(zip(*cells, strict=True))]
    if _total([column.width for column in columns]) > width and len(cells) > 1:
        columns = [column for column in columns if set(column.cells[1:]) != {"-"}] or columns
    kept = [column for column in columns if column.cells[0] not in spare]
    for heading in reversed(spare):
        wider = [column for column in columns if column in kept or column.cells[0] == heading]
        if _total([column.least for column in wider]) <= width:
            kept = wider
    if _total([column.least for column in kept]) > width and len(cells) > 1:
        yield from _blocks(columns, width)
        return
    yield from _rows(kept, width)
    if left_out := [column.cells[0] for column in columns if column not in kept]:
        note = f"Not shown: {', '.join(left_out)}. Widen the terminal, or pipe the output."
        yield from _rendered(Text(note), width)


def _measured(cells: Sequence[str], first: bool) -> _Column:
    width = max(map(cell_len, cells))
    if first or _is_id(cells[0]):
        return _Column(cells, width, width)
    longest_word = max(cell_len(word) for cell in set(cells) for word in cell.split(" "))
    return _Column(cells, width, max(longest_word, min(width, _NARROWEST)))


def _is_id(heading: str) -> bool:
    return heading.split(" ")[-1] == "ID"


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _rows(columns: Sequence[_Column], width: int) -> Iterator[str]:
    rows = list(zip(*(column.cells for column in columns), strict=True))
    natural = [column.width for column in columns]
    widths = [min(each, max(width, c.least)) for each, c in zip(natural, columns, strict=True)]
    while _total(widths) > width and (
        loose := [n for n, column in enumerate(columns) if widths[n] > column.least]
    ):
        widths[max(loose, key=widths.__getitem__)] -= 1
    if widths == natural:
        # Nothing wraps, and padding is some fifty times quicker than laying out.
        for row in rows:
            padded = (c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True))
            yield (" " * _GAP).join(padded).rstrip()
        return
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        grid = Table.grid(*(Column(width=w, overflow="fold") for w in widths), padding=(0, _GAP))
        for row in rows[start : start + _ROWS_AT_ONCE]:
            grid.add_row(*map(Text, row))
        yield from _rendered(grid, max(width, _total(widths)))


def _blocks(columns: Sequence[_Column], width: int) -> Iterator[str]:
    indent = max(cell_len(column.cells[0]) for column in columns) + _GAP
    room = max(width - indent, _NARROWEST)
    for row in range(1, len(columns[0].cells)):
        if row > 1:
            yield ""
        for n, column in enumerate(columns):
            heading, cell = column.cells[0], column.cells[row]
            if cell_len(cell) <= room:
                yield f"{heading:{indent}}{cell}"
            elif n == 0 or _is_id(heading):
                # A line that the terminal itself wraps is still copied in one piece.
                yield from (heading, cell)
            else:
                for line in _rendered(Text(cell, overflow="fold"), room):
                    yield f"{heading:{indent}}{line}"
                    heading = ""


def _rendered(content: Table | Text, width: int) -> list[str]:
    page = io.StringIO()
    Console(file=page, width=width, height=25, color_system=None).print(content)
    return [line.rstrip() for line in page.getvalue().splitlines()]
