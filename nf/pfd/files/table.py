"""The CSV form: one rule a row. Rows with the same applicationId and pfdId make one PFD."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import accumulate, takewhile

import msgspec

from nf.pfd.files.cells import Row, escape, read_rows, unescape
from nf.pfd.files.fields import (
    PFD_FIELDS,
    REMARKS,
    RULE_FIELDS,
    Catalogue,
    checked_size,
    field_named,
    read_id,
    read_pfd,
)
from nf.pfd.files.tree import FileError
from nf.pfd.model import Pfd
from nf.pfd.rules.ipfilter import check_ip_filter_rule

HEADER = ("applicationId", "pfdId", "flowDescription", "url", "domainName", "dnProtocol")

_COLUMNS = ("applicationId", *PFD_FIELDS)
_TITLE_LINES = 20
_MOST_PIECES = 64
_COMMENT = re.compile(r'[\s"]*#')


def find_header(text: str) -> tuple[int, str] | None:
    """The index of the header's line, which may follow a title, and the separator."""
    for index, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]):
        if _COMMENT.match(line):
            continue
        for separator in ",;\t|":
            named = {field_named(cell.strip(' "'), _COLUMNS) for cell in line.split(separator)}
            if {"applicationId", "pfdId"} <= named:
                return index, separator
    return None


def read_table(text: str) -> Catalogue:
    found: dict[str, dict[str, list[Pfd]]] = {}
    for place, cells in _rows(text):
        name = read_id(cells.pop("applicationId", ""), place)
        pfd = read_pfd(cells, place)
        parts = found.setdefault(name, {}).setdefault(pfd.pfd_id, [])
        if pfd.dn_protocol and _dn_protocol(parts) not in ("", pfd.dn_protocol):
            raise FileError(place, "an earlier row gives this PFD another dnProtocol")
        parts.append(pfd)
    return {
        name: checked_size(map(_joined, pfds.values()), f"application {name!r}")
        for name, pfds in found.items()
    }


def write_table(catalogue: Catalogue) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(HEADER)
    for name, pfds in catalogue.items():
        for pfd in pfds:
            members = msgspec.to_builtins(pfd)
            for field in RULE_FIELDS:
                for rule in members.get(field, ()):
                    rules = (rule if column == field else "" for column in RULE_FIELDS)
                    protocol = pfd.dn_protocol if field == "domainNames" else ""
                    writer.writerow(map(escape, (name, pfd.pfd_id, *rules, protocol)))
    return text.getvalue()


def _rows(text: str) -> Iterator[tuple[str, dict[str, str]]]:
    if not (header := find_header(text)):
        raise FileError("line 1", f"expected a header with columns of {','.join(HEADER)}")
    skipped, separator = header
    rows = read_rows(text, skipped, separator)
    titles = next(rows)
    columns = _columns(titles.cells, titles.place)
    hint = f"quote a rule that holds {separator!r}"
    for row in rows:
        if row.cells == titles.cells:
            continue
        cells = {}
        for index, cell in enumerate(row.cells):
            if not cell:
                continue
            if index not in columns:
                raise FileError(row.place, f"cell {index + 1} has no column; {hint}")
            if columns[index] == "flowDescriptions" and _runs_on(row, index, separator):
                raise FileError(row.place, f"the rule runs on into cell {index + 2}; {hint}")
            if columns[index] in _COLUMNS:
                cells[columns[index]] = unescape(cell)
        yield row.place, cells


def _runs_on(row: Row, index: int, separator: str) -> bool:
    """Whether an unquoted flow description makes a rule together with the cells after it."""
    if f'"{row.cells[index]}"' in row.line:
        return False
    pieces = takewhile(bool, row.cells[index : index + _MOST_PIECES])
    _, *longer = accumulate(pieces, lambda rule, piece: rule + separator + piece)
    return any(map(_is_rule, longer))


def _is_rule(text: str) -> bool:
    try:
        check_ip_filter_rule(text)
    except ValueError:
        return False
    return True


def _columns(titles: list[str], place: str) -> dict[int, str]:
    columns: dict[int, str] = {}
    for index, title in enumerate(titles):
        if not title:
            continue
        if not (name := field_named(title, (*_COLUMNS, *REMARKS))):
            raise FileError(place, f"the column {title!r} is none of {', '.join(HEADER)}, comment")
        if name in columns.values():
            raise FileError(place, f"the column {title!r} is given twice")
        columns[index] = name
    return columns


def _dn_protocol(parts: list[Pfd]) -> str:
    return next((part.dn_protocol for part in parts if part.dn_protocol), "")


def _joined(parts: list[Pfd]) -> Pfd:
    return Pfd(
        parts[0].pfd_id,
        tuple(rule for part in parts for rule in part.flow_descriptions),
        tuple(rule for part in parts for rule in part.urls),
        tuple(rule for part in parts for rule in part.domain_names),
        _dn_protocol(parts),
    )
