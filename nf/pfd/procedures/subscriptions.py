"""Nnef_PFDmanagement_Subscribe and _Unsubscribe (TS 29.551 clauses 4.2.3 and 4.2.5)."""

import asyncio

from nf.pfd.model import Feature, Pfd, PfdSubscription, SubscriptionWithReport, negotiate
from nf.pfd.rules.validation import visible
from nf.pfd.store.applications import PfdStore
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.sbi.problem import Problem
from nf.store.errors import after_writing


class Subscriptions:
    """Creates, replaces and deletes the subscriptions to PFD changes."""

    def __init__(self, store: SubscriptionStore, applications: PfdStore, limit: int) -> None:
        self._store = store
        self._applications = applications
        self._reading_all = asyncio.Lock()
        self._limit = limit

    async def create(self, subscription: PfdSubscription) -> str:
        """Stores a subscription, and returns its id."""
        if not (name := await self._store.add(subscription, self._limit)):
            detail = f"the limit of {self._limit} subscriptions is reached"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        return name

    async def replace(self, name: str, subscription: PfdSubscription) -> None:
        if not (current := await self._store.get(name)):
            raise _unknown()
        if Feature.PFD_CHG_SUBS_UPDATE not in negotiate(current.supported_features):
            detail = "the subscription did not negotiate feature 3, PfdChgSubsUpdate"
            raise Problem(403, "MODIFICATION_NOT_ALLOWED", detail)
        if subscription != current and not await self._store.replace(name, subscription):
            raise _unknown()

    async def delete(self, name: str) -> None:
        if not await self._store.remove(name):
            raise _unknown()

    async def with_report(self, stored: PfdSubscription) -> SubscriptionWithReport:
        """A subscription with the current PFDs of its applications, as `immRep` asks.

        Call this after the subscription is stored. Then each change is in the report or is
        notified.
        """
        with after_writing():
            pfds = await self._current(stored.application_ids)
        return SubscriptionWithReport(
            stored.notify_uri,
            stored.supported_features,
            stored.application_ids,
            imm_rep=True,
            pfds=visible(pfds, negotiate(stored.supported_features)),
        )

    async def _current(self, names: tuple[str, ...]) -> tuple[Pfd, ...]:
        if names:
            entries = await self._applications.lookup(names)
        else:
            # SMFs that start together would each hold a copy of the whole catalogue.
            async with self._reading_all:
                entries = await self._applications.everything()
        order = dict.fromkeys(names) or sorted(entries)
        return tuple(pfd for name in order for pfd in entries[name].pfds)


def _unknown() -> Problem:
    return Problem(404, "SUBSCRIPTION_NOT_FOUND", "no such subscription")
