"""BDT warning notifications (clause 4.2.4.2), as the notifier's producer."""

import msgspec

from nf.bdt import metrics
from nf.bdt.rules.policy import next_second, set_warnings
from nf.bdt.store.policies import BdtStore
from nf.bdt.store.retry import until_settled
from nf.notifier.producer import Delivery
from nf.sbi.message import Response


class Warnings:
    """A policy is its own subscription, and holds its latest warning until that is answered."""

    def __init__(self, store: BdtStore) -> None:
        self.outbox = store.outbox
        self._store = store

    async def prepare(self, subscription: str) -> Delivery | None:
        stored = await self._store.get(subscription)
        if not stored or not (notification := stored.policy.notification(next_second())):
            return None
        return Delivery(stored.policy.notif_uri, msgspec.json.encode(notification))

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        """A newer warning has marked the outbox again by itself."""
        metrics.WARNINGS.labels("delivered").inc()
        return False

    async def drop(self, subscription: str) -> None:
        """The policy and its booking stay; the consumer can turn warnings on again."""

        async def attempt() -> None:
            if stored := await self._store.get(subscription):
                await self._store.commit(stored, set_warnings(stored.policy, False))

        await until_settled(attempt)
