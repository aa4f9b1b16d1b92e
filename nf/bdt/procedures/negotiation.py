"""The Create, Update and Delete of BDT policies (TS 29.554 clause 4.2), for NEFs and AFs alike.

An `owner` is the `scsAsId` of an AF, or empty for a NEF. A NEF finds the policies of all NEFs, and
an AF only its own.
"""

import contextlib
from dataclasses import dataclass

from msgspec.structs import replace

from nf.bdt.model.booking import Booking
from nf.bdt.model.data_types import BdtReqData, PatchBdtPolicy
from nf.bdt.model.northbound import AfTerms, Bdt
from nf.bdt.model.timeline import Timeline, Window
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.procedures.review import assess_and_commit
from nf.bdt.rules.admission import Admission, areas_touched
from nf.bdt.rules.assessment import is_usable, why_no_offer, with_current_areas
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.northbound import reselected, restated, same_transfer, with_new_reference
from nf.bdt.rules.planner import propose
from nf.bdt.rules.policy import (
    Policy,
    apply_patch,
    demand_of,
    fingerprint,
    negotiate_features,
    new_id,
    next_second,
    numbered_offers,
)
from nf.bdt.settings import BdtSettings
from nf.bdt.store.conditions import retrying
from nf.bdt.store.policies import BdtStore, NoRoomError, StoredPolicy
from nf.sbi.problem import Problem


@dataclass(frozen=True, slots=True)
class Created:
    """The result of a Create: a new policy, or the one that an equivalent request has made."""

    policy: Policy
    existed: bool


class Negotiator:
    """Offers transfer windows and books them. Each change reads, decides and commits, and starts
    again if what it read has changed meanwhile.
    """

    def __init__(self, store: BdtStore, settings: BdtSettings) -> None:
        self._store = store
        self._admission = Admission(settings)

    async def get(self, policy_id: str, owner: str = "") -> StoredPolicy:
        if (stored := await self._store.get(policy_id)) and stored.policy.owner == owner:
            return stored
        raise Problem(404, "BDT_POLICY_NOT_FOUND", "no BDT policy has this id")

    async def of_af(self, owner: str) -> list[Policy]:
        return await self._store.of_af(owner)

    async def create(self, request: BdtReqData, af: AfTerms | None = None) -> Created:
        request = self._admission.completed(request)
        window = self._admission.window(request, next_second())
        return await retrying(lambda: self._create(request, af, window))

    async def update(
        self, policy_id: str, patch: PatchBdtPolicy, owner: str = ""
    ) -> tuple[Policy, Policy]:
        """Applies a PATCH, and returns the policy before and after."""

        async def attempt() -> tuple[Policy, Policy]:
            stored = await self.get(policy_id, owner)
            return stored.policy, await self._change(stored, apply_patch(stored.policy, patch))

        return await retrying(attempt)

    async def renegotiate(self, policy_id: str, given: Bdt, owner: str) -> tuple[Policy, Policy]:
        """Applies an AF's PUT (TS 29.122 clause 4.4.3). Returns the policy before and after."""

        async def attempt() -> tuple[Policy, Policy]:
            stored = await self.get(policy_id, owner)
            return stored.policy, await self._renegotiate(stored, given)

        return await retrying(attempt)

    async def delete(self, policy_id: str, owner: str = "") -> None:
        async def attempt() -> None:
            await self._store.delete(await self.get(policy_id, owner))

        await retrying(attempt)

    async def _create(self, request: BdtReqData, af: AfTerms | None, window: Window) -> Created:
        conditions = await self._store.conditions.settled()
        areas = areas_touched(conditions.plan, request, window)
        # The ledger is read first, so an equivalent request that has filled it is found below.
        ledger = await self._store.ledger(areas, window)
        digest = fingerprint(request, af)
        earlier_id = await self._store.id_of_request(digest)
        if earlier_id and (earlier := await self._store.get(earlier_id)):
            existing = with_current_areas(earlier.policy, conditions)
            if await _usable(existing, conditions, ledger, window):
                return Created(existing, existed=True)
        policy = Policy(new_id(af), request, digest, negotiate_features(request), areas, [], af=af)
        policy = await _with_offers(policy, conditions, ledger, window, 1)
        capacities = await _capacities(conditions, policy.booking)
        await self._store.commit(
            None, policy, conditions, capacities=capacities, supersedes=earlier_id
        )
        return Created(policy, existed=False)

    async def _renegotiate(self, stored: StoredPolicy, given: Bdt) -> Policy:
        """Stores the request of a PUT, and makes new offers for it.

        If the transfer is the same and is booked or can be, the old offers stay instead. So a
        retried PUT loses nothing.
        """
        before, policy = stored.policy, restated(stored.policy, given, self._admission)
        window = self._admission.window(policy.request, next_second())
        conditions = await self._store.conditions.settled()
        policy = replace(policy, areas=areas_touched(conditions.plan, policy.request, window))
        ledger = await self._store.ledger(policy.areas, window, before.booking)
        if same_transfer(before, policy) and await _usable(policy, conditions, ledger, window):
            return await self._change(stored, reselected(policy, given))
        policy = await _with_offers(policy, conditions, ledger, window, before.next_offer_id)
        policy = with_new_reference(policy)
        capacities = await _capacities(conditions, policy.booking)
        await self._store.commit(stored, policy, conditions, capacities=capacities)
        return policy

    async def _change(self, stored: StoredPolicy, after: Policy) -> Policy:
        before = stored.policy
        if after.selection and after.selected != before.selected:
            return await self._book(stored, after)
        if after.wants_warnings and not before.wants_warnings:
            conditions = await self._store.conditions.settled()
            return await assess_and_commit(self._store, stored, after, conditions)
        if after != before:
            await self._store.commit(stored, after)
        return after

    async def _book(self, stored: StoredPolicy, policy: Policy) -> Policy:
        """Books the selected offer, or raises a 403 Problem.

        Redis itself checks the capacity, so selections never have to retry for one another.
        """
        conditions = await self._store.conditions.settled()
        policy = with_current_areas(policy, conditions)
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
            # New candidates are committed first, so a consumer that is refused is sure to get them.
            await assess_and_commit(self._store, stored, stored.policy, conditions)
        raise Problem(403, "", detail)


async def _with_offers(
    policy: Policy, conditions: Conditions, ledger: Ledger, window: Window, first_id: int
) -> Policy:
    """The policy with new offers. Raises a 403 Problem if no window can carry the transfer.

    A sole offer is selected at once (TS 29.554 clause 4.2.2.2).
    """
    demand = demand_of(policy.request, policy.areas, window)
    size = ledger.size + plan_size(conditions, policy.areas, window)
    if not (proposals := await compute(size, lambda: propose(conditions, ledger, demand))):
        raise Problem(403, "", why_no_offer(demand, conditions.plan.max_ue_rate))
    offers = numbered_offers(proposals, first_id)
    selected = first_id if len(offers) == 1 else None
    return replace(policy, offers=offers, selected=selected, warning=None)


async def _usable(policy: Policy, conditions: Conditions, ledger: Ledger, window: Window) -> bool:
    size = ledger.size + plan_size(conditions, policy.areas, window)
    return await compute(size, lambda: is_usable(policy, conditions, ledger, window))


async def _capacities(conditions: Conditions, booking: Booking | None) -> dict[str, Timeline]:
    if not booking:
        return {}
    areas, window = booking.areas, booking.window
    return await compute(
        plan_size(conditions, areas, window),
        lambda: {area: conditions.capacity(area, window) for area in areas},
    )
