"""The operator's catalogue: reading it, applying a file to it, and deleting applications."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from nf.base.errors import NotFoundError, UserError
from nf.pfd.files.characters import tidy
from nf.pfd.files.findings import MAX_SHOWN
from nf.pfd.model import Pfd
from nf.pfd.rules.history import Entry, Owner, changed_ids, time_of
from nf.pfd.store.applications import Edit, PfdStore, retrying
from nf.pfd.store.commits import ConflictError, LimitError


@dataclass(frozen=True, slots=True)
class StoredApplication:
    application_id: str
    pfds: tuple[Pfd, ...]
    owner: Owner | None
    """None for the operator's own."""
    changed: datetime

    @classmethod
    def of(cls, entry: Entry) -> "StoredApplication":
        return cls(entry.application_id, entry.pfds, entry.owner, time_of(entry.revision))


@dataclass(frozen=True, slots=True)
class Change:
    """An application that is added has no PFDs before, and one that is removed has none after."""

    application_id: str
    before: tuple[Pfd, ...]
    after: tuple[Pfd, ...]
    owner: Owner | None

    @property
    def pfd_ids(self) -> tuple[str, ...]:
        """The PFDs that differ."""
        return changed_ids(self.before, self.after)


class OperatorCatalogue:
    def __init__(self, store: PfdStore, max_applications: int) -> None:
        self._store = store
        self._max_applications = max_applications

    async def applications(self) -> list[StoredApplication]:
        """In the order of their ids, and all of one moment."""
        entries = await self._store.everything()
        return [StoredApplication.of(entries[name]) for name in sorted(entries)]

    async def count(self) -> int:
        return await self._store.count()

    async def application(self, name: str) -> StoredApplication:
        entry = (await self._store.lookup([name]))[name]
        if not entry.application:
            raise NotFoundError(f"no application {name!r}")
        return StoredApplication.of(entry)

    async def apply(
        self,
        catalogue: Mapping[str, tuple[Pfd, ...]],
        *,
        prune: bool = False,
        dry_run: bool = False,
    ) -> list[Change]:
        """All or nothing. It neither changes nor prunes what an AF has provisioned."""
        store, max_applications = self._store, self._max_applications

        async def attempt() -> Edit:
            edit, entries, wanted = Edit(), await store.lookup(catalogue), catalogue
            if spelt := await self._stored_spellings(entries):
                wanted = {spelt.get(name, name): pfds for name, pfds in catalogue.items()}
                entries = await store.lookup(wanted)
            _spare_afs(entries, wanted)
            for name, entry in entries.items():
                edit.put(entry, wanted[name])
            if prune:
                for name, entry in (await store.everything()).items():
                    if not (name in wanted or entry.owner):
                        edit.remove(entry)
            if dry_run and edit.growth > max(0, max_applications - await store.count()):
                raise LimitError
            if edit.applications and not dry_run:
                await store.commit(edit, self._max_applications, certain=True)
            return edit

        try:
            return _changes(await retrying(attempt))
        except LimitError:
            raise UserError(f"this would exceed pfd.max_applications, {max_applications}") from None

    async def delete(self, names: Collection[str], *, dry_run: bool) -> list[Change]:
        """All or nothing. An AF's application also leaves its transaction."""
        store = self._store

        async def attempt() -> Edit:
            edit, entries = Edit(), await store.lookup(names)
            for name, entry in entries.items():
                if not entry.application:
                    raise NotFoundError(f"no application {name!r}")
                edit.remove(entry)
            for owner in {entry.owner for entry in entries.values() if entry.owner}:
                if not (stored := await store.transaction(owner)):
                    raise ConflictError
                kept = {
                    n: d for n, d in stored.transaction.allowed_delays.items() if n not in entries
                }
                edit.put_transaction(stored, replace(stored.transaction, allowed_delays=kept))
            if not dry_run:
                await store.commit(edit, self._max_applications, certain=True)
            return edit

        return _changes(await retrying(attempt))

    async def _stored_spellings(self, entries: Mapping[str, Entry]) -> dict[str, str]:
        """Reading a file tidies its ids, which must not rename an application that is stored."""
        new = {name for name, entry in entries.items() if not entry.application}
        if all(name.isascii() and " " not in name for name in new):
            return {}
        others = sorted((await self._store.everything()).keys() - entries.keys())
        return {tidy(name): name for name in others if tidy(name) in new}


def _spare_afs(entries: Mapping[str, Entry], catalogue: Mapping[str, tuple[Pfd, ...]]) -> None:
    refusals = [
        f"application {name!r} belongs to AF {entry.owner.scs_as_id!r}: leave it out,"
        " or take it from the AF with 'nf pfd delete'"
        for name, entry in entries.items()
        if entry.owner and changed_ids(entry.pfds, catalogue[name])
    ]
    if refusals:
        raise UserError("\n".join(refusals[:MAX_SHOWN]))


def _changes(edit: Edit) -> list[Change]:
    return [
        Change(old.application_id, old.pfds, new.pfds if new else (), old.owner)
        for old, new in edit.applications
    ]
