"""Parsing JSON into the nodes of tree.py.

This module steps through the outer lists and objects. Python's decoder parses the values in them.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from nf.pfd.files.findings import FileError
from nf.pfd.files.tree import Members, Node, twice

MAX_PIECE = 16 << 20
"""The most characters in a value that is parsed in one piece, such as an application's PFDs."""

_SIGNIFICANT = re.compile(r"[^ \t\n]|\Z")
_ADVICE = {
    "/": "JSON has no comments",
    "#": "JSON has no comments",
    "]": "look for a comma after the last item",
    "}": "look for a comma after the last member",
    **dict.fromkeys("'\u2018\u201c\u201d", 'JSON takes only straight double quotes, "'),
}


def json_documents(text: str) -> Iterator[Node]:
    """The top-level values of the text. Several may follow each other, as `jq` prints them."""
    parser = _Parser(text)
    while parser.peek():
        yield _Value(parser)


class _Parser:
    """A position in JSON text, which moves on as values are read."""

    def __init__(self, text: str) -> None:
        self.line = 1
        self._text = text
        self._at = 0
        self._window, self._base = text[: 2 * MAX_PIECE], 0
        self._decode = json.JSONDecoder(
            object_pairs_hook=self._members, parse_int=str, parse_float=str, parse_constant=str
        ).raw_decode

    def peek(self) -> str:
        """Skips white space and returns the next character, or "" at the end."""
        found = _SIGNIFICANT.search(self._text, self._at)
        assert found
        self._move(found.start())
        return found[0]

    def expect(self, expected: str) -> str:
        if not (character := self.peek()) or character not in expected:
            raise self._invalid("Expecting " + " or ".join(map(repr, expected)))
        self._at += 1
        return character

    def parts(self, brackets: str) -> Iterator[None]:
        """Steps through a list or an object, and yields before each part for the caller to read."""
        opening, closing = brackets[0], brackets[1]
        self.expect(opening)
        if self.peek() == closing:
            self.expect(closing)
            return
        yield
        while self.expect("," + closing) == ",":
            yield

    def member(self) -> tuple[str, Node]:
        if self.peek() != '"':
            raise self._invalid("Expecting a name in double quotes")
        key = self.value()
        self.expect(":")
        return key, _Value(self)

    def value(self) -> Any:
        # The decoder sees only a window on the text, which bounds what one call can build.
        if self._at - self._base > MAX_PIECE:
            self._window, self._base = self._text[self._at : self._at + 2 * MAX_PIECE], self._at
        start = self._at - self._base
        try:
            value, end = self._decode(self._window, start)
        except json.JSONDecodeError as error:
            cut = self._base + len(self._window) < len(self._text)
            if not (cut and (error.pos - start > MAX_PIECE or "Unterminated" in error.msg)):
                self._move(self._base + error.pos)
                raise self._invalid(error.msg.removesuffix(" at")) from None
            end = start + MAX_PIECE + 1
        except RecursionError:
            raise FileError(f"line {self.line}", "the JSON is nested too deeply") from None
        if end - start > MAX_PIECE:
            raise FileError(f"line {self.line}", f"a value of more than {MAX_PIECE} characters")
        self._move(self._base + end)
        return value

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def _members(self, pairs: list[tuple[str, Any]]) -> Members:
        found = Members()
        for key, value in pairs:
            if key in found:
                place = f"after line {self.line}, the object that begins with {pairs[0]!r:.80}"
                raise FileError(place, twice(key))
            found[key] = value
        return found

    def _invalid(self, reason: str) -> FileError:
        character = self._text[self._at : self._at + 1]
        advice = _ADVICE.get(character) if character else "the file ends too early"
        return FileError(
            f"line {self.line}", f"not valid JSON: {reason}" + (f"; {advice}" if advice else "")
        )


class _Value:
    """The node of the JSON value at which the parser stands."""

    def __init__(self, parser: _Parser) -> None:
        self._parser = parser
        self._first = parser.peek()
        self.line = parser.line

    def items(self) -> Iterator[Node] | None:
        if self._first != "[":
            return None
        return (_Value(self._parser) for _ in self._parser.parts("[]"))

    def members(self) -> Iterator[tuple[str, Node]] | None:
        if self._first != "{":
            return None
        return (self._parser.member() for _ in self._parser.parts("{}"))

    def value(self) -> Any:
        return self._parser.value()
