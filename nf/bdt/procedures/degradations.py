"""The operator's operations on degradations, which lower the capacity of areas for a time."""

from dataclasses import dataclass

from msgspec.structs import replace

from nf.base.errors import NotFoundError
from nf.base.words import listed
from nf.bdt.model.data_types import DegradationRequest
from nf.bdt.model.places import place_keys
from nf.bdt.procedures.policies import PolicyView, overbooked
from nf.bdt.rules.conditions import Conditions, Degradation, admit_degradation
from nf.bdt.rules.plan import Plan
from nf.bdt.rules.policy import next_second
from nf.bdt.store.conditions import check_room
from nf.bdt.store.policies import BdtStore
from nf.ops.audit import Audit


@dataclass(frozen=True, slots=True)
class PlacedDegradation:
    """A degradation, and where in the plan it applies."""

    degradation: Degradation
    areas: list[str]
    """The areas of the plan whose capacity it lowers."""
    unlisted: frozenset[str]
    """The keys of its places that no area lists, and which so lower all of the default area."""


@dataclass(frozen=True, slots=True)
class DegradationEffect:
    """What adding or deleting a degradation does to the bookings."""

    placed: PlacedDegradation
    overbooked: list[PolicyView]
    """The policies that do not fit afterwards. For an addition, only those that it touches."""


class Degradations:
    """Lists, adds and deletes degradations, for the admin API, the commands and the console."""

    def __init__(self, store: BdtStore) -> None:
        self._store = store
        self._conditions = store.conditions

    async def all(self) -> list[PlacedDegradation]:
        """The degradations, earliest first."""
        conditions = await self._conditions.current()
        return [_placed(each, conditions.plan) for each in conditions.degradations]

    async def get(self, degradation_id: str) -> PlacedDegradation:
        for each in await self.all():
            if each.degradation.id == degradation_id:
                return each
        raise _unknown(degradation_id)

    async def add(
        self, request: DegradationRequest, *, dry_run: bool, audit: Audit
    ) -> DegradationEffect:
        """Adds a degradation, and returns the bookings that it leaves without room.

        Those are found before it is stored, because warned consumers may rebook at once.
        """
        current = await self._conditions.current()
        new = admit_degradation(request, current.plan, next_second())
        check_room(len(current.degradations) + 1)
        degraded = Conditions(current.plan, [*current.degradations, new])
        affected = await overbooked(self._store, degraded, touched_by=new)
        placed = _placed(replace(new, id="") if dry_run else new, current.plan)
        if not dry_run:
            async with audit.recording("bdt.degrade", f"added {_in_words(placed)}"):
                await self._conditions.degrade(add=[new])
        return DegradationEffect(placed, affected)

    async def delete(
        self, degradation_id: str, *, dry_run: bool, audit: Audit
    ) -> DegradationEffect:
        current = await self._conditions.current()
        others = {each.id: each for each in current.degradations}
        if not (old := others.pop(degradation_id, None)):
            raise _unknown(degradation_id)
        affected = await overbooked(self._store, Conditions(current.plan, [*others.values()]))
        placed = _placed(old, current.plan)
        if not dry_run:
            async with audit.recording("bdt.degradations.delete", f"deleted {_in_words(placed)}"):
                if not await self._conditions.degrade(remove=[degradation_id]):
                    raise _unknown(degradation_id)
        return DegradationEffect(placed, affected)


def _in_words(placed: PlacedDegradation) -> str:
    each, window = placed.degradation, placed.degradation.time_window
    return (
        f"degradation {each.id}: {listed(placed.areas)} at {each.capacity_factor * 100:g}%"
        f" from {window.start_time} to {window.stop_time}"
    )


def _unknown(degradation_id: str) -> NotFoundError:
    return NotFoundError(f"no degradation has the id {degradation_id}")


def _placed(degradation: Degradation, plan: Plan) -> PlacedDegradation:
    unlisted = (k for k in place_keys(degradation.nw_area_info) if k not in plan.areas_by_place)
    return PlacedDegradation(degradation, sorted(degradation.areas_in(plan)), frozenset(unlisted))
