"""The BDT part of the status report, and the gauges of policies, degradations and load."""

from nf.bdt import metrics
from nf.bdt.model.booking import Load
from nf.bdt.model.timeline import Window
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.procedures.policies import overbooked
from nf.bdt.rules.assessment import peak_load
from nf.bdt.rules.policy import next_second
from nf.bdt.store.policies import BdtStore

_DIRECTIONS = ("downlink", "uplink")
_IDLE = [Load(0, 0), Load(0, 0)]


class BdtStatus:
    """Counts what the store holds, and finds what needs the operator's attention."""

    def __init__(self, store: BdtStore) -> None:
        self.outboxes = [group.outbox for group in store.groups]
        self._store = store

    async def counts(self) -> dict[str, int]:
        return {
            "bdtPolicies": await self._store.count_policies(),
            "bdtDegradations": await self._store.conditions.count_degradations(),
        }

    async def disagreement(self) -> str:
        """A sentence about the replicas that disagree on the plan, or "" if none does."""
        return (await self._store.replica_plans.agreement()).disagreement()

    async def count_overbooked(self) -> int:
        """How many bookings no longer fit the capacity."""
        return len(await overbooked(self._store, await self._store.conditions.current()))

    async def refresh_gauges(self) -> None:
        store = self._store
        conditions, ledger = await store.conditions.current(), await store.whole_ledger()
        metrics.POLICIES.set(await store.count_policies())
        metrics.DEGRADATIONS.set(len(conditions.degradations))
        now, areas = next_second(), sorted(ledger.areas.intersection(conditions.plan.areas))
        spans = {metrics.BOOKED: Window(now, now + 1), metrics.BOOKED_PEAK: ledger.ahead(now)}
        for gauge, window in spans.items():

            def measure(window: Window = window) -> dict[str, list[Load]]:
                return {area: peak_load(conditions, ledger, area, window) for area in areas}

            loads = await compute(ledger.size + plan_size(conditions, areas, window), measure)
            gauge.clear()  # An area may have left the plan.
            for area in conditions.plan.areas:
                for direction, load in zip(_DIRECTIONS, loads.get(area, _IDLE), strict=True):
                    gauge.labels(area, direction).set(load.share)
