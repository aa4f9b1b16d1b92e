"""The three-way merge of an export, as it was edited, with a catalogue that has moved on.

The unit of the merge is an application. The third side is what the export was taken from, of which
the file holds only a digest for each application.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

import msgspec
from msgspec.structs import replace

from nf.pfd.model import Pfd
from nf.pfd.rules.history import HISTORY_DEPTH, Entry


@dataclass(slots=True)
class Origin:
    """What an export was taken from."""

    store: str = ""
    """The id of the store, or "" if that is unknown."""
    revision: int = 0
    """The last revision of the catalogue, or 0 if the export was not of the whole catalogue."""
    digests: dict[str, str] = field(default_factory=dict)
    """The digest of each application as it was exported."""
    of_afs: set[str] = field(default_factory=set)
    """The applications that belonged to an AF."""


class Verdict(Enum):
    APPLY = "only the file has changed the application"
    KEEP = "only the store has changed it"
    CONFLICT = "both have changed it"


def digest(pfds: Iterable[Pfd]) -> str:
    """A short digest of an application's PFDs, whatever their order and that of their rules."""
    ordered = sorted(map(_sorted, pfds), key=lambda pfd: pfd.pfd_id)
    return hashlib.sha256(msgspec.json.encode(ordered)).hexdigest()[:12]


def in_stored_order(wanted: tuple[Pfd, ...], stored: tuple[Pfd, ...]) -> tuple[Pfd, ...]:
    """`wanted`, with the stored PFD in place of each that differs only in the order of rules."""
    if wanted == stored or not stored:
        return wanted
    old = {pfd.pfd_id: pfd for pfd in stored}
    pairs = ((old.get(pfd.pfd_id, pfd), pfd) for pfd in wanted)
    return tuple(was if _sorted(was) == _sorted(pfd) else pfd for was, pfd in pairs)


def judge(origin: Origin, entry: Entry, wanted: tuple[Pfd, ...]) -> Verdict:
    """Whose change it is that an application differs between the store and an export.

    `wanted` is the application in the file. It is empty if the file leaves the application out.
    """
    if exported := origin.digests.get(entry.application_id):
        if digest(wanted) == exported:
            return Verdict.KEEP
        return Verdict.APPLY if digest(entry.pfds) == exported else Verdict.CONFLICT
    if not entry.application or entry.revision <= origin.revision:
        return Verdict.APPLY
    if origin.revision and not wanted and _is_newer(entry, origin.revision):
        return Verdict.KEEP
    return Verdict.CONFLICT


def what_happened(origin: Origin, entry: Entry) -> str:
    """What has become of an application that is no longer as it was at the export."""
    if not entry.application:
        return "was removed after the export"
    if entry.application_id not in origin.digests:
        if not origin.revision:
            return "was not part of the export"
        if _is_newer(entry, origin.revision):
            return "was added after the export"
    return "was changed after the export"


def _is_newer(entry: Entry, revision: int) -> bool:
    """Whether the application is known to have been created after this revision."""
    history = entry.application.history if entry.application else ()
    return len(history) < HISTORY_DEPTH and (history[0] if history else entry).revision > revision


def _sorted(pfd: Pfd) -> Pfd:
    return replace(
        pfd,
        flow_descriptions=tuple(sorted(pfd.flow_descriptions)),
        urls=tuple(sorted(pfd.urls)),
        domain_names=tuple(sorted(pfd.domain_names)),
    )
