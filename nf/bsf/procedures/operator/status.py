"""What the BSF holds, for the operator and the gauges."""

from collections.abc import Sequence
from typing import Any

from nf.bsf import metrics
from nf.bsf.model import BsfSubscription
from nf.bsf.store.bindings import BindingStore, holds_buckets
from nf.bsf.store.subscriptions import SubscriptionStore
from nf.store.client import Store


class BsfStatus:
    """Reads how many bindings and subscriptions are stored, and a UE's subscriptions."""

    def __init__(
        self, store: Store, bindings: Sequence[BindingStore[Any]], subscriptions: SubscriptionStore
    ) -> None:
        self.outboxes = [subscriptions.outbox]
        self._store = store
        self._bindings = bindings
        self._subscriptions = subscriptions

    async def bindings(self) -> dict[str, int]:
        """How many bindings there are of each kind."""
        return {each.kind.name: await each.count.stored() for each in self._bindings}

    async def holds_bindings(self) -> bool:
        return await holds_buckets(self._store)

    async def counts(self) -> dict[str, int]:
        counts = {f"{kind}Bindings": count for kind, count in (await self.bindings()).items()}
        return counts | {"bsfSubscriptions": await self._subscriptions.count()}

    async def subscriptions_of(self, supi: str) -> dict[str, BsfSubscription]:
        stored = self._subscriptions
        found = {name.decode(): await stored.get(name) for name in await stored.subscribers(supi)}
        return {name: each for name, each in found.items() if each and each.supi == supi}

    async def refresh_gauges(self) -> None:
        for kind, count in (await self.bindings()).items():
            metrics.BINDINGS.labels(kind).set(count)
        metrics.SUBSCRIPTIONS.set(await self._subscriptions.count())
