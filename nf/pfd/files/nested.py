"""Reading a catalogue from YAML or JSON.

The file may have our own form, or be a body of either PFD API, or be free5GC's routing file.
"""

import functools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from nf.pfd.files.fields import PFD_FIELDS, REMARKS, Catalogue, Checker, field_named
from nf.pfd.files.findings import FileError, shown
from nf.pfd.files.tree import Items, Members, Node, twice
from nf.pfd.model import Pfd

_OURS, _FREE5GC, _NORTHBOUND = _HOLDERS = ("applications", "pfdDataForApp", "pfdDatas")
_APPLICATION = ("applicationId", "pfds")
_FLAGS = {
    "partialFlag": "holds only the PFDs that changed (partialFlag); fetch the application whole",
    "removalFlag": "is a removal (removalFlag); use 'nf pfd delete' or --prune",
}
# What the APIs and `nf pfd show --json` add, so that their output can be applied.
_IGNORED = (
    *REMARKS,
    *("cachingTime", "cachingTimer", "pfdTimestamp", "supportedFeatures", "owner"),
    *("self", "allowedDelay"),
)
_ROUTING = ("info", "ueRoutingInfo", "routeProfile")
_BESIDE = {
    _OURS: (),
    _FREE5GC: _ROUTING,
    _NORTHBOUND: (
        *("notificationDestination", "requestTestNotification", "websockNotifConfig"),
        "pfdReports",
    ),
}
_MOST_KEYS = 100


class Documents:
    """Gathers the applications of a file's YAML or JSON documents into a catalogue."""

    def __init__(self, checker: Checker) -> None:
        self._checker = checker
        self._error = checker.findings.error
        self._catalogue: Catalogue = {}
        self._number = 0
        self._meant_empty = False

    def read(self, documents: Iterable[Node]) -> Catalogue | None:
        """The catalogue, or None if there is neither an application nor an empty list of them."""
        for document in documents:
            if (members := document.members()) is not None:
                self._mapping(members, document.line, outer=True)
            else:
                self._meant_empty |= not self._list(document, outer=True)
        return self._catalogue if self._catalogue or self._meant_empty else None

    def _list(self, node: Node, *, outer: bool = False) -> int:
        """Reads a list of applications, and returns its length."""
        if (items := node.items()) is None:
            node.value()
            reason = "expected a list of applications, bare or under 'applications'"
            self._error(f"line {node.line}", f"{reason}; a plain list is for 'nf pfd import'")
        length = 0
        for item in items or ():
            self._item(item, outer=outer)
            length += 1
        return length

    def _item(self, node: Node, *, outer: bool = False, key: str = "") -> None:
        if (members := node.members()) is not None:
            self._mapping(members, node.line, outer=outer, key=key)
        else:
            node.value()
            self._error(self._next_place(node.line), _no_mapping(_APPLICATION))

    def _mapping(
        self, members: Iterator[tuple[str, Node]], line: int, *, outer: bool, key: str = ""
    ) -> None:
        """Reads a mapping as one application.

        An `outer` mapping, at the top of a document, may instead hold applications under a key such
        as `applications`.
        """
        found, holder = Members(line), None
        for name, node in members:
            held = field_named(name, _HOLDERS) if outer else None
            if name in found or (held and holder):
                raise FileError(f"line {node.line}", twice(holder if held and holder else name))
            if len(found) == _MOST_KEYS:
                raise FileError(f"line {line}", _no_mapping(_APPLICATION))
            if held:
                self._held(holder := held, node)
            else:
                found[name] = node.value()
        if holder:
            self._fields(found, [holder], f"line {line}, the top", _BESIDE[holder])
            self._remarks(found, f"line {line}")
        elif outer and found and all(field_named(name, _ROUTING) for name in found):
            self._error(f"line {line}", f"this routing file has no {_FREE5GC}")
        else:
            self._application(found, key)

    def _held(self, holder: str, node: Node) -> None:
        """Reads the applications under `holder`, which is one of the keys in _HOLDERS."""
        if holder == _NORTHBOUND and (members := node.members()) is not None:
            for key, each in members:
                self._item(each, key=key)
        elif not self._list(node) and holder == _OURS:
            self._meant_empty = True

    def _application(self, item: Members, key: str) -> None:
        """Reads one application. If it is a member of a map, `key` is its name there."""
        place = self._next_place(item.line)
        members = self._fields(item, _APPLICATION, place, ("externalAppId", *_FLAGS))
        ids = [v for k, v in item.items() if field_named(k, ("applicationId", "externalAppId"))]
        name = self._checker.application_id(ids[0] if ids else key, place)
        label = f"application {shown(name) if name else self._number}"
        if name:
            place = f"line {item.line}, {label}"
            self._remarks(item, place, name)
            if others := [other for other in (*ids, key or name) if other != name]:
                self._error(place, f"has two different ids; the other is {shown(str(others[0]))}")
            if name in self._catalogue:
                self._error(place, "is given twice")
            else:
                self._checker.new_application(name, f"line {item.line}")
        for given, value in item.items():
            if (flag := field_named(given, _FLAGS)) and str(value).lower() not in ("false", "none"):
                self._error(place, _FLAGS[flag])
                return
        pfds = self._pfds(members.get("pfds"), item.line, label, name or "")
        if name:
            self._catalogue[name] = pfds

    def _pfds(self, given: Any, line: int, label: str, name: str) -> tuple[Pfd, ...]:
        place = f"line {line}, {label}"
        if isinstance(given, list):
            items = [("", item) for item in given]
        elif isinstance(given, dict) and all(isinstance(each, dict) for each in given.values()):
            items = list(given.items())
        else:
            self._error(place, "pfds must be a list")
            return ()
        pfds: dict[str, Pfd] = {}
        names: dict[str, str] = {}
        for number, (key, item) in enumerate(items, 1):
            locate = functools.partial(_place, item, line, f"{label}, PFD {number}")
            if not isinstance(item, Members):
                self._error(locate(), _no_mapping(PFD_FIELDS))
                continue
            members = {"pfdId": key} | self._fields(item, PFD_FIELDS, locate())
            if not (pfd := self._checker.pfd(members, locate, name)):
                continue
            if key not in ("", pfd.pfd_id):
                self._error(locate(), f"pfdId must equal its key, {shown(key)}")
            if pfd.pfd_id in pfds:
                self._error(locate(), f"pfdId {twice(pfd.pfd_id)}")
            self._checker.new_id("pfdId", pfd.pfd_id, locate(), names)
            pfds[pfd.pfd_id] = pfd
        return self._checker.sized(tuple(pfds.values()), place) if pfds or not items else ()

    def _fields(
        self, item: Members, known: Sequence[str], place: str, beside: Collection[str] = ()
    ) -> dict[str, Any]:
        """The members of `item` that are `known`, keyed by their standard spelling.

        Any other member is an error, unless it is in `beside` or _IGNORED.
        """
        found = {}
        for key, value in item.items():
            name = key if key in known else field_named(key, known)
            if name in found:
                self._error(place, f"{name} is given twice")
            if name:
                found[name] = value
            elif not field_named(key, (*beside, *_IGNORED)):
                self._error(place, f"{shown(key)} is none of {', '.join(known)}")
        return found

    def _remarks(self, item: Members, place: str, name: str = "") -> None:
        for key, value in item.items():
            if isinstance(value, str) and field_named(key, REMARKS):
                self._checker.marks.read(value, place, name)

    def _next_place(self, line: int) -> str:
        self._number += 1
        return f"line {line}, application {self._number}"


def _place(item: Any, line: int, label: str, field: str = "", index: int = 0) -> str:
    """The line and label of a PFD or of one of its values, for a message.

    The line is the nearest one known: the value's, the PFD's, or else the application's `line`.
    """
    if isinstance(item, Members):
        line = item.line or line
        for key in item.lines if field else ():
            if field_named(key, [field]):
                listed = isinstance(item[key], Items) and item[key]
                line = item[key].lines[index] if listed else item.lines[key]
    return f"line {line}, {label}"


def _no_mapping(known: Sequence[str]) -> str:
    return f"must be a mapping of {', '.join(known)}"
