"""The operator's degradations, for the admin API and the commands alike."""

from dataclasses import dataclass

from nf.bdt.model.degradation import DegradationRequest
from nf.bdt.model.places import place_keys
from nf.bdt.rules.conditions import Degradation, admit_degradation
from nf.bdt.rules.plan import Plan
from nf.bdt.rules.policy import next_second
from nf.bdt.store.conditions import ConditionsStore


@dataclass(frozen=True, slots=True)
class PlacedDegradation:
    degradation: Degradation
    areas: list[str]
    """Those of the plan that it lowers."""
    unlisted: frozenset[str]
    """The keys of its places that no area lists, and which so lower all of the default area."""


class Degradations:
    def __init__(self, store: ConditionsStore) -> None:
        self._store = store

    async def all(self) -> list[PlacedDegradation]:
        """Earliest first."""
        conditions = await self._store.current()
        return [_placed(each, conditions.plan) for each in conditions.degradations]

    async def add(self, request: DegradationRequest) -> PlacedDegradation:
        plan = (await self._store.current()).plan
        degradation = admit_degradation(request, plan, next_second())
        await self._store.degrade(add=[degradation])
        return _placed(degradation, plan)

    async def delete(self, degradation_id: str) -> bool:
        """False if there is none."""
        return await self._store.degrade(remove=[degradation_id])


def _placed(degradation: Degradation, plan: Plan) -> PlacedDegradation:
    unlisted = (key for key in place_keys(degradation.nw_area_info) if not plan.lists(key))
    return PlacedDegradation(degradation, sorted(degradation.areas_in(plan)), frozenset(unlisted))
