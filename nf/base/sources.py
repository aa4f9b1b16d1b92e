"""Reading settings from a TOML file and from the environment. `nf.config` checks their values."""

import contextlib
import difflib
import enum
import json
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

from nf.base.errors import UserError
from nf.base.textfile import home_path, read_text

Sections = Mapping[str, Collection[str]]
"""The keys of each section."""

MAX_FILE_BYTES = 128 << 20
"""The largest BDT plan lists a million places, which take up to 100 MB in UTF-16."""

_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_BARE_DURATION = re.compile(
    r"^[ \t]*+[\w.]++ *= *((?:[\d.]++ ?(?:ms|[smhdw]) ??)+?)(?=[ \t]*+(?:#|\r?$))", re.I | re.M
)
# Strings and comments, which stay as they are, or else what pasted text has in place of syntax.
_TOKENS = re.compile(
    r'''"""(?:[^\\]|\\.)*?"{3,5}|'{3}.*?'{3,5}|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'|#[^\n]*'''
    r"|(?P<space>[\xa0\u2000-\u200b\u202f\u3000\ufeff])|(?P<quote>[\u2018-\u201f])",
    re.DOTALL,
)


class Rank(enum.IntEnum):
    """Where a value came from. A higher rank overrides a lower one."""

    FILE = 1
    ENVIRONMENT = 2
    FLAG = 3


class GivenSetting(NamedTuple):
    """The value that one source gives for one setting, not yet checked."""

    name: str
    """The setting, as `section.key`."""
    value: Any
    source: str
    rank: Rank


class FileVersion(NamedTuple):
    """What tells one content of a file from the next, without reading it."""

    inode: int
    changed: int
    size: int


def file_version(path: str | Path) -> FileVersion | None:
    """A file's version, or None if it is missing. It follows links, which Kubernetes swaps."""
    try:
        status = home_path(path).stat()
    except OSError:
        return None
    return FileVersion(status.st_ino, status.st_ctime_ns, status.st_size)


def is_blank(file: str) -> bool:
    """Whether a settings file holds nothing but comments and white space."""
    return not re.search(r"^[^\S\n]*+[^#\s]", read_text(file, MAX_FILE_BYTES), re.M)


def from_file(file: str, sections: Sections) -> Iterator[GivenSetting]:
    given = [
        (f"{section}.{key}", value)
        for section, table in _tables(file, sections)
        for key, value in table.items()
    ]
    for name, value in _lowered(given, file).items():
        yield GivenSetting(name, value, file, Rank.FILE)


def _tables(file: str, sections: Sections) -> Iterator[tuple[str, dict[str, Any]]]:
    for section, table in _parse(read_text(file, MAX_FILE_BYTES), file).items():
        if not isinstance(table, dict):
            holding = [name for name, keys in sections.items() if section.lower() in keys]
            hint = f", such as [{holding[0]}]" if holding else ""
            raise UserError(f"{section} (from {file}) must be inside a section{hint}")
        if section.lower() not in sections:
            raise unknown(f"section [{section}]", section, sections, file)
        yield section, table


def _parse(text: str, file: str) -> dict[str, Any]:
    """Parses TOML, forgiving the odd spaces of pasted text and explaining common slips."""

    def mend(token: re.Match[str]) -> str:
        if token["quote"]:
            line = text.count("\n", 0, token.start()) + 1
            raise UserError(f'{file}, line {line}: write " for the typographic quote {token[0]}')
        return " " if token["space"] else token[0]

    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text if text.isascii() else _TOKENS.sub(mend, text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if bare := _BARE_DURATION.search(text):
            line = text.count("\n", 0, bare.start()) + 1
            if f"line {line}," in str(error):
                raise UserError(f'{file}, line {line}: write "{bare[1]}" with the quotes') from None
        raise UserError(f"{file} is not valid TOML: {error}") from None


def _lowered(members: Iterable[tuple[str, Any]], file: str) -> dict[str, Any]:
    """Puts the keys in lower case, also those of the tables in a list."""
    table: dict[str, Any] = {}
    for key, value in members:
        if isinstance(value, list):
            value = [_lowered(v.items(), file) if isinstance(v, dict) else v for v in value]
        if (name := key.lower()) in table and table[name] != value:
            raise UserError(f"{name} (from {file}) is given twice, in different letter case")
        table[name] = value
    return table


def from_environment(environment: Mapping[str, str], sections: Sections) -> Iterator[GivenSetting]:
    for variable, value in sorted(environment.items()):
        if not variable.startswith("NF_"):
            continue
        section, separator, key = variable[3:].lower().partition("__")
        if separator:
            yield GivenSetting(f"{section}.{key}", value, variable, Rank.ENVIRONMENT)
            continue
        # Kubernetes injects NF_PORT, NF_SERVICE_HOST, NF_OPS_PORT=tcp://… and the like. Anything
        # else that spells a setting is a slip, and ignoring it could mean the wrong store.
        section, _, key = section.partition("_")
        if key in sections.get(section, ()) and not value.startswith("tcp://"):
            right = f"NF_{section}__{key}".upper()
            raise UserError(f"{variable} is not a setting; write {right}, with two underscores")


def from_flags(flags: Mapping[str, Any]) -> Iterator[GivenSetting]:
    for name, value in flags.items():
        if value is not None:
            yield GivenSetting(name, value, "the command line", Rank.FLAG)


def from_text(text: str, kind: Any) -> Any:
    """Converts the text of an environment variable to a value for a setting of type `kind`.

    A list may be comma-separated or JSON. A table must be JSON.
    """
    if kind in (bool, bool | None):
        return _BOOLEANS.get(text.lower(), text)
    if get_origin(kind) in (tuple, list) and not text.startswith("["):
        items = [item.strip() for item in text.split(",") if item.strip()]
        return [from_text(item, int) for item in items] if int in get_args(kind) else items
    try:
        return json.loads(text)
    except ValueError as error:
        if text.startswith(("[", "{")):
            raise ValueError(f"is not valid JSON: {error}") from None
        if get_origin(kind) is dict:
            raise ValueError('must be a JSON object, such as {"name": "value"}') from None
        return text


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields the values of nested tables, each under its keys joined with dots.

    This is needed because TOML reads an unquoted key such as `pcf.example.org` as nested tables.
    """
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def unknown(what: str, name: str, known: Iterable[str], source: str) -> UserError:
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    hint = f"; did you mean {close[0]}?" if close else ""
    return UserError(f"unknown {what} (from {source}){hint}")
