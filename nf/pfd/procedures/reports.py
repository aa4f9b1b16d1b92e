"""PfdMgmtNotification (TS 29.122 clause 4.4.10): an AF hears what an SMF could not apply."""

from collections.abc import Collection

import msgspec

from nf.notifier.producer import Delivery
from nf.pfd.model import PfdReport, wants_reports
from nf.pfd.rules.history import Owner
from nf.pfd.store.applications import PfdStore, Transaction
from nf.pfd.store.reports import ReportStore, owner_named
from nf.sbi.message import Response


class FailureReports:
    """The notifier's producer of failure reports. Its "subscriptions" are AFs' transactions.

    The failures that wait for one transaction make one report, without the applications that have
    left the transaction meanwhile.
    """

    def __init__(self, applications: PfdStore, reports: ReportStore) -> None:
        self.outbox = reports.outbox
        self._applications = applications
        self._reports = reports

    async def add(self, failed: Collection[str]) -> None:
        """Queues a report for each AF that owns one of the failed applications and wants reports.

        Call this before the SMF's answer is recorded. After a crash between the two, the SMF is
        then notified again, and so reports again.
        """
        owned: dict[Owner, list[str]] = {}
        for name, entry in (await self._applications.lookup(failed)).items():
            if entry.owner:
                owned.setdefault(entry.owner, []).append(name)
        for owner, names in owned.items():
            if await self._wanting_reports(owner):
                await self._reports.add(owner, names)

    async def prepare(self, subscription: str) -> Delivery | None:
        waiting = await self._reports.waiting(subscription)
        transaction = await self._wanting_reports(owner_named(subscription))
        held = transaction.allowed_delays if transaction else {}
        due = {name: stamp for name, stamp in waiting.items() if name in held}
        if gone := {name: stamp for name, stamp in waiting.items() if name not in held}:
            await self._reports.remove(subscription, gone)
        if not (transaction and due):
            return None
        return Delivery(
            transaction.notification_destination,
            msgspec.json.encode([PfdReport(sorted(due), "PARTIAL_FAILURE")]),
            due,
            callback="PfdManagement_notificationDestination",
            sender="NEF",
            northbound=True,
        )

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        return await self._reports.remove(subscription, delivery.receipt)

    async def drop(self, subscription: str) -> None:
        """Discards a transaction's waiting reports. The transaction and its PFDs stay."""
        await self._reports.remove(subscription, await self._reports.waiting(subscription))

    async def _wanting_reports(self, owner: Owner) -> Transaction | None:
        """The transaction, if it exists, has negotiated reports and has a destination for them."""
        if not (stored := await self._applications.transaction(owner)):
            return None
        found = stored.transaction
        wanted = found.notification_destination and wants_reports(found.supported_features)
        return found if wanted else None
