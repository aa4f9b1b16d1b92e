"""Where more is booked than there is capacity."""

from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.load import Overloads, find_overloads
from nf.bdt.rules.policy import next_second
from nf.bdt.store.policies import BdtStore


async def overloads(store: BdtStore, conditions: Conditions) -> Overloads:
    ledger = await store.whole_ledger()
    window = ledger.ahead(next_second())
    size = ledger.size + plan_size(conditions, list(conditions.plan.areas), window)
    return await compute(size, lambda: find_overloads(conditions, ledger, window))
