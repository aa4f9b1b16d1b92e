"""Query parameters that narrow a list, where a misspelt one would return everything."""

import difflib
import re

from nf.sbi.message import Request
from nf.sbi.problem import incorrect_query, invalid_query
from nf.sbi.query import query_pairs

_NEAR = 0.8


def parameters(request: Request, *known: str) -> dict[str, list[str]]:
    """The values of each. Others are ignored, unless misspelt: a lost filter returns everything."""
    found: dict[str, list[str]] = {name: [] for name in known}
    for name, value in query_pairs(request.query):
        if name in found:
            found[name].append(value)
        elif meant := _resembled(name, known):
            reason = f"is unknown; did you mean {meant}?"
            raise invalid_query(name, reason)
    return found


def listed(query: dict[str, list[str]], parameter: str) -> list[str]:
    """Repeated or comma-separated. A value also counts whole, since an id may hold a comma."""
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
