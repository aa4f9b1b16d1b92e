"""What the PFD function holds, for the operator and the gauges."""

from nf.pfd import metrics
from nf.pfd.store.applications import PfdStore
from nf.pfd.store.reports import ReportStore
from nf.pfd.store.subscriptions import SubscriptionStore


class PfdStatus:
    """Counts the applications and subscriptions, and names the outboxes of their notifications."""

    def __init__(
        self, applications: PfdStore, subscriptions: SubscriptionStore, reports: ReportStore
    ) -> None:
        self.outboxes = [subscriptions.outbox, reports.outbox]
        self._applications = applications
        self._subscriptions = subscriptions

    async def counts(self) -> dict[str, int]:
        return {
            "pfdApplications": await self._applications.count(),
            "pfdSubscriptions": await self._subscriptions.count(),
        }

    async def refresh_gauges(self) -> None:
        metrics.APPLICATIONS.set(await self._applications.count())
        metrics.SUBSCRIPTIONS.set(await self._subscriptions.count())
