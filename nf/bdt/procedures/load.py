"""Booked against available capacity, for the gauges and for `nf bdt load`."""

import math
from dataclasses import dataclass

from nf.bdt import metrics
from nf.bdt.model.steps import Window
from nf.bdt.procedures.planner_thread import compute, plan_size
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.policy import next_second
from nf.bdt.store.policies import BdtStore

DIRECTIONS = ("downlink", "uplink")


@dataclass(frozen=True, slots=True)
class Load:
    booked: int
    capacity: int

    @property
    def share(self) -> float:
        if self.capacity:
            return self.booked / self.capacity
        return math.inf if self.booked else 0.0


def peak_load(conditions: Conditions, ledger: Ledger, area: str, window: Window) -> list[Load]:
    """In each direction, the fullest moment; of those equally full, the one with least capacity."""
    booked = ledger.booked(area, window)
    loads = [
        map(Load, booked.during(step).highest(), capacity)
        for step, capacity in conditions.capacity(area, window)
    ]
    return [
        max(direction, key=lambda load: (load.share, -load.capacity))
        for direction in zip(*loads, strict=True)
    ]


async def refresh_gauges(store: BdtStore) -> None:
    conditions, ledger = await store.conditions.current(), await store.whole_ledger()
    metrics.POLICIES.set(await store.count_policies())
    metrics.DEGRADATIONS.set(len(conditions.degradations))
    now, areas = next_second(), list(conditions.plan.areas)
    spans = {metrics.BOOKED: Window(now, now + 1), metrics.BOOKED_PEAK: ledger.ahead(now)}
    for gauge, window in spans.items():

        def measure(window: Window = window) -> list[list[Load]]:
            return [peak_load(conditions, ledger, area, window) for area in areas]

        loads = await compute(ledger.size + plan_size(conditions, areas, window), measure)
        gauge.clear()  # An area may have left the plan.
        for area, both in zip(areas, loads, strict=True):
            for direction, load in zip(DIRECTIONS, both, strict=True):
                gauge.labels(area, direction).set(load.share)
