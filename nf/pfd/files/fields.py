"""What the formats share: the names of fields, and checking what was read."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from nf.pfd.files.tree import FileError
from nf.pfd.model import Pfd
from nf.pfd.rules.validation import RuleError, admit_pfd, check_size
from nf.sbi.body import explain
from nf.sbi.types import Identifier

Catalogue = dict[str, tuple[Pfd, ...]]

RULE_FIELDS = ("flowDescriptions", "urls", "domainNames")
PFD_FIELDS = ("pfdId", *RULE_FIELDS, "dnProtocol")
REMARKS = ("comment", "description", "note", "remark")
"""Fields for the reader of the file, which are not stored."""


def field_named(given: str, fields: Iterable[str]) -> str | None:
    """Letter case, separators and a plural make no difference."""
    return next((field for field in fields if _plain(field) == _plain(given)), None)


def read_id(value: Any, place: str) -> str:
    try:
        name: str = msgspec.convert(value, Identifier)
    except msgspec.ValidationError as error:
        reason = explain(error)[1] if value else "is required"
        raise FileError(place, f"applicationId {reason}") from None
    return name


def read_pfd(members: Mapping[str, Any], place: str) -> Pfd:
    """`members` has the names of PFD_FIELDS. A lone rule need not be in a list."""
    given = {
        name: [value] if name in RULE_FIELDS and isinstance(value, str) else value
        for name, value in members.items()
        if value not in (None, "", [])
    }
    try:
        return admit_pfd(msgspec.convert(given, Pfd))
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
    except RuleError as error:
        pointer, reason = error.pointer, str(error)
    member = re.sub(r"/(\d+)", lambda index: f" item {int(index[1]) + 1}", pointer).lstrip("/")
    raise FileError(", ".join(filter(None, (place, member))), reason)


def checked_size(pfds: Iterable[Pfd], place: str) -> tuple[Pfd, ...]:
    whole = tuple(pfds)
    try:
        check_size(whole)
    except RuleError as error:
        raise FileError(place, str(error)) from None
    return whole


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower().removesuffix("s")
