"""The form of CSV files and worksheets: one rule a row, under a header that names the columns."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from nf.pfd.files.fields import PFD_FIELDS, REMARKS, Catalogue, Checker, field_named, plain
from nf.pfd.files.findings import FileError, Findings, shown
from nf.pfd.files.lint import SPREADSHEET_ERROR, looks_like_rule
from nf.pfd.files.origin import FIELD
from nf.pfd.model import RULE_FIELDS, Pfd
from nf.pfd.rules.validation import MAX_APPLICATION_BYTES, MAX_PFDS

HEADER = ("applicationId", "pfdId", "flowDescription", "url", "domainName", "dnProtocol")
TITLE_ROWS = 20
"""The header is among the first so many rows."""
NO_HEADER = f"expected a header with columns of {','.join(HEADER)}"
ABOVE_HEADER = "is above the header, and is not read"

_COLUMNS = ("applicationId", *PFD_FIELDS)
_IDS = {"applicationId", "pfdId"}
_OF_A_RULE = re.compile(
    r"^ur[il]|ur[il]s?$|domain|fqdn|host|sni|flow|filter|rule|proto|direction|addr|subnet|cidr"
    r"|^(ip(v[46])?|(src|dst|source|destination|server)?port|ports?used)$"
    r"|^(enabled|disabled|active)$"
)
_NEAR = 0.75
_PFD_ID = re.compile(r"pfd[\W_]*ids?", re.IGNORECASE)
_RULED_LINE = re.compile(":?-{2,}:?")


def id_columns(titles: Iterable[str]) -> int:
    """How many of the two required columns, applicationId and pfdId, a row names."""
    return len({_column(title) for title in titles} & _IDS)


def is_further_header(cells: Collection[str]) -> bool:
    """Whether a row is another header, as in tables that were pasted together."""
    return (
        any(map(_PFD_ID.fullmatch, cells))
        and id_columns(cells) == len(_IDS)
        and sum(map(_is_title, cells)) > len(_IDS)
    )


def is_ruled_line(cells: Collection[str]) -> bool:
    """Whether a row is the line of dashes that Markdown has under a header."""
    return all(map(_RULED_LINE.fullmatch, cells))


def seems_a_row(texts: Collection[str], filled: int) -> bool:
    """Whether a row above the header looks like data, so that skipping it deserves a warning."""
    return filled > len(_IDS) and any(map(looks_like_rule, texts))


def is_comment(first_cell: str) -> bool:
    return first_cell.startswith("#") and not SPREADSHEET_ERROR.fullmatch(first_cell)


class Header:
    """A table's header: which column holds which field. Faulty titles raise a FileError."""

    def __init__(self, titles: Mapping[int, str], place: str, findings: Findings) -> None:
        self.fields: dict[int, str] = {}
        """The columns that are stored, by their index."""
        self.titles = titles
        self._findings = findings
        self._unknown: set[int] = set()
        faults = []
        for index, title in titles.items():
            column = f"the column {shown(title)}"
            if (name := _column(title)) in self.fields.values():
                faults.append(f"{column} is given twice")
            elif name:
                self.fields[index] = name
            elif _resembles_a_field(title):
                faults.append(f"{column} is none of {', '.join(HEADER)}, comment")
            elif not field_named(title, REMARKS):
                self._unknown.add(index)
                findings.warn(place, f"{column} is not read; only {', '.join(HEADER)} are")
        if faults:
            for fault in faults[:-1]:
                findings.error(place, fault)
            raise FileError(place, faults[-1])

    def members(self, cells: Mapping[int, str], place: str) -> dict[str, str]:
        """A row's values by field, with all else that it holds as one remark.

        A rule in an unknown column is an error, as it would be lost.
        """
        for index in self._unknown & cells.keys():
            if looks_like_rule(cells[index]):
                self._unknown.remove(index)
                column = shown(self.titles[index])
                self._findings.error(
                    place,
                    f"the column {column} holds {shown(cells[index])}, which looks like a rule;"
                    " name the column flowDescription, url, domainName or comment",
                )
        members = {name: cells[index] for index, name in self.fields.items() if index in cells}
        remark = " ".join(cell for index, cell in cells.items() if index not in self.fields)
        return members and members | {FIELD: remark}


@dataclass(slots=True)
class _Draft:
    """An application that is being read, and may have further rows."""

    sheet: str
    rows: dict[str, list[Pfd]] = field(default_factory=dict)
    """The rows of each PFD. The first also holds the PFD's dnProtocol and sourceNfType."""
    names: dict[str, str] = field(default_factory=dict)
    size: int = 0

    @property
    def too_large(self) -> bool:
        return self.size > MAX_APPLICATION_BYTES or len(self.rows) > MAX_PFDS


class Table:
    """Gathers rows into a catalogue. Rows with the same applicationId and pfdId make one PFD."""

    def __init__(self, checker: Checker) -> None:
        self._checker = checker
        self._drafts: dict[str, _Draft] = {}

    def add(self, members: dict[str, str], place: str, sheet: str = "") -> None:
        checker = self._checker
        given = members.pop("applicationId", "")
        name = given if given in self._drafts else checker.application_id(given, place)
        draft = self._draft(name, place, sheet) if name else None
        checker.marks.read(members.pop(FIELD), place, name or "")
        if draft and draft.too_large:
            return
        if not ((pfd := checker.pfd(members, lambda *_: place, name or "")) and draft):
            return
        if rows := draft.rows.setdefault(pfd.pfd_id, []):
            rows[0] = self._completed(rows[0], pfd, place)
        else:
            checker.new_id("pfdId", pfd.pfd_id, place, draft.names)
        rows.append(pfd)
        draft.size += sum(len(members[f]) + 3 for f in RULE_FIELDS if f in members)

    def catalogue(self) -> Catalogue | None:
        """The applications read, or None if there are none.

        A header alone is not taken for an empty catalogue, because a failed export leaves one.
        """
        catalogue = {}
        for name in list(self._drafts):
            if pfds := tuple(map(_joined, self._drafts.pop(name).rows.values())):
                catalogue[name] = self._checker.sized(pfds, f"application {shown(name)}")
        return catalogue or None

    def _draft(self, name: str, place: str, sheet: str) -> _Draft:
        if not (draft := self._drafts.get(name)):
            self._checker.new_application(name, place)
            draft = self._drafts[name] = _Draft(sheet)
        if draft.sheet != sheet:
            reason = f"application {shown(name)} also has rows on {draft.sheet}; both are read"
            self._checker.findings.warn(place, reason)
            draft.sheet = sheet
        return draft

    def _completed(self, first: Pfd, row: Pfd, place: str) -> Pfd:
        """A PFD's first row, with the dnProtocol and sourceNfType that a later row gives."""
        for name, member in (("dnProtocol", "dn_protocol"), ("sourceNfType", "source_nf_type")):
            old, new = getattr(first, member), getattr(row, member)
            if new and not old:
                first = replace(first, **{member: new})
            elif new and new != old:
                self._checker.findings.error(place, f"an earlier row gives this PFD another {name}")
        return first


def _joined(rows: list[Pfd]) -> Pfd:
    return replace(
        rows[0],
        flow_descriptions=tuple(rule for row in rows for rule in row.flow_descriptions),
        urls=tuple(rule for row in rows for rule in row.urls),
        domain_names=tuple(rule for row in rows for rule in row.domain_names),
    )


def _column(title: str) -> str | None:
    alias = field_named(title, ("externalAppId", "appId"))
    return "applicationId" if alias else field_named(title, _COLUMNS)


def _is_title(cell: str) -> bool:
    return bool(_column(cell)) or (_resembles_a_field(cell) and not looks_like_rule(cell))


def _resembles_a_field(title: str) -> bool:
    name = plain(title[:64])
    near = difflib.get_close_matches(name, map(plain, _COLUMNS), 1, _NEAR)
    return bool(near or _OF_A_RULE.search(name))
