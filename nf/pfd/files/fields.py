"""What all file formats share: the names of the fields, and the checking of their values."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import msgspec

from nf.pfd.files.characters import invisible, named, tidy
from nf.pfd.files.findings import FileError, Findings, shown
from nf.pfd.files.lint import likely_mistake, lookalike_key
from nf.pfd.files.markers import marked_names
from nf.pfd.files.origin import Marks
from nf.pfd.model import RULE_FIELDS, Pfd, Rules
from nf.pfd.rules.ipfilter import check_ip_filter_rule
from nf.pfd.rules.validation import RuleError, admit_pfd, check_size
from nf.sbi.body import explain
from nf.sbi.types import Identifier

Catalogue = dict[str, tuple[Pfd, ...]]
Locate = Callable[[str, int], str]
"""Gives the place in the file of a field's item. With no field, it gives the place of the PFD."""

PFD_FIELDS = ("pfdId", *RULE_FIELDS, "dnProtocol", "sourceNfType")
REMARKS = ("comment", "description", "note", "remark")
"""Fields for the reader of the file, which are not stored."""

_LONGEST_NAME = 64


class TooManyError(FileError):
    """The file has more applications than the limit."""


class Checker:
    """Checks the values of one file. A faulty one is noted in `findings`, and reading goes on."""

    def __init__(self, findings: Findings, limit: int, advance: Callable[[int], None]) -> None:
        self.findings = findings
        self.marks = Marks(findings)
        self._limit = limit
        self._advance = advance
        self._count = 0
        self._names: dict[str, str] = {}

    def application_id(self, value: Any, place: str) -> str | None:
        if reason := _fault("applicationId", value) if value else "is required":
            self.findings.error(place, f"applicationId {reason}")
            return None
        return str(value)

    def new_application(self, name: str, place: str) -> None:
        """Counts an application against the limit, and checks its id."""
        self._count += 1
        if self._count > self._limit:
            reason = f"more than {self._limit} applications would exceed pfd.max_applications"
            raise TooManyError(place, reason)
        self._advance(1)
        self.new_id("applicationId", name, place, self._names)

    def new_id(self, field: str, name: str, place: str, earlier: dict[str, str]) -> None:
        """Warns of an id that is a likely mistake, or that looks like an `earlier` one."""
        similar = earlier.setdefault(lookalike_key(name), name)
        nearly = similar != name and f"is nearly the same as {shown(similar)}"
        if reason := likely_mistake(field, name) or nearly:
            self._warn_kept(place, f"{field} {shown(name)} {reason}")

    def pfd(self, members: Mapping[str, Any], locate: Locate, application: str = "") -> Pfd | None:
        """The PFD that `members` give, or None if they are faulty.

        The keys of `members` are from PFD_FIELDS. A lone rule need not be in a list.
        """
        given = {
            field: [value] if field in RULE_FIELDS and isinstance(value, str) else value
            for field, value in members.items()
            if value not in (None, "", [])
        }
        if isinstance(flows := given.get("flowDescriptions"), list):
            given["flowDescriptions"] = [self._flow(*each, locate) for each in enumerate(flows)]
        # An AF's application is passed over, so what the AF wrote must not refuse an export.
        of_af = self.marks.origin and application in self.marks.origin.of_afs
        for field in () if of_af else ("urls", "domainNames"):
            if isinstance(rules := given.get(field), list):
                given[field] = [self._unmarked(field, *each, locate) for each in enumerate(rules)]
        pfd, refusal = _admitted(given)
        faulty = False
        for field, index, value in _values(given):
            if refusal and (reason := _fault(field, value)):
                faulty = True
                self.findings.error(_within(locate, field, index), reason)
            elif field != "pfdId" and (reason := likely_mistake(field, value)):
                if field in RULE_FIELDS:
                    self._warn_kept(_within(locate, field, index), f"{shown(value)} {reason}")
                else:
                    self._warn_kept(locate(field, 0), f"{field} {shown(value)} {reason}")
        if refusal and not faulty:
            pointer, reason = refusal
            self.findings.error(_within(locate, pointer.lstrip("/"), 0, item=False), reason)
        return pfd

    def sized(self, pfds: tuple[Pfd, ...], place: str) -> tuple[Pfd, ...]:
        """Returns an application's PFDs, and notes an error if their number or size is wrong."""
        try:
            check_size(pfds)
        except RuleError as error:
            self.findings.error(place, str(error))
        return pfds

    def _flow(self, index: int, rule: Any, locate: Locate) -> Any:
        """A flow description without its invisible characters, whose removal draws a warning.

        Removing them is safe, because a valid flow description is ASCII.
        """
        if not isinstance(rule, str) or (rule.isascii() and "\t" not in rule):
            return rule
        rule = tidy(rule).replace("\t", " ")
        if hidden := [c for c in invisible(rule) if not c.isascii()]:
            reason = f"holds the invisible character {named(hidden[0])}, which is left out"
            self.findings.warn(_within(locate, "flowDescriptions", index), reason)
        return rule.translate(dict.fromkeys(map(ord, hidden)))

    def _unmarked(self, field: str, index: int, rule: Any, locate: Locate) -> Any:
        """A domain name without the marker of a published list, whose removal draws a warning."""
        try:
            if not isinstance(rule, str) or (names := marked_names(rule)) is None:
                return rule
        except ValueError as error:
            reason = str(error)
        else:
            if field == "domainNames" and len(names) == 1:
                reason = f"{shown(rule)} has the marker of a list, and is read as {shown(names[0])}"
                self.findings.warn(_within(locate, field, index), reason)
                return names[0]
            reason = "is a line of a list of domains; use 'nf pfd import', or give one domainName"
        self.findings.error(_within(locate, field, index), f"{shown(rule)} {reason}")
        return rule

    def _warn_kept(self, place: str, reason: str) -> None:
        self.findings.warn(place, reason if self.findings.strict else f"{reason}; kept as written")


def field_named(given: str, fields: Iterable[str]) -> str | None:
    """The field that `given` names, regardless of letter case, separators and a plural."""
    if len(given) > _LONGEST_NAME:
        return None
    wanted = plain(given)
    return next((field for field in fields if plain(field) == wanted), None)


@functools.lru_cache(maxsize=256)
def plain(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b-]", "", name).lower().removesuffix("s")


def _admitted(given: dict[str, Any]) -> tuple[Pfd | None, tuple[str, str] | None]:
    """A pair: the valid PFD and None, or None and the first fault's JSON pointer and reason."""
    try:
        return admit_pfd(msgspec.convert(given, Pfd)), None
    except msgspec.ValidationError as error:
        return None, explain(error)
    except RuleError as error:
        return None, (error.pointer, str(error))


def _values(given: dict[str, Any]) -> Iterator[tuple[str, int, Any]]:
    for field, value in given.items():
        listed = field in RULE_FIELDS and isinstance(value, list)
        for index, item in enumerate(value if listed else [value]):
            yield field, index, item


def _fault(field: str, value: Any) -> str | None:
    """Why one value of a field is invalid, or None if it is valid."""
    if isinstance(value, dict):
        return "must be text; in YAML, quote a value that holds ': ' or begins with '{'"
    try:
        if field in RULE_FIELDS:
            msgspec.convert([value], Rules)
        else:
            msgspec.convert(value, Identifier)
    except msgspec.ValidationError as error:
        hidden = invisible(value) if isinstance(value, str) else []
        return explain(error)[1] + (f"; it holds {named(hidden[0])}" if hidden else "")
    if field == "flowDescriptions":
        try:
            check_ip_filter_rule(value)
        except ValueError as error:
            return str(error)
    return None


def _within(locate: Locate, field: str, index: int, *, item: bool = True) -> str:
    """The place of a field, or of one of its items, for a message."""
    member = f"{field} item {index + 1}" if item and field in RULE_FIELDS else field
    return ", ".join(filter(None, (locate(field, index), member)))
