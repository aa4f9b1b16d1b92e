"""Characters that look like others or like nothing, and the escaping of a table's cells.

Reading a file tidies its text: unusual spaces become plain ones, and accents join their letters. In
a cell, apostrophes prevent that. They also keep text from being read as a formula or a comment.
"""

import re
import unicodedata

_ODD_SPACES = "\xa0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
# Python counts these as printable: joiners, fillers, variation selectors and the blank of Braille.
_BLANK = re.compile("[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180d\u2800\u3164\ufe00-\ufe0f\uffa0]")

_FORMULA = r"=+@\uff1d\uff0b\uff0d\uff20-"
# A spreadsheet would take a cell that begins so for a formula, or we would for a comment.
_SPECIAL = re.compile(rf"'*[#{_FORMULA}]")
# Where the list separator is a semicolon, a spreadsheet begins a cell after each, quoted or not.
_INNER_FORMULA = re.compile(rf""";(?=[\s"']*[{_FORMULA}])""")
_INNER_ESCAPED = re.compile(rf""";'(?=[\s"']*[{_FORMULA}])""")


def tidy(text: str) -> str:
    """The text with plain spaces, and with each accent joined to its letter."""
    if text.isascii():
        return text
    for space in _ODD_SPACES:
        text = text.replace(space, " ")
    return unicodedata.normalize("NFC", text)


def invisible(text: str) -> list[str]:
    """The characters of the text that do not show, each once."""
    if text.isprintable() and not _BLANK.search(text):
        return []
    return [c for c in dict.fromkeys(text) if not c.isprintable() or _BLANK.match(c)]


def named(character: str) -> str:
    """A character's code point and name, for a message."""
    name = {"\n": "line break", "\t": "tab"}.get(character) or unicodedata.name(character, "")
    return f"U+{ord(character):04X}" + (f" ({name.lower()})" if name else "")


def escape(value: str) -> str:
    """A value as a cell, with the apostrophes that keep its text as it is."""
    value = _INNER_FORMULA.sub(";'", value)
    if _changed_by_reading(value):
        return f"'{value}'"
    return f"'{value}" if _SPECIAL.match(value) else value


def unescape(cell: str) -> str:
    """The value that a cell stands for. The caller has stripped the cell of spaces."""
    if "'" not in cell:
        return tidy(cell)
    if cell[0] == cell[-1] == "'" and _changed_by_reading(cell):
        value = cell[1:-1]
    else:
        value = tidy(cell.removeprefix("'") if _SPECIAL.match(cell) else cell)
    return _INNER_ESCAPED.sub(";", value)


def _changed_by_reading(text: str) -> bool:
    """Whether reading the text from a cell would tidy it or strip spaces from it."""
    inner = text.strip("'")
    return inner != tidy(inner).strip()
