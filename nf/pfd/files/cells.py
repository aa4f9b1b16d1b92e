"""The apostrophes that keep a cell's text as it is."""

import re

from nf.pfd.files.characters import tidy

_FORMULA = r"=+@\uff1d\uff0b\uff0d\uff20-"
# A spreadsheet would take such a cell for a formula, or we for a comment.
_SPECIAL = re.compile(rf"'*[#{_FORMULA}]")
# Where the list separator is a semicolon, a spreadsheet begins a cell after each, quoted or not.
_BARE = re.compile(rf""";(?=[\s"']*[{_FORMULA}])""")
_GUARDED = re.compile(rf""";'(?=[\s"']*[{_FORMULA}])""")


def escape(value: str) -> str:
    value = _BARE.sub(";'", value)
    if _delicate(value):
        return f"'{value}'"
    return f"'{value}" if _SPECIAL.match(value) else value


def unescape(cell: str) -> str:
    """`cell` has been stripped of spaces."""
    if "'" not in cell:
        return tidy(cell)
    if cell[0] == cell[-1] == "'" and _delicate(cell):
        value = cell[1:-1]
    else:
        value = tidy(cell.removeprefix("'") if _SPECIAL.match(cell) else cell)
    return _GUARDED.sub(";", value)


def _delicate(text: str) -> bool:
    """Whether reading would change it."""
    inner = text.strip("'")
    return inner != tidy(inner).strip()
