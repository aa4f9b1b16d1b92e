"""The operator's operations on degradations, which lower the capacity of areas for a time."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from nf.base.confirmations import check_seen
from nf.base.errors import NotFoundError
from nf.base.words import listed
from nf.bdt.model.data_types import DegradationRequest
from nf.bdt.model.places import place_keys
from nf.bdt.procedures.forecast import Bookings, Change, Forecast
from nf.bdt.procedures.planner_thread import compute
from nf.bdt.rules.conditions import Conditions, Degradation, admit_degradation
from nf.bdt.rules.plan import Plan
from nf.bdt.rules.policy import next_second
from nf.bdt.store.conditions import ReviewState, check_room, retrying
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
    overlapping: list[PlacedDegradation]
    """The other degradations that share an area and a moment with it."""
    covered: bool
    """Whether the capacity is as low without it as with it."""
    forecast: Callable[[], Awaitable[Forecast]]
    """Works out whom it warns, from the bookings as they were read before the change.

    That takes a search for each booking, so a degradation need not wait for it.
    """
    repeated: bool = False
    """Whether an equal degradation was there already, so that nothing is added."""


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
        self, request: DegradationRequest, *, dry_run: bool, audit: Audit, seen: str | None = None
    ) -> DegradationEffect:
        """Adds a degradation, unless the operator has added an equal one.

        With `seen`, this raises OvertakenError unless a dry run would give that fingerprint.
        """

        async def attempt() -> DegradationEffect:
            state = await self._conditions.review_state()
            current = state.conditions
            new = admit_degradation(request, current.plan, next_second())
            if old := next((d for d in current.degradations if d.terms == new.terms), None):
                return await self._effect(state, old, None)
            check_room(len(current.degradations) + 1)
            new = replace(new, id="") if dry_run else new
            effect = await self._effect(state, new, [*current.degradations, new])
            if not dry_run:
                what = f"added {_in_words(effect.placed)}"
                await _check(effect, seen)
                async with audit.recording("bdt.degrade", what):
                    await self._conditions.degrade(add=[new], based_on=current)
            return effect

        return await retrying(attempt)

    async def delete(
        self, degradation_id: str, *, dry_run: bool, audit: Audit, seen: str | None = None
    ) -> DegradationEffect:
        """Deletes a degradation. `seen` is as for `add`."""

        async def attempt() -> DegradationEffect:
            state = await self._conditions.review_state()
            others = {each.id: each for each in state.conditions.degradations}
            if not (old := others.pop(degradation_id, None)):
                raise _unknown(degradation_id)
            effect = await self._effect(state, old, [*others.values()])
            if not dry_run:
                what = f"deleted {_in_words(effect.placed)}"
                await _check(effect, seen)
                based_on = None if seen is None else state.conditions
                async with audit.recording("bdt.degradations.delete", what):
                    if not await self._conditions.degrade(remove=[old.id], based_on=based_on):
                        raise _unknown(degradation_id)
            return effect

        return await retrying(attempt)

    async def _effect(
        self, state: ReviewState, subject: Degradation, after: Sequence[Degradation] | None
    ) -> DegradationEffect:
        """The effect of adding or deleting `subject`, which leaves the degradations `after`.

        `after` is None if nothing changes.
        """
        plan, before = state.conditions.plan, state.conditions.degradations
        placed, areas, window = _placed(subject, plan), subject.areas_in(plan), subject.window
        others = Conditions(plan, [each for each in before if each.id != subject.id])
        size = len(areas) * len(before)
        covered = await compute(size, lambda: others.cover(subject, next_second()))
        deleting = after is not None and len(after) < len(before)
        change = Change(
            (subject.terms, placed.areas, covered),
            lambda booking: deleting or booking.touches(areas, window),
            None if after is None else Conditions(plan, after),
        )
        bookings = await Bookings.read(self._store, state, change)
        overlapping = [_placed(each, plan) for each in others.touching(areas, window)]
        return DegradationEffect(
            placed, overlapping, covered, lambda: bookings.forecast(change), repeated=after is None
        )


async def _check(effect: DegradationEffect, seen: str | None) -> None:
    if seen is not None:
        check_seen(seen, (await effect.forecast()).seen)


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
