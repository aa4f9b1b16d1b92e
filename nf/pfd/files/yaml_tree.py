"""Parsing YAML into the nodes of tree.py, with limits on depth, size and aliases."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import yaml

from nf.pfd.files.findings import FileError
from nf.pfd.files.tree import Items, Members, Node, Parsed, twice

MAX_DEPTH = 16
MAX_VALUES = 2_000_000
"""The most values that are parsed in one piece, and that all aliases together may stand for."""

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_QUOTE_IT = "put a pattern in quotes"
_NULLS = ("", "~", "null")
_CHARACTERS_PER_VALUE = 32


def yaml_documents(text: str) -> Iterator[Node]:
    """The documents of the text that are not empty. Read them within `yaml_errors`."""
    parser = _Parser(text)
    while (event := parser.next()) is not None:
        if isinstance(event, yaml.DocumentStartEvent):
            first = parser.next()
            if not isinstance(first, yaml.ScalarEvent) or parser.value(first) is not None:
                yield parser.node(first)


@contextlib.contextmanager
def yaml_errors(text: str) -> Iterator[None]:
    """Turns PyYAML's errors in the block into a FileError with the line and some advice."""
    try:
        yield
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        reason = f"not valid YAML: {error.problem}"
        if re.search("alias|anchor|tag", error.context or ""):
            reason += f"; {_QUOTE_IT}"
        elif re.match(rf"(?:.*+\n){{{max(line - 1, 0)}}}+ *\t", text):
            reason += "; indent with spaces, not tabs"
        raise FileError(f"line {line}" if line else "", reason) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(int(error.character)))) + 1
        reason = f"not valid YAML: it holds the control character U+{error.character:04X}"
        raise FileError(f"line {line}", reason) from None


class _Parser:
    """Builds values from PyYAML's events, and limits how much data aliases can expand to.

    A value's weight is the number of values in it, with long text counting as several. Each alias
    adds its anchor's weight to a total, which must not exceed MAX_VALUES.
    """

    def __init__(self, text: str) -> None:
        self.next: Any = _LOADER(text).get_event
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._weight = self._aliased = self._room = 0

    def node(self, event: Any) -> Node:
        if isinstance(event, yaml.CollectionStartEvent) and not (event.anchor or event.tag):
            return _Collection(self, event)
        return Parsed(self.value(event), _line(event))

    def value(self, event: Any) -> Any:
        self._room = MAX_VALUES
        return self._value(event, 0)

    def key(self, event: Any) -> str:
        return _as_key(self.value(event), event)

    def children(self) -> Iterator[Any]:
        while not isinstance(event := self.next(), yaml.CollectionEndEvent):
            yield event

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag:
            raise _error(event, f"the tag {event.tag!r} is not supported; {_QUOTE_IT}")
        if depth > MAX_DEPTH:
            raise _error(event, f"nested deeper than {MAX_DEPTH} levels")
        if not self._room:
            raise _error(event, f"more than {MAX_VALUES} values")
        before = self._weight
        self._room -= 1
        self._weight += 1
        value = self._build(event, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._weight - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _error(event, f"*{event.anchor} is no alias; {_QUOTE_IT}")
        value, weight = self._anchors[event.anchor]
        self._weight += weight
        self._aliased += weight
        if self._aliased > MAX_VALUES:
            raise _error(event, f"the aliases stand for more than {MAX_VALUES} values")
        return value

    def _build(self, start: Any, depth: int) -> Any:
        if isinstance(start, yaml.ScalarEvent):
            self._weight += len(start.value) // _CHARACTERS_PER_VALUE
            if start.style in ("|", ">"):
                return start.value.rstrip("\n")
            return start.value if start.style or start.value not in _NULLS else None
        if isinstance(start, yaml.SequenceStartEvent):
            items = Items()
            for event in self.children():
                items.lines.append(_line(event))
                items.append(self._value(event, depth))
            return items
        members = Members(_line(start))
        for event in self.children():
            if (key := _as_key(self._value(event, depth), event)) in members:
                raise _error(event, twice(key))
            members.lines[key] = _line(event)
            members[key] = self._value(self.next(), depth)
        return members


class _Collection:
    """The node of a YAML list or mapping whose content is yet to be parsed."""

    def __init__(self, parser: _Parser, start: Any) -> None:
        self.line = _line(start)
        self._parser = parser
        self._start = start

    def items(self) -> Iterator[Node] | None:
        if not isinstance(self._start, yaml.SequenceStartEvent):
            return None
        return map(self._parser.node, self._parser.children())

    def members(self) -> Iterator[tuple[str, Node]] | None:
        if not isinstance(self._start, yaml.MappingStartEvent):
            return None
        parser = self._parser
        return ((parser.key(event), parser.node(parser.next())) for event in parser.children())

    def value(self) -> Any:
        return self._parser.value(self._start)


def _as_key(value: Any, event: Any) -> str:
    if not isinstance(value, str):
        raise _error(event, "a key must be text")
    return value


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _error(event: Any, reason: str) -> FileError:
    return FileError(f"line {_line(event)}", reason)
