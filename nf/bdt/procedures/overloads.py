"""Where more is booked than there is capacity, and which bookings that concerns."""

from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.load import Overloads, find_overloads
from nf.bdt.rules.policy import Policy, next_second
from nf.bdt.store.policies import BdtStore


async def overloads(store: BdtStore, conditions: Conditions) -> Overloads:
    ledger = await store.whole_ledger()
    window = ledger.ahead(next_second())
    size = ledger.size + plan_size(conditions, list(conditions.plan.areas), window)
    return await compute(size, lambda: find_overloads(conditions, ledger, window))


async def misfits(store: BdtStore, conditions: Conditions) -> list[Policy]:
    """The policies whose bookings no longer fit."""
    if not (found := await overloads(store, conditions)).free:
        return []
    return [policy async for policy in store.policies() if found.hit(policy.booking)]
