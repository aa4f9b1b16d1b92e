"""Reading and writing a catalogue as CSV, in the form that table.py describes."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import accumulate, chain, islice, takewhile
from typing import NamedTuple

import msgspec

from nf.pfd.files.characters import escape, tidy, unescape
from nf.pfd.files.fields import Catalogue, Checker
from nf.pfd.files.findings import FileError
from nf.pfd.files.origin import FIELD, PREFIX, mark
from nf.pfd.files.table import (
    ABOVE_HEADER,
    HEADER,
    NO_HEADER,
    TITLE_ROWS,
    Header,
    Table,
    id_columns,
    is_comment,
    is_further_header,
    is_ruled_line,
    seems_a_row,
)
from nf.pfd.model import RULE_FIELDS
from nf.pfd.rules.ipfilter import check_ip_filter_rule
from nf.pfd.rules.merge import Origin

MAX_LINE = 1 << 20

_MOST_PIECES = 64
_COMMENT = re.compile(r'[\s"]*#')
_LINE = re.compile(".+")
_EXPORTED_ROW = re.compile(rf"\s*+(?!remark:|[{{\[]).*[,;\t]\"?{PREFIX}")
_UP_TO_CLOSING_QUOTE = re.compile(r'((?:[^"]+|"")*)"? *(.?)')

_Lines = Iterator[tuple[int, str]]


class _Row(NamedTuple):
    place: str
    line: str
    """The row's first line, as written."""
    cells: list[str]


def find_header(text: str) -> tuple[int, str] | None:
    """The number of the header's line, and the separator.

    The header may follow a title. In an export, it may have been sorted to anywhere among the rows.
    """
    exported = _EXPORTED_ROW.match(text)
    lines = _lines(text) if exported else islice(_lines(text[:MAX_LINE]), TITLE_ROWS)
    for number, line in lines:
        if _COMMENT.match(line) or PREFIX in line:
            continue
        for separator in ",;\t|":
            if id_columns(tidy(cell).strip(' "') for cell in line.split(separator)) == 2:
                return number, separator
    return None


def read_csv(text: str, checker: Checker) -> Catalogue | None:
    if not (found := find_header(text)):
        hidden = find_header(text[:MAX_LINE].replace("#", ""))
        reason = "; one that starts with # is a comment" if hidden else ""
        raise FileError("line 1", NO_HEADER + reason)
    first, separator = found
    sorted_above = []
    for number, line in takewhile(lambda each: each[0] < first, _lines(text)):
        above = [cell for piece in line.split(separator) if (cell := piece.strip(' "'))]
        if PREFIX in line:
            sorted_above.append((number, line))
        elif not _COMMENT.match(line) and seems_a_row(above, len(above)):
            checker.findings.warn(f"line {number}", ABOVE_HEADER)
    rows = _rows((each for each in _lines(text) if each[0] >= first), separator)
    titles = next(rows)
    header, table = Header(_filled(titles), titles.place, checker.findings), Table(checker)
    for row in chain(_rows(iter(sorted_above), separator), rows):
        cells = _filled(row)
        if cells == header.titles or is_ruled_line(cells.values()):
            continue
        if is_further_header(cells.values()):
            header = Header(cells, row.place, checker.findings)
        elif fault := _overflow(row, header, separator):
            checker.findings.error(row.place, f"{fault}; quote a rule that holds {separator!r}")
        elif members := header.members(cells, row.place):
            table.add(members, row.place)
    return table.catalogue()


def write_csv(catalogue: Catalogue, origin: Origin | None) -> str:
    sourced = any(pfd.source_nf_type for pfds in catalogue.values() for pfd in pfds)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*HEADER, *["sourceNfType"] * sourced, *[FIELD] * bool(origin)])
    for name, pfds in catalogue.items():
        remark = [mark(origin, name)] if origin else []
        for pfd in pfds:
            members = msgspec.to_builtins(pfd)
            rest = [pfd.source_nf_type] * sourced + remark
            for field in RULE_FIELDS:
                for rule in members.get(field, ()):
                    rules = (rule if column == field else "" for column in RULE_FIELDS)
                    protocol = pfd.dn_protocol if field == "domainNames" else ""
                    writer.writerow(map(escape, (name, pfd.pfd_id, *rules, protocol, *rest)))
    return text.getvalue()


def _lines(text: str) -> _Lines:
    """The lines that are not empty, with their numbers."""
    number, end = 1, 0
    for line in _LINE.finditer(text):
        number += line.start() - end
        end = line.end()
        if end - line.start() > MAX_LINE:
            raise FileError(f"line {number}", f"is longer than {MAX_LINE} characters")
        yield number, line[0]


def _rows(lines: _Lines, separator: str) -> Iterator[_Row]:
    """The rows that are neither comments nor empty."""
    for number, line in lines:
        if is_comment(line.partition(separator)[0].strip()):
            continue
        place = f"line {number}"
        source = chain([line + "\n"], _rest_of_cell(lines, separator, place))
        try:
            raw = next(csv.reader(source, delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(place, f"not valid CSV: {error}") from None
        cells = [cell.strip() for cell in raw]
        if any(cells) and not is_comment(cells[0]):
            yield _Row(place, line, cells)


def _rest_of_cell(lines: _Lines, separator: str, place: str) -> Iterator[str]:
    """The further lines of a quoted cell. The CSV reader asks for them only while a quote is open.

    A remark may span lines. But a line that could be a row raises a FileError, because an unclosed
    quote would otherwise swallow that row.
    """
    for _, line in lines:
        quoted, following = _UP_TO_CLOSING_QUOTE.findall(line)[0]
        if quoted.count(separator) >= 2 or following not in ("", separator):
            break
        yield line + "\n"
    raise FileError(place, "a quote that opens in this row is not closed before the next")


def _filled(row: _Row) -> dict[int, str]:
    return {index: unescape(cell) for index, cell in enumerate(row.cells) if cell}


def _overflow(row: _Row, header: Header, separator: str) -> str | None:
    """The reason to think that an unquoted separator has split a rule in this row, or None."""
    for index, cell in enumerate(row.cells):
        if cell and index not in header.titles:
            return f"cell {index + 1} has no column"
        if (
            cell
            and header.fields.get(index) == "flowDescriptions"
            and _runs_on(row, index, separator)
        ):
            return f"the rule runs on into cell {index + 2}"
    return None


def _runs_on(row: _Row, index: int, separator: str) -> bool:
    """Whether an unquoted flow description, joined to the cells after it, is a valid rule."""
    if f'"{row.cells[index]}"' in row.line:
        return False
    pieces = takewhile(bool, row.cells[index : index + _MOST_PIECES])
    _, *longer = accumulate(pieces, lambda rule, piece: rule + separator + piece)
    return any(map(_is_rule, longer))


def _is_rule(text: str) -> bool:
    try:
        check_ip_filter_rule(tidy(text))
    except ValueError:
        return False
    return True
