"""Holding the bookings against the capacity whenever that changes (clause 4.2.4)."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import NoReturn

from nf.bdt.procedures.assessor import Assessor
from nf.bdt.procedures.overloads import overloads
from nf.bdt.rules.policy import Policy
from nf.bdt.store.conditions import Status
from nf.bdt.store.policies import BdtStore, Shelf
from nf.store.patterns.lease import Lease

_POLL_SECONDS = 0.2
_LEASE_SECONDS = 3.0


class _LeaseLostError(Exception):
    pass


class Review:
    """Every step is a guarded commit, so it is safe to repeat. The lease only saves effort."""

    def __init__(self, store: BdtStore, lease: Lease) -> None:
        self._store = store
        self._assessor = Assessor(store)
        self._lease = lease

    async def run(self) -> NoReturn:
        while True:
            status = await self._store.conditions.status()
            if status.unreviewed and await self._lease.hold(_LEASE_SECONDS):
                try:
                    with contextlib.suppress(_LeaseLostError):
                        await self._review(status)
                finally:
                    await self._lease.release()
            await asyncio.sleep(_POLL_SECONDS)

    async def _review(self, status: Status) -> None:
        conditions = status.conditions
        await self._store.conditions.index(conditions.plan)
        if status.moving or status.changed:
            # The first release may have ended the move, and it leaves out the AFs' policies.
            async for policy in self._policies(None if status.moving else self._store.of_afs):
                if policy.areas != conditions.plan.areas_of(policy.request.nw_area_info):
                    await self._assessor.move(policy.id)
        if status.moving:
            await self._store.conditions.moved(conditions)
        overloaded = await overloads(self._store, conditions)
        async for policy in self._policies():
            if policy.warning or (policy.wants_warnings and overloaded.hit(policy.booking)):
                await self._assessor.reassess(policy.id, only_if_stuck=not status.changed)
        await self._store.conditions.reviewed(status, overloaded=bool(overloaded.free))

    async def _policies(self, only: Shelf | None = None) -> AsyncIterator[Policy]:
        renew_at = 0.0
        async for policy in self._store.policies(only):
            if time.monotonic() >= renew_at:
                if not await self._lease.hold(_LEASE_SECONDS):
                    raise _LeaseLostError
                renew_at = time.monotonic() + _LEASE_SECONDS / 3
            yield policy
