"""The warnings to NEFs (TS 29.554 clause 4.2.4.2) and AFs that a booking no longer fits."""

from collections.abc import AsyncIterator

import msgspec

from nf.bdt import metrics
from nf.bdt.rules.northbound import warning_of
from nf.bdt.rules.policy import next_second, set_warnings
from nf.bdt.store.policies import BdtStore, PolicyGroup, StoredPolicy
from nf.notifier.producer import Delivery, Subscriber
from nf.sbi.message import Response

# TS 29.500 annex B: the name of the API, and that of the callback in its OpenAPI.
_TO_NEF = "Npcf_BDTPolicyControl_BdtNotification"
_TO_AF = "ResourceManagementOfBdt_bDTWarningNotification"


class WarningProducer:
    """Tells the notifier which warning to send for a policy of one group, NEFs' or AFs'.

    A policy is its own subscription, and holds its latest warning until that is answered.
    """

    def __init__(self, store: BdtStore, group: PolicyGroup) -> None:
        self.outbox = group.outbox
        self._group = group
        self._store = store

    async def prepare(self, subscription: str) -> Delivery | None:
        if not (stored := await self._store.get(subscription)):
            return None
        policy, now = stored.policy, next_second()
        if not (warning := warning_of(policy, now) if policy.af else policy.notification(now)):
            return None
        uri, body = policy.notif_uri, msgspec.json.encode(warning)
        if policy.af:
            return Delivery(uri, body, callback=_TO_AF, sender="NEF", northbound=True)
        return Delivery(uri, body, callback=_TO_NEF, sender="PCF")

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        """Counts the delivery, and returns False: no further warning is waiting.

        A commit that issues a newer warning puts the policy into the outbox again.
        """
        metrics.WARNINGS.labels("delivered").inc()
        return False

    async def subscribers(self) -> AsyncIterator[Subscriber]:
        async for policy in self._store.policies(self._group):
            if policy.notif_uri:
                yield Subscriber(policy.id, policy.notif_uri, policy.wants_warnings)

    async def drop(self, subscription: str) -> bool:
        """Turns a policy's warnings off. Its booking stays, and the consumer can turn them on."""
        was_on = False

        async def turn_off(stored: StoredPolicy) -> None:
            nonlocal was_on
            if stored.policy.wants_warnings:
                await self._store.commit(stored, set_warnings(stored.policy, False))
                was_on = True

        await self._store.modify(subscription, turn_off)
        return was_on
