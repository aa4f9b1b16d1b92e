"""Showing the plan in force to the operator, and publishing this replica's own plan.

rules/plan.py says what a plan is. store/replica_plans.py says how the replicas settle on one.
"""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Sequence
from typing import NoReturn
from zoneinfo import ZoneInfo

from nf.base.errors import NotFoundError
from nf.base.words import alternatives
from nf.bdt.model.places import written_places
from nf.bdt.model.week import format_days, format_time_of_day
from nf.bdt.rules.agreement import ReplicaEntry, plan_name
from nf.bdt.rules.plan import BUILT_IN, Plan, hours_of
from nf.bdt.store.policies import BdtStore
from nf.ops.replicas import live_replicas
from nf.sbi.types import Model
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

_RENEWALS = 15
"""Renewals in the time that the lease lasts. Each also restores a plan that the store has lost."""


class PeriodView(Model):
    days: list[str]
    start: str
    stop: str
    downlink: int
    uplink: int
    rating_group: int


class AreaView(Model):
    name: str
    places: dict[str, list[str]]
    """The places as the settings write them, under the settings' key for their kind."""
    periods: list[PeriodView]
    """The parts of the week. They cover all of it, and do not overlap."""


class ReplicaView(Model):
    host: str
    pid: int
    plan: str
    agrees: bool


class PlanReport(Model):
    name: str
    published: bool
    """False while the store has no plan. The report then shows the plan of our own settings."""
    built_in: bool
    time_zone: str
    rating_order: list[int]
    max_ue_rate: int | None
    replicas: list[ReplicaView]
    areas: list[AreaView]
    warnings: list[str]


class PlanInForce:
    """Describes the plan by which the workers decide, for the operator."""

    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def zone(self) -> ZoneInfo:
        return ZoneInfo((await self._store.conditions.current()).plan.time_zone)

    async def area_names(self) -> list[str]:
        return list((await self._store.conditions.current()).plan.areas)

    async def report(self, areas: Sequence[str]) -> PlanReport:
        """The plan, limited to `areas` if any is named, and whether each replica agrees with it."""
        agreement = await self._store.replica_plans.agreement()
        plan = (await self._store.conditions.current()).plan
        digest = agreement.in_force or plan.digest
        return PlanReport(
            plan_name(digest),
            bool(agreement.in_force),
            digest == BUILT_IN.digest,
            plan.time_zone,
            plan.rating_groups,
            plan.max_ue_rate or None,
            [
                ReplicaView(r.host, r.pid, plan_name(r.digest), r.digest == digest)
                for r in agreement.running
            ],
            [_area(plan, name) for name in chosen_areas(plan, areas)],
            [sentence] if (sentence := agreement.disagreement()) else [],
        )


def chosen_areas(plan: Plan, names: Sequence[str]) -> list[str]:
    """The areas with these names, or all if none is given. Raises NotFoundError."""
    if unknown := [name for name in names if name not in plan.areas]:
        others = alternatives(unknown[0], plan.areas)
        raise NotFoundError(f"the plan has no area {unknown[0]}; {others}")
    return list(dict.fromkeys(names or plan.areas))


def _area(plan: Plan, name: str) -> AreaView:
    area = plan.areas[name]
    periods = [
        PeriodView(
            format_days(days),
            format_time_of_day(window.start),
            format_time_of_day(window.stop),
            *values,
        )
        for days, hours in hours_of(area)
        for window, values in hours
    ]
    return AreaView(name, written_places(area.places), periods)


class PlanSharing:
    """The job that keeps publishing this replica's plan, so that every worker can decide by it."""

    def __init__(self, store: Store, stored: BdtStore) -> None:
        self._store = store
        self._plans = stored.replica_plans
        self._conditions = stored.conditions
        self._starting = True

    async def run(self) -> NoReturn:
        plan = await self._conditions.own_plan()
        entry = ReplicaEntry(socket.gethostname(), os.getpid(), plan.digest)
        try:
            while True:
                if await self._plans.publish(entry, plan, starting=self._starting):
                    log.info("the BDT plan of this replica is now in force")
                elif self._starting and (warning := (await self._plans.agreement()).disagreement()):
                    log.warning(warning)
                self._starting = False
                await asyncio.sleep(self._plans.seconds / _RENEWALS)
        except asyncio.CancelledError:
            with contextlib.suppress(StoreError):
                await self._leave()
            raise

    async def _leave(self) -> None:
        listed = {(entry.host, entry.pid) for entry in (await self._plans.agreement()).replicas}
        serving = {(r.host, r.pid) for r in await live_replicas(self._store) if r.workers}
        await self._plans.leave(unlisted=not serving <= listed)
