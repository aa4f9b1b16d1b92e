"""Create, Update and renegotiation (clauses 4.2.2 to 4.2.4): read, decide, and commit."""

import contextlib
import uuid
from dataclasses import dataclass

from nf.bdt import metrics
from nf.bdt.model.booking import Booking
from nf.bdt.model.data_types import BdtReqData, PatchBdtPolicy
from nf.bdt.model.steps import Steps, Window
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.assessment import assess, in_areas, of_use, why_no_offer
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.planner import propose
from nf.bdt.rules.policy import (
    Policy,
    apply_patch,
    demand_of,
    fingerprint,
    negotiate_features,
    next_second,
    number,
)
from nf.bdt.store.policies import BdtStore, NoRoomError, Stored
from nf.bdt.store.retry import StaleError, until_settled
from nf.sbi.problem import Problem, incorrect

MAX_AREA_DAYS = 4096
"""Ledger pages that one request may touch."""


@dataclass(frozen=True, slots=True)
class Created:
    policy: Policy
    existed: bool


class Negotiator:
    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def get(self, policy_id: str) -> Stored:
        if stored := await self._store.get(policy_id):
            return stored
        raise Problem(404, "BDT_POLICY_NOT_FOUND", "no BDT policy has this id")

    async def create(self, request: BdtReqData, window: Window) -> Created:
        return await until_settled(lambda: self._create(request, window))

    async def update(self, policy_id: str, patch: PatchBdtPolicy) -> tuple[Policy, Policy]:
        """The policy before and after."""
        return await until_settled(lambda: self._update(policy_id, patch))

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
                await self._commit_assessed(stored, stored.policy, conditions, only_if_stuck)

        await until_settled(attempt)

    async def _create(self, request: BdtReqData, window: Window) -> Created:
        conditions = await self._settled_conditions()
        areas = conditions.plan.areas_of(request.nw_area_info)
        if len(areas) * len(window.days) > MAX_AREA_DAYS:
            reason = f"its days times the {len(areas)} areas exceed the limit of {MAX_AREA_DAYS}"
            raise incorrect("/desTimeInt", reason)
        # The ledger is read first: if an equivalent request has filled it, that is then seen too.
        ledger = await self._store.ledger(areas, window)
        mark = fingerprint(request)
        earlier_id = await self._store.id_of_request(mark)
        earlier = await self._store.get(earlier_id) if earlier_id else None
        size = ledger.size + plan_size(conditions, areas, window)
        if earlier:
            existing = in_areas(earlier.policy, conditions)
            if await compute(size, lambda: of_use(existing, conditions, ledger, window)):
                return Created(existing, existed=True)
        demand = demand_of(request, areas, window)
        offers = number(await compute(size, lambda: propose(conditions, ledger, demand)), 1)
        if not offers:
            raise Problem(403, "", why_no_offer(demand, conditions.plan.max_ue_rate))
        selected = offers[0].id if len(offers) == 1 else None
        features = negotiate_features(request)
        policy = Policy(str(uuid.uuid4()), request, mark, features, areas, offers, selected)
        capacities = await _capacities(conditions, policy.booking)
        await self._store.commit(
            None, policy, conditions, capacities=capacities, supersedes=earlier_id
        )
        return Created(policy, existed=False)

    async def _update(self, policy_id: str, patch: PatchBdtPolicy) -> tuple[Policy, Policy]:
        stored = await self.get(policy_id)
        before, after = stored.policy, apply_patch(stored.policy, patch)
        if after.selection and after.selected != before.selected:
            after = await self._book(stored, after)
        elif after.wants_warnings and not before.wants_warnings:
            after = await self._commit_assessed(stored, after, await self._settled_conditions())
        elif after != before:
            await self._store.commit(stored, after)
        return before, after

    async def _book(self, stored: Stored, policy: Policy) -> Policy:
        """Redis itself checks the room, so selections never have to retry for one another."""
        conditions = await self._settled_conditions()
        policy = in_areas(policy, conditions)
        booking, offer = policy.booking, f"transfer policy {policy.selected}"
        if booking and booking.stop <= next_second():
            detail = f"the window of {offer} has passed"
        else:
            capacities = await _capacities(conditions, booking)
            with contextlib.suppress(NoRoomError):
                await self._store.commit(stored, policy, conditions, capacities=capacities)
                return policy
            detail = f"the capacity for {offer} has been taken or degraded since it was offered"
        if stored.policy.warning:
            # Committed before the refusal, so a consumer that sees it is owed its new candidates.
            await self._commit_assessed(stored, stored.policy, conditions)
        raise Problem(403, "", detail)

    async def _commit_assessed(
        self, stored: Stored, policy: Policy, conditions: Conditions, only_if_stuck: bool = False
    ) -> Policy:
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

    async def _settled_conditions(self) -> Conditions:
        status = await self._store.conditions.status()
        if status.moving:
            raise StaleError
        return status.conditions


async def _capacities(conditions: Conditions, booking: Booking | None) -> dict[str, Steps]:
    if not booking:
        return {}
    areas, window = booking.areas, booking.window
    return await compute(
        plan_size(conditions, areas, window),
        lambda: {area: conditions.capacity(area, window) for area in areas},
    )
