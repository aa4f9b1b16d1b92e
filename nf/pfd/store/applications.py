"""Applications and AFs' transactions in Redis.

Each change to an application gets a revision, a number higher than any before it. The last one is
the head. A removed application keeps its revision for a while, so readers can learn of it.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from nf.base.retries import ConflictError, Retrying
from nf.pfd.model import MAX_NAMED, Pfd
from nf.pfd.rules.history import Application, Entry, Owner, changed_ids, successor
from nf.pfd.rules.search import Search
from nf.pfd.store.commits import Commit
from nf.pfd.store.exports import ExportStore
from nf.pfd.store.keys import KEY, KEYS, script
from nf.sbi.types import Model
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.hashes import pages
from nf.store.steps import Argument

T = TypeVar("T")

_CHANGES = script("changes")
retrying = Retrying(
    lambda: StoreError("the PFDs keep changing"), attempts=30, step=0.005, longest=0.15
)

_decode_application = msgspec.json.Decoder(Application).decode


class Transaction(Model):
    """An AF's transaction as it is stored. The PFDs are stored with its applications."""

    allowed_delays: dict[str, int | None]
    """Each application of the transaction, with its `allowedDelay`."""
    version: int = 0
    supported_features: str = ""
    notification_destination: str = ""


@dataclass(frozen=True, slots=True)
class StoredTransaction:
    """A transaction as it was read from the store."""

    owner: Owner
    transaction: Transaction
    record: bytes = b""
    """The stored bytes, to detect a concurrent change. They are empty for a new transaction."""


@dataclass(frozen=True, slots=True)
class Page:
    """Some of the applications that changed after a revision, oldest change first."""

    entries: list[Entry]
    head: int
    """The store's last revision."""
    forgotten_up_to: int
    """The store no longer knows of the removals up to this revision."""
    last: bool

    @property
    def end(self) -> int:
        """The revision after which the next page begins."""
        return self.head if self.last else self.entries[-1].revision


@dataclass(slots=True)
class Edit:
    """Changes that are committed together, provided that what they replace is as it was read."""

    applications: list[tuple[Entry, Application | None]] = field(default_factory=list)
    transactions: list[tuple[StoredTransaction, Transaction | None]] = field(default_factory=list)

    @property
    def growth(self) -> int:
        """How many more applications the store will hold afterwards."""
        return sum(bool(new) - bool(old.application) for old, new in self.applications)

    def put(self, entry: Entry, pfds: tuple[Pfd, ...], owner: Owner | None = None) -> None:
        if changed_ids(entry.pfds, pfds):
            self.applications.append((entry, successor(entry, pfds, owner)))

    def remove(self, entry: Entry) -> None:
        self.applications.append((entry, None))

    def put_transaction(self, stored: StoredTransaction, new: Transaction) -> None:
        """Replaces a transaction, or removes it if it has no application left."""
        new = msgspec.structs.replace(new, version=stored.transaction.version + 1)
        self.transactions.append((stored, new if new.allowed_delays else None))


class PfdStore:
    """Reads and changes the applications and the transactions."""

    def __init__(self, store: Store, *, from_standby: bool = False) -> None:
        """With `from_standby`, the applications may be read from a replica."""
        self._store = store
        self._source = store.standby if from_standby else store
        self.exports = ExportStore(store)

    async def count(self) -> int:
        return int(await self._store.read("HLEN", KEY["applications"]))

    async def head(self) -> int:
        return int(await self._source.read("HGET", KEY["state"], "head") or 0)

    async def changes(self, after: int, ids: Collection[str] = ()) -> Page:
        """The next page of applications that changed after revision `after`.

        `ids` limits the page to those applications, and may hold MAX_NAMED at most.
        """
        args: list[Argument] = [after, *dict.fromkeys(ids)]
        reply = await self._source.run(_CHANGES, KEYS, args, write=False)
        head, forgotten_up_to, last, rows = reply
        entries = [
            Entry(name.decode(), revision, _decode_application(record) if record else None)
            for name, revision, record in rows
        ]
        return Page(entries, head, forgotten_up_to, bool(last))

    async def snapshot(
        self, convert: Callable[[Entry], T], ids: Collection[str] = (), *, removals: bool = False
    ) -> tuple[int, dict[str, T]]:
        """A revision, and the result of `convert` for each application as it was at that revision.

        The applications are read in pages, in the order of their last change. One that changes
        meanwhile therefore comes again in a later page. `ids`, if given, limits which are read.
        With `removals`, the removed applications that the store remembers are included.
        """

        async def attempt() -> tuple[int, dict[str, T]]:
            found: dict[str, T] = {}
            first = page = await self.changes(0, ids)
            while True:
                for entry in page.entries:
                    if entry.application or removals:
                        found[entry.application_id] = convert(entry)
                    else:
                        found.pop(entry.application_id, None)
                if page.last:
                    return page.head, found
                previous, page = page, await self.changes(page.end, ids)
                if page.forgotten_up_to > first.head or page.head < previous.head:
                    raise ConflictError

        return await retrying(attempt)

    async def everything(self) -> dict[str, Entry]:
        return (await self.snapshot(lambda entry: entry))[1]

    async def names_with(self, search: Search, has_it: Callable[[Pfd], bool]) -> set[str]:
        """The ids of the applications whose id matches, or of one of whose PFDs `has_it` is true.

        This scans them all, but decodes only the records that may hold a match.
        """
        found = set()
        async for page in pages(self._store, KEY["applications"], 1000):
            for key, record in page.items():
                if search.finds(name := key.decode()) or (
                    search.may_find(record.decode())
                    and any(map(has_it, _decode_application(record).pfds))
                ):
                    found.add(name)
        return found

    async def lookup(self, ids: Collection[str], *, removals: bool = False) -> dict[str, Entry]:
        """An entry for each id, even an unknown one. All are as of the same moment.

        With `removals`, a removed application has the revision of its removal, if that is known.
        """
        if not ids:
            return {}
        named = ids if len(ids) <= MAX_NAMED else ()
        _, found = await self.snapshot(lambda entry: entry, named, removals=removals)
        return {name: found.get(name) or Entry(name) for name in ids}

    async def transaction(self, owner: Owner) -> StoredTransaction | None:
        record = await self._store.read("HGET", KEY["transactions"], _name(owner))
        if not record:
            return None
        return StoredTransaction(owner, msgspec.json.decode(record, type=Transaction), record)

    async def owners(self, scs_as_id: str) -> Sequence[Owner]:
        """The Owner, which is the AF's id and the transaction's, of each transaction of one AF."""
        span = f"[{scs_as_id}\0", f"({scs_as_id}\1"
        names = await self._store.read("ZRANGEBYLEX", KEY["owners"], *span)
        return [Owner(*name.decode().split("\0")) for name in names]

    async def commit(self, edit: Edit, max_applications: int, *, follow_up: bool = False) -> None:
        """Makes the edit, all or nothing.

        Raises ConflictError if what it replaces has changed, and LimitError if it would exceed
        `max_applications`. With `follow_up`, if the store fails, this keeps asking whether the edit
        was made (see `Commit`).
        """
        await Commit(self._store, max_applications, follow_up=follow_up).run(
            [(_name(old.owner), old.record, _record(new)) for old, new in edit.transactions],
            [
                (old.application_id, old.revision or "", _record(new))
                for old, new in edit.applications
            ],
        )


def _name(owner: Owner) -> bytes:
    return f"{owner.scs_as_id}\0{owner.transaction_id}".encode()


def _record(value: Model | None) -> bytes:
    return msgspec.json.encode(value) if value else b""
