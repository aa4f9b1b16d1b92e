"""An application as it is stored, and how it differs from an earlier version of itself."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import msgspec

from nf.pfd.model import Pfd
from nf.sbi.types import Model

HISTORY_DEPTH = 16

_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)


class Owner(msgspec.Struct, frozen=True, rename="camel"):
    scs_as_id: str
    transaction_id: str


class Version(Model):
    """An earlier version of an application, by its revision."""

    revision: int
    changed: tuple[str, ...]
    """The PFDs that the next version added, changed or removed."""


class Application(Model):
    """An application as it is stored. Its revision is kept apart, since the store assigns that."""

    pfds: tuple[Pfd, ...]
    owner: Owner | None = None
    """The transaction of the AF that provisioned it, or None if the operator did."""
    history: tuple[Version, ...] = ()
    """Its last few versions, oldest first."""


class Entry(msgspec.Struct, gc=False):
    """An application's latest state. Without `application`, it is removed or unknown."""

    application_id: str
    revision: int = 0
    """When it last changed, in Unix microseconds. Each change has a higher one than the last."""
    application: Application | None = None

    @property
    def pfds(self) -> tuple[Pfd, ...]:
        return self.application.pfds if self.application else ()

    @property
    def owner(self) -> Owner | None:
        return self.application.owner if self.application else None


def changed_ids(old: Iterable[Pfd], new: Iterable[Pfd]) -> tuple[str, ...]:
    """The ids of the PFDs that were added, changed or removed."""
    before, after = {pfd.pfd_id: pfd for pfd in old}, {pfd.pfd_id: pfd for pfd in new}
    return tuple(name for name in before | after if before.get(name) != after.get(name))


def successor(entry: Entry, pfds: tuple[Pfd, ...], owner: Owner | None) -> Application:
    """The next version of an application, with these PFDs. Its history gains the current one."""
    if not entry.application:
        return Application(pfds, owner)
    superseded = Version(entry.revision, changed_ids(entry.pfds, pfds))
    return Application(pfds, owner, (*entry.application.history, superseded)[-HISTORY_DEPTH:])


def difference(entry: Entry, seen: int, not_before: int = 0) -> tuple[Pfd, ...]:
    """The partial update for a consumer that has the version which was current at revision `seen`.

    It holds every PFD touched since, even one that was changed back, so it also suits a consumer
    that has any later version. It is empty if the history no longer has that version, or if the
    version is no newer than `not_before`. The caller then sends the application in full.
    """
    touched: set[str] = set()
    for version in reversed(entry.application.history if entry.application else ()):
        touched.update(version.changed)
        if not_before < version.revision <= seen:
            present = [pfd for pfd in entry.pfds if pfd.pfd_id in touched]
            removed = touched.difference(pfd.pfd_id for pfd in present)
            return (*present, *map(Pfd, sorted(removed)))
    return ()


def difference_from(entry: Entry, revision: int) -> tuple[Pfd, ...]:
    """The partial update for a consumer that names the exact revision which it holds.

    It is empty unless exactly that revision is in the history. Any other may be a version that the
    store lost in a rollback, and whose PFDs we do not know. It is also empty if every PFD has
    changed, since the answer must then be the full list (TS 29.551 clause 4.2.2.3).
    """
    history = entry.application.history if entry.application else ()
    partial = difference(entry, revision) if any(v.revision == revision for v in history) else ()
    touched = {pfd.pfd_id for pfd in partial}
    return () if all(pfd.pfd_id in touched for pfd in entry.pfds) else partial


def time_of(revision: int) -> datetime:
    return _EPOCH + revision * _MICROSECOND


def revision_at(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND
