"""Reading query strings: single values, JSON values, and the filters that narrow a list."""

import difflib
import re
from binascii import a2b_qp
from typing import TypeVar

import msgspec

from nf.sbi.body import explain, parse_json
from nf.sbi.problem import Problem, incorrect_query, invalid_query

T = TypeVar("T")

_PERCENT = ord("%")  # `in` finds a number in bytes several times faster than it finds bytes.

_NEAR = 0.8  # A name at least this like a known one is taken for its misspelling.


def unescape(text: bytes) -> str:
    """Decodes percent escapes. Raises ValueError for a bad one, or for bytes that are not UTF-8."""
    if _PERCENT not in text:
        return text.decode()
    # Quoted-printable is the same code with another marker, and its decoder is written in C. It
    # passes over a bad escape, which shows in the length.
    decoded = a2b_qp(text.replace(b"=", b"=3D").replace(b"%", b"="))
    if len(decoded) != len(text) - 2 * text.count(_PERCENT):
        raise ValueError("bad percent escape")
    return decoded.decode()


def query_pairs(query: bytes) -> list[tuple[str, str]]:
    """Every parameter in order, repeated ones too."""
    pairs = []
    try:
        for pair in query.replace(b"+", b" ").split(b"&"):
            if pair:
                name, _, value = pair.partition(b"=")
                pairs.append((unescape(name), unescape(value)))
    except ValueError:
        raise Problem(
            400, "INVALID_QUERY_PARAM", "the query is not percent-encoded UTF-8"
        ) from None
    return pairs


def query_dict(query: bytes) -> dict[str, str]:
    """The value of each parameter. One that is repeated with another value is a 400 Problem."""
    pairs = query_pairs(query)
    values = dict(pairs)
    if len(values) < len(pairs):
        for name, value in pairs:
            if values[name] != value:
                raise invalid_query(name, "is given more than once")
    return values


def query_model(parameters: dict[str, str], kind: type[T]) -> T:
    """Checks parameters against a model that has a member for each."""
    try:
        return msgspec.convert(parameters, kind)
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        mandatory = pointer[1:] in getattr(kind, "conditional", ())
        raise incorrect_query(pointer[1:], reason, mandatory=mandatory) from None


def query_json(name: str, text: str, kind: type[T], *, mandatory: bool = False) -> T:
    """Checks a parameter whose value is JSON."""
    try:
        return msgspec.convert(parse_json(text.encode()), kind)
    except Problem:
        reason = "must be JSON"
    except msgspec.ValidationError as error:
        reason = " ".join(explain(error)).strip()
    raise incorrect_query(name, reason, mandatory=mandatory)


def parameters(query: bytes, *known: str) -> dict[str, list[str]]:
    """The values that the query gives for each of the `known` filter parameters.

    Other parameters are ignored, unless they look like a misspelt filter. That raises a 400
    Problem, because ignoring it would return the whole list unfiltered.
    """
    found: dict[str, list[str]] = {name: [] for name in known}
    for name, value in query_pairs(query):
        if name in found:
            found[name].append(value)
        elif meant := _resembled(name, known):
            raise invalid_query(name, f"is unknown; did you mean {meant}?")
    return found


def listed(query: dict[str, list[str]], parameter: str) -> list[str]:
    """A filter's values, split at commas.

    Each value is also included unsplit, because an id may contain a comma.
    """
    values = query[parameter]
    if not all(values):
        raise incorrect_query(parameter, "must not be empty")
    return list(dict.fromkeys(name for value in values for name in (*value.split(","), value)))


def _resembled(name: str, known: tuple[str, ...]) -> str | None:
    spellings = {_letters(each): each for each in known}
    close = difflib.get_close_matches(_letters(name), spellings, 1, _NEAR)
    return spellings[close[0]] if close else None


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())
