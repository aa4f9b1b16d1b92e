"""The operator's catalogue: reading it, applying a file to it, and deleting applications."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from nf.base.errors import NotFoundError, UserError
from nf.base.paging import Page, page_of
from nf.base.retries import ConflictError
from nf.ops.audit import Audit
from nf.pfd.files.characters import tidy
from nf.pfd.files.findings import MAX_SHOWN
from nf.pfd.files.formats import Reading, read_catalogue, write_catalogue
from nf.pfd.model import Pfd
from nf.pfd.procedures.changes import Change, Rule, changes_of, fingerprint, record, rules_of
from nf.pfd.rules.history import Entry, Owner, changed_ids, time_of
from nf.pfd.store.applications import Edit, PfdStore, retrying
from nf.pfd.store.commits import LimitError
from nf.sbi.types import Model, format_date_time


class OvertakenError(UserError):
    """The catalogue has changed since the dry run that the operator confirmed."""


@dataclass(frozen=True, slots=True)
class StoredApplication:
    """An application as the commands, the console and the admin API show it."""

    application_id: str
    pfds: tuple[Pfd, ...]
    owner: Owner | None
    """The transaction of the AF that provisioned it, or None if the operator did."""
    changed: datetime

    @classmethod
    def of(cls, entry: Entry) -> "StoredApplication":
        return cls(entry.application_id, entry.pfds, entry.owner, time_of(entry.revision))

    @property
    def rules(self) -> list[Rule]:
        return [rule for content in self.pfds for rule in rules_of(content)]

    @property
    def owned_by(self) -> str:
        return f"AF {self.owner.scs_as_id}" if self.owner else "operator"

    def document(self) -> "ApplicationDocument":
        changed = format_date_time(self.changed)
        return ApplicationDocument(self.application_id, self.pfds, changed, self.owner)


class ApplicationDocument(Model):
    """An application with its PFDs. The operator's own have no owner."""

    application_id: str
    pfds: tuple[Pfd, ...]
    pfd_timestamp: str
    owner: Owner | None


class OperatorCatalogue:
    """The operator's operations on the applications, whether the operator's own or an AF's."""

    def __init__(self, store: PfdStore, max_applications: int) -> None:
        self._store = store
        self._max_applications = max_applications
        self._reading = asyncio.Lock()

    async def applications(self) -> list[StoredApplication]:
        """Every application as of one moment, in the order of their ids."""
        entries = await self._store.everything()
        return [StoredApplication.of(entries[name]) for name in sorted(entries)]

    async def search(self, text: str, limit: int, cursor: str) -> Page[StoredApplication]:
        """The applications with `text` in their id, a PFD's id or a rule, in any letter case."""
        text = text.strip().lower()

        def has_it(content: Pfd) -> bool:
            return any(text in f"{r.pfd_id}\n{r.text}".lower() for r in rules_of(content))

        names = await self._store.names_with(text, has_it)
        page = page_of(names, str, limit, cursor)
        entries = (await self._store.lookup(page.items)).values()
        return Page([StoredApplication.of(e) for e in entries if e.application], page.next)

    async def export(self, kind: str) -> bytes:
        """Every application, as a file of this format that can be applied again."""
        catalogue = {each.application_id: each.pfds for each in await self.applications()}
        return (await asyncio.to_thread(write_catalogue, catalogue, kind)).encode()

    async def read(self, data: bytes, name: str, *, strict: bool) -> Reading:
        """Parses a file in a thread, so that a server stays responsive. Raises CatalogueError."""
        # The limit stops only growth, and a store may have been filled under a higher one.
        limit = max(self._max_applications, await self.count())
        async with self._reading:
            return await asyncio.to_thread(read_catalogue, data, name, limit, strict=strict)

    async def count(self) -> int:
        return await self._store.count()

    async def application(self, name: str) -> StoredApplication:
        return StoredApplication.of((await self._existing([name]))[name])

    async def apply(
        self,
        catalogue: Mapping[str, tuple[Pfd, ...]],
        *,
        audit: Audit,
        prune: bool = False,
        dry_run: bool = False,
        seen: str | None = None,
    ) -> list[Change]:
        """Adds and changes applications to match `catalogue`, all or nothing.

        With `prune`, it also removes the operator's applications that `catalogue` leaves out. An
        AF's application is never pruned, and a change to one raises a UserError. `seen` is the
        fingerprint of a dry run's changes. If the changes now differ, this raises OvertakenError.
        """
        store, max_applications = self._store, self._max_applications

        async def attempt() -> Edit:
            edit, entries, wanted = Edit(), await store.lookup(catalogue), catalogue
            if spelt := await self._stored_spellings(entries):
                wanted = {spelt.get(name, name): pfds for name, pfds in catalogue.items()}
                entries = await store.lookup(wanted)
            _check_owners(entries, wanted)
            for name, entry in entries.items():
                edit.put(entry, wanted[name])
            if prune:
                for name, entry in (await store.everything()).items():
                    if not (name in wanted or entry.owner):
                        edit.remove(entry)
            if dry_run and edit.growth > max(0, max_applications - await store.count()):
                raise LimitError
            if seen is not None and fingerprint(changes_of(edit)) != seen:
                raise OvertakenError("the catalogue has changed meanwhile, so nothing was applied")
            if edit.applications and not dry_run:
                await store.commit(edit, self._max_applications, follow_up=True)
            return edit

        try:
            changes = changes_of(await retrying(attempt))
        except LimitError:
            raise UserError(f"this would exceed pfd.max_applications, {max_applications}") from None
        if not dry_run:
            await record(audit, "pfd.apply", changes)
        return changes

    async def delete(self, names: Collection[str], *, dry_run: bool, audit: Audit) -> list[Change]:
        """Removes applications, all or nothing. An AF's application leaves its transaction too."""
        store = self._store

        async def attempt() -> Edit:
            edit, entries = Edit(), await self._existing(names)
            for entry in entries.values():
                edit.remove(entry)
            for owner in {entry.owner for entry in entries.values() if entry.owner}:
                if not (stored := await store.transaction(owner)):
                    raise ConflictError
                delays = stored.transaction.allowed_delays
                kept = {name: delay for name, delay in delays.items() if name not in entries}
                edit.put_transaction(stored, replace(stored.transaction, allowed_delays=kept))
            if not dry_run:
                await store.commit(edit, self._max_applications, follow_up=True)
            return edit

        changes = changes_of(await retrying(attempt))
        if not dry_run:
            await record(audit, "pfd.delete", changes)
        return changes

    async def _existing(self, names: Collection[str]) -> dict[str, Entry]:
        entries = await self._store.lookup(names)
        for name, entry in entries.items():
            if not entry.application:
                raise NotFoundError(f"no application {name!r}")
        return entries

    async def _stored_spellings(self, entries: Mapping[str, Entry]) -> dict[str, str]:
        """Maps a file's id to the stored id that `tidy` turns into it, where the two differ.

        Reading a file normalises spaces and accents, and that must not rename a stored application.
        """
        new = {name for name, entry in entries.items() if not entry.application}
        if all(name.isascii() and " " not in name for name in new):
            return {}
        others = sorted((await self._store.everything()).keys() - entries.keys())
        return {tidy(name): name for name in others if tidy(name) in new}


def _check_owners(entries: Mapping[str, Entry], catalogue: Mapping[str, tuple[Pfd, ...]]) -> None:
    """Refuses a catalogue that would change an application of an AF."""
    refusals = [
        f"application {name!r} belongs to AF {entry.owner.scs_as_id!r}: leave it out,"
        " or take it from the AF with 'nf pfd delete'"
        for name, entry in entries.items()
        if entry.owner and changed_ids(entry.pfds, catalogue[name])
    ]
    if refusals:
        raise UserError("\n".join(refusals[:MAX_SHOWN]))
