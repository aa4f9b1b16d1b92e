"""Holding one booking against the capacity, and warning its consumer (clause 4.2.4)."""

from nf.bdt import metrics
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.assessment import assess, in_areas
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.policy import Policy, next_second
from nf.bdt.store.policies import BdtStore, Stored
from nf.bdt.store.retry import until_settled


class Assessor:
    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def move(self, policy_id: str) -> None:
        """Counts a booking in the areas that the plan now gives it, whether it fits or not."""

        async def attempt() -> None:
            conditions = await self._store.conditions.current()
            if stored := await self._store.get(policy_id):
                await self._store.commit(stored, in_areas(stored.policy, conditions), conditions)

        await until_settled(attempt)

    async def reassess(self, policy_id: str, *, only_if_stuck: bool) -> None:
        """Warns if the booking no longer fits, and withdraws a warning if it does again.

        With `only_if_stuck`, a warning stands while any candidate fits: otherwise each consumer's
        answer would void the candidates that the others are about to select.
        """

        async def attempt() -> None:
            conditions = await self._store.conditions.current()
            if stored := await self._store.get(policy_id):
                await self.commit(stored, stored.policy, conditions, only_if_stuck)

        await until_settled(attempt)

    async def commit(
        self, stored: Stored, policy: Policy, conditions: Conditions, only_if_stuck: bool = False
    ) -> Policy:
        """Replaces `stored` with `policy`, and with the warning that it is due."""
        policy, outcome = in_areas(policy, conditions), ""
        window = policy.request.des_time_int.inner().after(next_second())
        if window and policy.wants_warnings:
            ledger = await self._store.ledger(policy.areas, window, stored.policy.booking)
            size = ledger.size + plan_size(conditions, policy.areas, window)
            policy, outcome = await compute(
                size, lambda: assess(policy, conditions, ledger, window, only_if_stuck)
            )
        if policy != stored.policy:
            await self._store.commit(stored, policy, conditions, warn=outcome == "issued")
        if outcome:
            metrics.WARNINGS.labels(outcome).inc()
        return policy
