"""The review of bookings.

Whenever the capacity changes, the review compares the bookings with it, and warns the consumers
whose bookings no longer fit (TS 29.554 clause 4.2.4).
"""

import asyncio
import contextlib
import functools
import time
from collections.abc import AsyncIterator
from typing import NoReturn

from nf.bdt import metrics
from nf.bdt.model.timeline import Window
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.assessment import Overloads, assess, find_overloads, with_current_areas
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.policy import Policy, next_second
from nf.bdt.store.conditions import ReviewState
from nf.bdt.store.policies import BdtStore, PolicyGroup, StoredPolicy
from nf.store.patterns.lease import Lease

_POLL_SECONDS = 0.2
_LEASE_SECONDS = 3.0


async def reviewed(
    policy: Policy, conditions: Conditions, ledger: Ledger, only_if_stuck: bool
) -> tuple[Policy, str]:
    """The policy with its warning issued or withdrawn as need be, and the outcome for the metric.

    This stores nothing, so a forecast calls it too. `ledger` leaves the policy's own booking out.
    Only a policy that wants warnings is assessed. With `only_if_stuck`, a warning is replaced only
    when none of its candidates fits any more (see `assess` in rules/assessment.py).
    """
    policy = with_current_areas(policy, conditions)
    if not (window := _window_to_assess(policy)):
        return policy, ""
    size = ledger.size + plan_size(conditions, policy.areas, window)
    return await compute(size, lambda: assess(policy, conditions, ledger, window, only_if_stuck))


async def assess_and_commit(
    store: BdtStore,
    stored: StoredPolicy,
    policy: Policy,
    conditions: Conditions,
    only_if_stuck: bool = False,
) -> Policy:
    """Replaces `stored` with `policy`, as `reviewed` leaves that, and queues its new warning."""
    policy, ledger = with_current_areas(policy, conditions), Ledger({})
    if window := _window_to_assess(policy):
        ledger = await store.ledger(policy.areas, window, stored.policy.booking)
    policy, outcome = await reviewed(policy, conditions, ledger, only_if_stuck)
    if policy != stored.policy:
        await store.commit(stored, policy, conditions, warn=outcome == "issued")
    if outcome:
        metrics.WARNINGS.labels(outcome).inc()
    return policy


def _window_to_assess(policy: Policy) -> Window | None:
    """What remains of the desired window, if the policy wants warnings."""
    desired = policy.request.des_time_int
    return desired.inner().after(next_second()) if policy.wants_warnings else None


async def overloads(store: BdtStore, conditions: Conditions) -> Overloads:
    return await overloads_in(await store.whole_ledger(), conditions)


async def overloads_in(ledger: Ledger, conditions: Conditions) -> Overloads:
    window = ledger.ahead(next_second())
    size = ledger.size + plan_size(conditions, list(conditions.plan.areas), window)
    return await compute(size, lambda: find_overloads(conditions, ledger, window))


class _LeaseLostError(Exception):
    """Another replica has taken the review over."""


class Review:
    """The job that reviews the bookings after the plan or a degradation has changed, or after
    capacity was freed during an overload.

    Each step commits only if what it read is unchanged, so it is safe to repeat. The lease only
    saves the other replicas the effort.
    """

    def __init__(self, store: BdtStore, lease: Lease) -> None:
        self._store = store
        self._lease = lease

    async def run(self) -> NoReturn:
        while True:
            state = await self._store.conditions.review_state()
            if state.unreviewed and await self._lease.hold(_LEASE_SECONDS):
                try:
                    with contextlib.suppress(_LeaseLostError):
                        await self._review(state)
                finally:
                    await self._lease.release()
            await asyncio.sleep(_POLL_SECONDS)

    async def _review(self, state: ReviewState) -> None:
        conditions = state.conditions
        await self._store.conditions.index(conditions.plan)
        if state.moving or state.changed:
            # A replica of the first release may have ended the move without the AFs' policies.
            async for policy in self._policies(None if state.moving else self._store.of_afs):
                if policy.areas != conditions.plan.areas_of(policy.request.nw_area_info):
                    await self._store.modify(policy.id, self._move)
        if state.moving:
            await self._store.conditions.moved(conditions)
        reassess = functools.partial(self._reassess, only_if_stuck=not state.changed)
        overloaded = await overloads(self._store, conditions)
        async for policy in self._policies():
            if policy.warning or (policy.wants_warnings and overloaded.affects(policy.booking)):
                await self._store.modify(policy.id, reassess)
        await self._store.conditions.reviewed(state, overloaded=bool(overloaded.free))

    async def _move(self, stored: StoredPolicy) -> None:
        """Moves a booking to the areas that now list its places, even if it does not fit there."""
        conditions = await self._store.conditions.current()
        await self._store.commit(stored, with_current_areas(stored.policy, conditions), conditions)

    async def _reassess(self, stored: StoredPolicy, only_if_stuck: bool) -> None:
        """Issues, replaces or withdraws a policy's warning, by the current conditions."""
        conditions = await self._store.conditions.current()
        await assess_and_commit(self._store, stored, stored.policy, conditions, only_if_stuck)

    async def _policies(self, only: PolicyGroup | None = None) -> AsyncIterator[Policy]:
        """Yields the policies, renewing the lease meanwhile. Raises _LeaseLostError."""
        renew_at = 0.0
        async for policy in self._store.policies(only):
            if time.monotonic() >= renew_at:
                if not await self._lease.hold(_LEASE_SECONDS):
                    raise _LeaseLostError
                renew_at = time.monotonic() + _LEASE_SECONDS / 3
            yield policy
