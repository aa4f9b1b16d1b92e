"""The PFD management transactions of TS 29.122 clause 4.4.10, by which AFs own applications."""

import asyncio
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from msgspec import UNSET

from nf.base.retries import ConflictError
from nf.ops.audit import Audit
from nf.pfd.model import PfdData, PfdManagement, PfdReport
from nf.pfd.procedures.changes import changes_of, record
from nf.pfd.rules.history import Entry, Owner
from nf.pfd.store.applications import Edit, PfdStore, StoredTransaction, Transaction, retrying
from nf.pfd.store.commits import LimitError
from nf.pfd.store.reports import ReportStore
from nf.sbi.problem import Problem

DUPLICATED = "APP_ID_DUPLICATED"

_READ_BATCH = 64


@dataclass(frozen=True, slots=True)
class Outcome:
    """A transaction as its AF is shown it, with reports on the applications that were refused."""

    owner: Owner
    management: PfdManagement
    reports: list[PfdReport] = field(default_factory=list)


class RefusedError(Exception):
    """A request is refused whole, because its applications are taken or would exceed the limit."""

    def __init__(self, report: PfdReport) -> None:
        self.report = report


class Transactions:
    """Creates, reads and changes transactions. An application belongs to at most one."""

    def __init__(self, applications: PfdStore, reports: ReportStore, max_applications: int) -> None:
        self._reports = reports
        self._applications = applications
        self._max_applications = max_applications

    async def read(self, owner: Owner) -> Outcome:
        if not (outcome := await self._find(owner)):
            raise _unknown()
        return outcome

    async def read_all(self, scs_as_id: str) -> list[Outcome]:
        owners = await self._applications.owners(scs_as_id)
        outcomes: list[Outcome] = []
        for start in range(0, len(owners), _READ_BATCH):
            batch = await asyncio.gather(*map(self._find, owners[start : start + _READ_BATCH]))
            outcomes += filter(None, batch)
        return outcomes

    async def create(self, scs_as_id: str, wanted: PfdManagement, audit: Audit) -> Outcome:
        """Creates a transaction. Here and in `update`, the caller has negotiated the features."""
        blank = StoredTransaction(Owner(scs_as_id, secrets.token_hex(16)), Transaction({}))
        return await retrying(lambda: self._write(blank, {}, wanted, audit))

    async def update(
        self,
        owner: Owner,
        change: Callable[[PfdManagement], PfdManagement],
        audit: Audit,
        named: Collection[str] = (),
    ) -> Outcome:
        """Replaces a transaction with what `change` makes of it.

        `named` holds the applications that a PATCH names. If all of them belong to other owners,
        this raises RefusedError.
        """

        async def attempt() -> Outcome:
            if not (found := await self._load(owner)):
                raise _unknown()
            return await self._write(*found, change(_management(*found)), audit, named)

        return await retrying(attempt)

    async def is_taken(self, name: str) -> bool:
        return bool((await self._applications.lookup([name]))[name].application)

    async def _find(self, owner: Owner) -> Outcome | None:
        found = await retrying(lambda: self._load(owner))
        return Outcome(owner, _management(*found)) if found else None

    async def _load(self, owner: Owner) -> tuple[StoredTransaction, dict[str, Entry]] | None:
        """A transaction and its applications as of one moment, or None if it does not exist.

        Raises ConflictError if the transaction changes during the read.
        """
        if not (stored := await self._applications.transaction(owner)):
            return None
        entries = await self._applications.lookup(stored.transaction.allowed_delays)
        if await self._applications.transaction(owner) != stored:
            raise ConflictError
        return stored, entries

    async def _write(
        self,
        stored: StoredTransaction,
        own: dict[str, Entry],
        wanted: PfdManagement,
        audit: Audit,
        named: Collection[str] = (),
    ) -> Outcome:
        """Replaces the transaction's current applications, `own`, with those in `wanted`.

        An application that belongs to another owner is left out, and is reported as a duplicate.
        """
        new = await self._applications.lookup([n for n in wanted.pfd_datas if n not in own])
        taken = {name for name, entry in new.items() if entry.application}
        accepted = {name: data for name, data in wanted.pfd_datas.items() if name not in taken}
        reports = [PfdReport(sorted(taken), DUPLICATED)] if taken else []
        if taken and (not accepted or len(taken) == len(named)):
            raise RefusedError(reports[0])
        edit = Edit()
        for name, entry in (own | new).items():
            if name in accepted:
                edit.put(entry, tuple(accepted[name].pfds.values()), stored.owner)
            elif name in own:
                edit.remove(entry)
        transaction = Transaction(
            {name: data.allowed_delay for name, data in accepted.items()},
            supported_features=wanted.supported_features or stored.transaction.supported_features,
            notification_destination=wanted.notification_destination,
        )
        edit.put_transaction(stored, transaction)
        try:
            async with audit.if_unconfirmed("pfd.transaction"):
                await self._applications.commit(edit, self._max_applications)
        except LimitError:
            beyond = [name for name in new if name in accepted]
            raise RefusedError(PfdReport(beyond, "RESOURCE_LIMITATION")) from None
        if edit.applications:
            await record(audit, "pfd.transaction", changes_of(edit))
        elif wanted.notification_destination != stored.transaction.notification_destination:
            await audit.record("pfd.transaction", "changed where its reports go")
        elif transaction.allowed_delays != stored.transaction.allowed_delays:
            await audit.record("pfd.transaction", "changed an allowed delay")
        if stored.transaction.notification_destination not in ("", wanted.notification_destination):
            await self._reports.redirect(stored.owner)
        return Outcome(stored.owner, _with_datas(transaction, accepted), reports)


def _management(stored: StoredTransaction, entries: dict[str, Entry]) -> PfdManagement:
    datas = {
        name: PfdData(name, {pfd.pfd_id: pfd for pfd in entries[name].pfds}, delay)
        for name, delay in stored.transaction.allowed_delays.items()
    }
    return _with_datas(stored.transaction, datas)


def _with_datas(transaction: Transaction, datas: dict[str, PfdData]) -> PfdManagement:
    features = transaction.supported_features or UNSET
    return PfdManagement(datas, features, transaction.notification_destination)


def _unknown() -> Problem:
    return Problem(404, "TRANSACTION_NOT_FOUND", "this SCS/AS has no such transaction")
