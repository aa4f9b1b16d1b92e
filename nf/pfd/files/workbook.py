"""Reading a catalogue from the sheets of an Excel workbook, in the form that table.py describes."""

import functools
import re
from collections.abc import Callable, Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from nf.pfd.files.archive import check_archive, merged_ranges, open_workbook, workbook_errors
from nf.pfd.files.characters import unescape
from nf.pfd.files.fields import Catalogue, Checker
from nf.pfd.files.findings import FileError, Findings, shown
from nf.pfd.files.table import (
    ABOVE_HEADER,
    NO_HEADER,
    TITLE_ROWS,
    Header,
    Table,
    id_columns,
    is_comment,
    is_further_header,
    seems_a_row,
)

MAX_ROWS = 1 << 20
MAX_COLUMNS = 256

_RETYPE = "format the column as Text and type the value again"
_AS_TYPED = re.compile(r"General|@|#*(0*)")
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")
_EXACT = 10**15
"""Excel keeps 15 digits of a number."""

_Cells = dict[int, Any]
_Rows = Iterator[tuple[int, _Cells]]


class _CellError(Exception):
    """A cell cannot be read as the text that was typed into it."""


def read_workbook(data: bytes, checker: Checker) -> Catalogue | None:
    table = Table(checker)
    with workbook_errors():
        check_archive(data)
        results = functools.cache(lambda: open_workbook(data, results=True))
        sheets = open_workbook(data, results=False).worksheets
        read = [_Sheet(sheet, results, checker.findings).read(table) for sheet in sheets]
    if not any(read):
        raise FileError("", f"{NO_HEADER} in the first {TITLE_ROWS} rows of a visible sheet")
    return table.catalogue()


class _Sheet:
    """Reads one worksheet, row by row."""

    def __init__(self, sheet: Any, results: Callable[[], Any], findings: Findings) -> None:
        self._sheet = sheet
        self._name = f"sheet {shown(sheet.title)}"
        self._findings = findings
        self._open_results = results
        self._results: _Rows | None = None
        self._result_row: tuple[int, _Cells] = 0, {}

    def read(self, table: Table) -> bool:
        """Adds the sheet's rows to `table`. Returns False if it is hidden or has no header."""
        rows = self._rows(self._sheet)
        if not (found := self._find_header(rows)):
            return False
        if self._sheet.sheet_state != "visible":
            self._findings.warn(self._name, "is hidden, and is not read")
            return False
        number, titles = found
        header = Header(titles, f"{self._name}, row {number}", self._findings)
        for number, own, above in self._unmerged(rows):
            cells = {index: above[index] for index in above.keys() & header.fields} | own
            texts = _texts(cells)
            if texts == titles or is_comment(_raw_text(cells.get(min(titles)))):
                continue
            place = f"{self._name}, row {number}"
            if is_further_header(texts.values()):
                titles, header = texts, Header(texts, place, self._findings)
                continue
            for index in sorted(cells.keys() - titles.keys()):
                if aside := str(cells[index].value or "").strip():
                    self._findings.warn(place, f"{shown(aside)} has no column, and is not read")
            if self._convert(cells, texts, header) and (members := header.members(texts, place)):
                table.add(members, place, self._name)
        return True

    def _find_header(self, rows: _Rows) -> tuple[int, dict[int, str]] | None:
        suspect, unread = False, list[int]()
        for number, cells in islice(rows, TITLE_ROWS):
            texts = _texts(cells)
            if (named := id_columns(texts.values())) == 2:
                for above in unread:
                    self._findings.warn(f"{self._name}, row {above}", ABOVE_HEADER)
                return number, texts
            suspect |= bool(named) and len(cells) > 1
            comment = is_comment(_raw_text(cells[min(cells)]))
            if not comment and seems_a_row(texts.values(), len(cells)):
                unread.append(number)
        if suspect or unread:
            self._findings.warn(self._name, f"is not read: {NO_HEADER}")
        return None

    def _rows(self, sheet: Any) -> _Rows:
        """The rows that hold anything, with their numbers."""
        # Some programs declare a smaller sheet than they write.
        sheet.reset_dimensions()
        for number, row in enumerate(sheet.iter_rows(), 1):
            if number > MAX_ROWS:
                raise FileError(self._name, f"has more than {MAX_ROWS} rows")
            # A formula that gave empty text has the type `str`, and no value.
            cells = {
                index: cell
                for index, cell in enumerate(row[:MAX_COLUMNS])
                if cell.value is not None or cell.data_type == "str"
            }
            if cells:
                yield number, cells

    def _unmerged(self, rows: _Rows) -> Iterator[tuple[int, _Cells, _Cells]]:
        """Each row's number, its own cells, and the cells that are merged down into it."""
        spans = {(top, left - 1): bottom for left, top, _, bottom in merged_ranges(self._sheet)}
        carried: dict[int, tuple[Any, int]] = {}
        for number, cells in rows:
            above = {index: cell for index, (cell, last) in carried.items() if number <= last}
            for index, cell in cells.items():
                if bottom := spans.get((number, index)):
                    carried[index] = cell, bottom
            yield number, cells, above

    def _convert(self, cells: _Cells, texts: dict[int, str], header: Header) -> bool:
        """Adds to `texts` the text of each field whose cell is a number, a formula or the like.

        Returns False, and notes an error, if the text of any cannot be recovered.
        """
        readable = True
        for index in sorted(header.fields.keys() & cells.keys()):
            cell = cells[index]
            if cell.font.strike:
                self._findings.warn(self._place(cell), "is struck through, but is read")
            if index in texts:
                continue
            try:
                if text := _text(self._result(cell) if cell.data_type == "f" else cell):
                    texts[index] = text
            except _CellError as error:
                self._findings.error(self._place(cell), f"{header.fields[index]} {error}")
                readable = False
        return readable

    def _result(self, formula: Any) -> Any:
        """The cell that holds a formula's saved result.

        openpyxl gives either formulas or results, so the sheet is streamed a second time for these.
        """
        if self._results is None:
            self._results = self._rows(self._open_results()[self._sheet.title])
        while self._result_row[0] < formula.row:
            self._result_row = next(self._results, (MAX_ROWS + 1, {}))
        number, cells = self._result_row
        result = cells.get(formula.column - 1) if number == formula.row else None
        # Programs that write formulas without calculating them save nothing, or 0.
        if result is None or result.value == 0:
            raise _CellError("is a formula with no saved result; paste its value instead")
        return result

    def _place(self, cell: Any) -> str:
        return f"{self._name}, row {cell.row}, cell {cell.coordinate}"


def _texts(cells: _Cells) -> dict[int, str]:
    return {index: unescape(text) for index, cell in cells.items() if (text := _raw_text(cell))}


def _raw_text(cell: Any) -> str:
    if cell is None or cell.data_type != "s":
        return ""
    return _CONTROL.sub(lambda code: chr(int(code[1], 16)), cell.value).strip()


def _text(cell: Any) -> str:
    """The text that was typed into a cell. Raises _CellError if Excel's conversion has lost it."""
    value = cell.value
    if cell.data_type == "e":
        raise _CellError(f"holds the error {value}")
    if value is None or isinstance(value, str):
        return unescape(_raw_text(cell))
    if isinstance(value, date | time | timedelta):
        raise _CellError(f"has become the date or time {value}; {_RETYPE}")
    if isinstance(value, bool):
        raise _CellError(f"has become the truth value {str(value).upper()}; {_RETYPE}")
    style = _AS_TYPED.fullmatch(cell.number_format)
    if not (style and abs(value) < _EXACT and value == int(value)):
        raise _CellError(f"has become the number {value}; {_RETYPE}")
    return str(int(value)).zfill(len(style[1] or ""))
