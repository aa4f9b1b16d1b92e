"""Characters that look like others, or like nothing."""

import re
import unicodedata

_ODD_SPACES = "\xa0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
# Python counts these as printable: joiners, fillers, variation selectors and the blank of Braille.
_BLANK = re.compile("[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180d\u2800\u3164\ufe00-\ufe0f\uffa0]")


def tidy(text: str) -> str:
    """With plain spaces, and with each accent joined to its letter."""
    if text.isascii():
        return text
    for space in _ODD_SPACES:
        text = text.replace(space, " ")
    return unicodedata.normalize("NFC", text)


def invisible(text: str) -> list[str]:
    if text.isprintable() and not _BLANK.search(text):
        return []
    return [c for c in dict.fromkeys(text) if not c.isprintable() or _BLANK.match(c)]


def named(character: str) -> str:
    name = {"\n": "line break", "\t": "tab"}.get(character) or unicodedata.name(character, "")
    return f"U+{ord(character):04X}" + (f" ({name.lower()})" if name else "")
