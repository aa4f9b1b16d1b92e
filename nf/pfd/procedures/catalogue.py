"""The operator's catalogue: reading it, applying a file to it, and deleting applications."""

import asyncio
import codecs
import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from nf.base.confirmations import check_seen
from nf.base.errors import NotFoundError, UserError
from nf.base.paging import Page, page_of
from nf.base.retries import ConflictError
from nf.ops.audit import Audit
from nf.pfd.files.characters import tidy
from nf.pfd.files.formats import CatalogueError, Reading, read_catalogue, write_catalogue
from nf.pfd.files.plain_list import ListTarget
from nf.pfd.model import Pfd
from nf.pfd.procedures.changes import Rule, record, rules_of
from nf.pfd.procedures.plan import Merge, Plan, plan_of, with_other_pfds
from nf.pfd.rules.history import Entry, Owner, time_of
from nf.pfd.rules.merge import Origin, digest
from nf.pfd.rules.search import Search
from nf.pfd.rules.validation import size_warning
from nf.pfd.store.applications import PfdStore, retrying
from nf.pfd.store.commits import LimitError
from nf.sbi.types import Model, format_date_time

_ANOTHER_STORE = "the file was exported from another store, so it is applied as written"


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

    def matching(self, text: str) -> list[Rule]:
        """The rules that a search finds. Those that cover the address or the name come first."""
        search = Search(text)
        found = (rule for rule in self.rules if _finds(search, rule))
        return sorted(found, key=lambda rule: not search.covers(rule.text))

    @property
    def warning(self) -> str | None:
        return size_warning(self.pfds)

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
        """The applications whose id, PFD's id or rule matches `text`, as `Search` describes."""
        search = Search(text)
        names = await self._store.names_with(
            search, lambda pfd: any(_finds(search, rule) for rule in rules_of(pfd))
        )
        page = page_of(names, str, limit, cursor)
        entries = (await self._store.lookup(page.items)).values()
        return Page([StoredApplication.of(e) for e in entries if e.application], page.next)

    async def export(self, kind: str, name: str = "", *, bom: bool = False) -> bytes:
        """Every application, or the one with this name, as a file that can be applied again.

        With `bom`, a CSV file begins with the byte-order mark by which Excel knows UTF-8.
        """
        entries, origin = await self.taken(name)
        catalogue = {each: entries[each].pfds for each in sorted(entries)}
        text = await asyncio.to_thread(write_catalogue, catalogue, kind, origin)
        return codecs.BOM_UTF8 * (bom and kind == "csv") + text.encode()

    async def taken(self, name: str = "") -> tuple[dict[str, Entry], Origin]:
        """Every application or one, and the origin with which an edit of that is later merged."""
        if name:
            head, entries = 0, await self._existing([name])
        else:
            head, entries = await self._store.snapshot(lambda entry: entry)
        digests = await asyncio.to_thread(lambda: {n: digest(e.pfds) for n, e in entries.items()})
        of_afs = {each for each, entry in entries.items() if entry.owner}
        identity = await self._store.identity(create=bool(head or entries))
        return entries, Origin(identity, head, digests, of_afs)

    async def read(
        self, data: bytes, name: str, *, strict: bool, into: ListTarget | None = None
    ) -> Reading:
        """Parses a file in a thread, so that a server stays responsive. Raises CatalogueError."""
        # The limit stops only growth, and a store may have been filled under a higher one.
        limit = max(self._max_applications, await self.count())
        async with self._reading:
            return await asyncio.to_thread(
                read_catalogue, data, name, limit, strict=strict, into=into
            )

    async def read_edit(self, data: bytes, name: str, application: str, began: str) -> Reading:
        """Parses the edited text of one application, whose digest was `began` at the start."""
        reading = await self.read(data, name, strict=False)
        if list(reading.catalogue) != [application]:
            reason = f"the text must hold the application {application!r}, and no other"
            raise CatalogueError([reason], [], too_many=False)
        return dataclasses.replace(reading, origin=Origin(digests={application: began}))

    async def count(self) -> int:
        return await self._store.count()

    async def application(self, name: str) -> StoredApplication:
        return StoredApplication.of((await self._existing([name]))[name])

    async def apply(
        self,
        catalogue: Mapping[str, tuple[Pfd, ...]],
        *,
        audit: Audit,
        origin: Origin | None = None,
        merge: Merge = "stop",
        prune: bool = False,
        keep_other_pfds: bool = False,
        dry_run: bool = False,
        seen: str | None = None,
    ) -> Plan:
        """Adds and changes applications to match `catalogue`, all or nothing.

        With `prune`, it also removes the operator's applications that `catalogue` leaves out. An
        AF's application is never pruned, and a change to one raises a UserError. An export has an
        `origin`, and is merged with what has changed since. `seen` is that of a dry run's plan. If
        the plan is now another, this raises OvertakenError.
        """
        store, max_applications = self._store, self._max_applications
        foreign = origin and origin.store and origin.store != await store.identity()

        async def attempt() -> Plan:
            entries, wanted, taken = await store.lookup(catalogue, removals=True), catalogue, origin
            if spelt := await self._stored_spellings(entries):
                wanted = {spelt.get(name, name): pfds for name, pfds in catalogue.items()}
                entries = await store.lookup(wanted, removals=True)
                taken = origin and _respelt(origin, spelt)
            if keep_other_pfds:
                wanted = {name: with_other_pfds(entries[name], wanted[name]) for name in wanted}
            if prune:
                stored = (await store.everything()).items()
                entries |= {n: entry for n, entry in stored if not (n in wanted or entry.owner)}
            how: Merge = "off" if foreign else merge
            plan = await asyncio.to_thread(plan_of, entries, wanted, taken, how)
            if dry_run and plan.edit.growth > max(0, max_applications - await store.count()):
                raise LimitError
            return await self._carry_out(plan, dry_run, seen)

        try:
            plan = await retrying(attempt)
        except LimitError:
            raise UserError(f"this would exceed pfd.max_applications, {max_applications}") from None
        if foreign and merge != "off" and any(change.before for change in plan.changes):
            plan.warnings.append(_ANOTHER_STORE)
        if not dry_run:
            await record(audit, "pfd.apply", plan.changes)
        return plan

    async def delete(
        self, names: Collection[str], *, dry_run: bool, audit: Audit, seen: str | None = None
    ) -> Plan:
        """Removes applications, all or nothing. An AF's application leaves its transaction too."""
        store = self._store

        async def attempt() -> Plan:
            plan, entries = Plan(), await self._existing(names)
            for entry in entries.values():
                plan.add(entry, ())
            for owner in {entry.owner for entry in entries.values() if entry.owner}:
                if not (stored := await store.transaction(owner)):
                    raise ConflictError
                delays = stored.transaction.allowed_delays
                kept = {name: delay for name, delay in delays.items() if name not in entries}
                plan.edit.put_transaction(stored, replace(stored.transaction, allowed_delays=kept))
            return await self._carry_out(plan, dry_run, seen)

        plan = await retrying(attempt)
        if not dry_run:
            await record(audit, "pfd.delete", plan.changes)
        return plan

    async def _carry_out(self, plan: Plan, dry_run: bool, seen: str | None) -> Plan:
        if seen is not None:
            check_seen(seen, plan.seen)
        if plan.edit.applications and not dry_run:
            await self._store.commit(plan.edit, self._max_applications, follow_up=True)
        return plan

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


def _finds(search: Search, rule: Rule) -> bool:
    return search.finds(rule.text) or search.text in rule.pfd_id.lower()


def _respelt(origin: Origin, spelt: Mapping[str, str]) -> Origin:
    digests = {spelt.get(name, name): each for name, each in origin.digests.items()}
    of_afs = {spelt.get(name, name) for name in origin.of_afs}
    return dataclasses.replace(origin, digests=digests, of_afs=of_afs)
