"""The three-way merge of an export, as it was edited, with a catalogue that has moved on.

The unit of the merge is an application. The third side is what the export was taken from, of which
the file holds only a digest for each application. Once an edit has been applied, that edit is the
third side, so the same file can be edited and applied again.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import msgspec

from nf.pfd.model import Pfd
from nf.pfd.rules.history import HISTORY_DEPTH, Entry
from nf.pfd.rules.order import normal


class Applied(NamedTuple):
    """The digests of an application that an edit of an export has changed."""

    exported: str
    """That in the file's mark, or "" if it had none."""
    edited: str


class Removals(NamedTuple):
    """What the store knows about the revisions of its absent applications."""

    forgotten_up_to: int = 0
    lost_after: int = 0
    lost_up_to: int = 0
    """The removals in this span only announce what the last rollback or restore has lost."""

    def last_change(self, entry: Entry) -> int:
        """The latest revision at which someone may have changed the application."""
        if self.lost_after < entry.revision <= self.lost_up_to:
            return 0
        return entry.revision or self.forgotten_up_to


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
    export: str = ""
    """The export's own id. It tells apart two operators' exports of the same revision."""
    applied: dict[str, Applied] = field(default_factory=dict)
    """What earlier edits of this export have changed. The store has this, and not the file."""
    removals: Removals = field(default_factory=Removals)

    def base(self, name: str) -> str:
        """The digest of the version on which the file and the store last agreed, or ""."""
        marked = self.digests.get(name, "")
        if not (applied := self.applied.get(name)):
            return marked
        # Another mark means that the application was pasted in from a later export.
        return marked if marked and applied.exported not in ("", marked) else applied.edited


class Verdict(Enum):
    APPLY = "only the file has changed the application"
    KEEP = "only the store has changed it"
    CONFLICT = "both have changed it"


def digest(pfds: Iterable[Pfd]) -> str:
    """A short digest of an application's PFDs, whatever order they are sorted into."""
    ordered = sorted(map(normal, pfds), key=lambda pfd: pfd.pfd_id)
    return hashlib.sha256(msgspec.json.encode(ordered)).hexdigest()[:12]


def judge(origin: Origin, entry: Entry, wanted: tuple[Pfd, ...]) -> Verdict:
    """Whose change it is that an application differs between the store and an export.

    `wanted` is the application in the file. It is empty if the file leaves the application out.
    """
    if origin.revision and origin.removals.last_change(entry) <= origin.revision:
        return Verdict.APPLY  # After a restore, the store may even be older than the export.
    if base := origin.base(entry.application_id):
        if digest(entry.pfds) == base:
            return Verdict.APPLY
        return Verdict.KEEP if digest(wanted) == base else Verdict.CONFLICT
    if not entry.application:
        return Verdict.APPLY
    if origin.revision and not wanted and _is_newer(entry, origin.revision):
        return Verdict.KEEP
    return Verdict.CONFLICT


def what_happened(origin: Origin, entry: Entry) -> str:
    """What has become of an application that is no longer as it was at the export."""
    if not entry.application:
        return "was removed after the export"
    if not origin.base(entry.application_id):
        if not origin.revision:
            return "was not part of the export"
        if _is_newer(entry, origin.revision):
            return "was added after the export"
    return "was changed after the export"


def _is_newer(entry: Entry, revision: int) -> bool:
    """Whether the application is known to have been created after this revision."""
    history = entry.application.history if entry.application else ()
    return len(history) < HISTORY_DEPTH and (history[0] if history else entry).revision > revision
