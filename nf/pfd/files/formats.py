"""Reading and writing a catalogue file. This module picks the format, and others parse it."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath

import msgspec
import yaml

from nf.base.errors import UserError
from nf.base.textfile import decode_text, is_windows_1252
from nf.pfd.files.archive import SAVE_AGAIN
from nf.pfd.files.characters import tidy
from nf.pfd.files.csv_table import find_header, read_csv, write_csv
from nf.pfd.files.fields import Catalogue, Checker, TooManyError
from nf.pfd.files.findings import FileError, Findings, shown
from nf.pfd.files.json_tree import json_documents
from nf.pfd.files.nested import Documents
from nf.pfd.files.origin import FIELD, mark
from nf.pfd.files.plain_list import ListTarget, read_list
from nf.pfd.files.workbook import read_workbook
from nf.pfd.files.yaml_tree import yaml_documents, yaml_errors
from nf.pfd.model import PfdDataForApp
from nf.pfd.rules.merge import Origin

MEDIA_TYPES = {
    "yaml": "application/yaml",
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
}
FORMATS = tuple(MEDIA_TYPES)
"""The formats that can be written."""
MAX_FILE_BYTES = 64 << 20

_SUFFIXES = {".yaml": "yaml", ".yml": "yaml", ".json": "json", ".csv": "csv", ".tsv": "csv"}
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FENCE = re.compile(r"(\s*)```\w* *(?=\n)")
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


@dataclass(frozen=True, slots=True)
class Reading:
    """What was read from a file that has no errors."""

    catalogue: Catalogue
    warnings: list[str]
    """Each warning names the file and the place."""
    origin: Origin | None = None
    """What the file was taken from, if it is an export."""


class CatalogueError(UserError):
    """A file is refused. The message has a line for each error."""

    def __init__(self, errors: list[str], warnings: list[str], *, too_many: bool) -> None:
        super().__init__("\n".join(errors))
        self.errors = errors
        self.warnings = warnings
        self.too_many = too_many
        """Whether reading stopped at the limit on applications."""


def read_catalogue(
    data: bytes,
    name: str,
    limit: int,
    *,
    strict: bool = False,
    into: ListTarget | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Reading:
    """Parses and checks a file, or raises CatalogueError.

    A workbook is known by its content. For text, the suffix of `name` tells the format, or else the
    content does. A file with more than `limit` applications is refused. `advance` is called for
    each application, to show progress. With `into`, the file is a plain list for that PFD.
    """
    findings, catalogue, too_many = Findings(strict), None, False
    checker = Checker(findings, limit, advance)
    try:
        catalogue = _read(data, name, checker, into)
    except FileError as error:
        findings.errors.append(str(error))
        too_many = isinstance(error, TooManyError)
    if catalogue is None and not findings.errors:
        findings.errors.append("is empty; a catalogue of nothing is 'applications: []'")
    if findings.unshown:
        findings.warnings.append(f"and {findings.unshown} more warnings")
    warnings = [f"{name}: {warning}" for warning in findings.warnings]
    if catalogue is None or findings.errors:
        errors = [f"{name}: {error}" for error in findings.errors]
        raise CatalogueError(errors, warnings, too_many=too_many)
    return Reading(catalogue, warnings, checker.marks.origin)


def write_catalogue(catalogue: Catalogue, kind: str, origin: Origin | None = None) -> str:
    """The text of a file. With `origin`, it is an export that says what it was taken from."""
    if kind == "csv":
        return write_csv(catalogue, origin)
    # JSON and YAML both escape all that is not ASCII, so reading it back does not tidy it.
    applications = [PfdDataForApp(name, pfds) for name, pfds in catalogue.items()]
    document = {"applications": msgspec.to_builtins(applications)}
    if origin:
        for application in document["applications"]:
            application[FIELD] = mark(origin, application["applicationId"])
        document[FIELD] = mark(origin)
    if kind == "json":
        return json.dumps(document, indent=2) + "\n"
    return yaml.dump(document, Dumper=_DUMPER, sort_keys=False, width=4096)


def _read(data: bytes, name: str, checker: Checker, into: ListTarget | None) -> Catalogue | None:
    if into and data.startswith((_ZIP, _OLD_OFFICE)):
        raise FileError("", "is not text; save the list as a text or CSV file")
    if data.startswith(_ZIP):
        return read_workbook(data, checker)
    if data.startswith(_OLD_OFFICE):
        raise FileError("", f"is an old .xls file, or has a password; {SAVE_AGAIN}")
    guessed = "cp1252" if is_windows_1252(data) else ""
    text = _unfenced(decode_text(data, name, guessed))
    catalogue = read_list(text, into, checker) if into else _read_text(text, name, checker)
    if guessed and catalogue:
        _warn_of_guesses(catalogue, checker.findings)
    return catalogue


def _warn_of_guesses(catalogue: Catalogue, findings: Findings) -> None:
    """Warns of each value whose letters depend on the file being Windows-1252."""
    for name, pfds in catalogue.items():
        texts = (
            text
            for pfd in pfds
            for text in (pfd.pfd_id, pfd.dn_protocol, *pfd.urls, *pfd.domain_names)
        )
        for text in (name, *texts):
            if not text.isascii():
                reason = "was read as Windows-1252; if that is wrong, save the file as UTF-8"
                findings.warn(f"application {shown(name)}", f"{shown(text)} {reason}")


def _read_text(text: str, name: str, checker: Checker) -> Catalogue | None:
    if not text or text.isspace():
        return None
    kind = _SUFFIXES.get(PurePath(name).suffix.lower()) or _guess(text)
    if kind == "csv":
        return read_csv(text, checker)
    text = tidy(text)
    if kind == "json":
        return Documents(checker).read(json_documents(text))
    with yaml_errors(text):
        return Documents(checker).read(yaml_documents(text))


def _guess(text: str) -> str:
    if re.match(r"\s*[{\[]", text):
        return "json"
    return "csv" if find_header(text) and not text.startswith("applications:") else "yaml"


def _unfenced(text: str) -> str:
    """The text without a Markdown fence that was copied along with it. Lines keep their numbers."""
    if (opening := _FENCE.match(text)) and (body := text.rstrip()).endswith("\n```"):
        return opening[1] + body[opening.end() : -3]
    return text
