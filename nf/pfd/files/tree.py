"""The tree of lists, mappings and text that both the YAML and the JSON parser give.

A repeated key is an error, never an overwrite. Numbers and YAML's booleans stay as written, so
`007` and `no` are ids like any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from nf.pfd.files.findings import shown


class Members(dict[str, Any]):
    """A parsed mapping that knows its lines in the file."""

    __slots__ = ("line", "lines")

    def __init__(self, line: int = 0) -> None:
        self.line = line
        """The line on which the mapping begins, or 0 if that is unknown."""
        self.lines: dict[str, int] = {}
        """The line of each key, if that is known."""


class Items(list[Any]):
    """A parsed list that knows the line of each item."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: list[int] = []


class Node(Protocol):
    """A value that is yet to be parsed, so that a file is never held as one tree.

    Read each node to its end, by `items`, `members` or `value`, before asking for the next.
    """

    @property
    def line(self) -> int: ...

    def items(self) -> Iterator["Node"] | None:
        """The items of a list, or None if this is no list."""

    def members(self) -> Iterator[tuple[str, "Node"]] | None:
        """The members of a mapping, or else None. The caller checks for repeated keys."""

    def value(self) -> Any: ...


@dataclass(frozen=True, slots=True)
class Parsed:
    """The node of a value that is already parsed, such as a YAML scalar, anchor or alias."""

    content: Any
    line: int

    def items(self) -> Iterator[Node] | None:
        if not isinstance(self.content, Items):
            return None
        return map(Parsed, self.content, self.content.lines)

    def members(self) -> Iterator[tuple[str, Node]] | None:
        if not isinstance(found := self.content, Members):
            return None
        return ((key, Parsed(value, found.lines[key])) for key, value in found.items())

    def value(self) -> Any:
        return self.content


def twice(key: str) -> str:
    return f"{shown(key)} is given twice"
