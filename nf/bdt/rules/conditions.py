"""The conditions: the plan and its degradations, which together give the capacity there is.

A degradation lowers the capacity of some areas by a factor for a time. It comes from the operator
or from an NWDAF.
"""

import functools
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal

from msgspec import UNSET

from nf.base.words import alternatives
from nf.bdt.model.data_types import DegradationRequest
from nf.bdt.model.places import place_keys
from nf.bdt.model.timeline import END_OF_TIME, Timeline, Window, merge
from nf.bdt.rules.plan import Plan
from nf.sbi.problem import incorrect

_WHOLE = 10**9
_ALWAYS = Window(0, END_OF_TIME + 1)


class Degradation(DegradationRequest, kw_only=True):
    id: str
    source: Literal["operator", "nwdaf"]

    @property
    def window(self) -> Window:
        return self.time_window.outer()

    def areas_in(self, plan: Plan) -> set[str]:
        """The areas that are degraded: those named, and those to which its places belong.

        A degradation with neither names nor places applies to every area.
        """
        if place_keys(self.nw_area_info):
            return {*self.areas, *plan.areas_of(self.nw_area_info)}
        return set(self.areas or plan.areas)

    @property
    def terms(self) -> object:
        """What equal degradations share, whatever their ids, spelling and order."""
        where = sorted(set(self.areas)), sorted(place_keys(self.nw_area_info))
        return self.source, self.window, self.capacity_factor, where


def admit_degradation(request: DegradationRequest, plan: Plan, now: int) -> Degradation:
    """Checks an operator's request, and makes the degradation. Raises a 400 Problem."""
    if not request.time_window.outer("/timeWindow").after(now):
        raise incorrect("/timeWindow", "is wholly in the past")
    if request.nw_area_info is not UNSET and not place_keys(request.nw_area_info):
        reason = "names no place; leave it out to degrade every area"
        raise incorrect("/nwAreaInfo", reason, mandatory=False)
    for name in request.areas:
        if name not in plan.areas:
            reason = f"the plan has no area {name}; {alternatives(name, plan.areas)}"
            raise incorrect("/areas", reason, mandatory=False)
    members = {name: getattr(request, name) for name in request.__struct_fields__}
    return Degradation(**members, id=str(uuid.uuid4()), source="operator")


@dataclass(frozen=True)
class Conditions:
    """The plan and the degradations, as they were at one version."""

    plan: Plan
    degradations: Sequence[Degradation] = ()
    version: bytes = b""
    """Replaced whenever the plan or a degradation changes."""
    _factors: dict[str, Timeline] = field(default_factory=dict, init=False)

    def capacity(self, area: str, window: Window) -> Timeline:
        """An area's downlink and uplink capacity. Where degradations overlap, the worst counts."""
        planned = self.plan.capacity(area, window)
        return planned.combine(lambda rate, factor: rate * factor // _WHOLE, self._factor(area))

    def touching(self, areas: Collection[str], window: Window) -> list[Degradation]:
        """The degradations of any of these areas during the window."""
        return [
            degradation
            for degradation, when, where in self._extents
            if when.overlap(window) and not where.isdisjoint(areas)
        ]

    def worst(self, areas: Sequence[str], window: Window) -> Degradation | None:
        """The degradation that leaves least capacity in any of these areas during the window."""
        touching = self.touching(areas, window)
        return min(touching, key=lambda degradation: degradation.capacity_factor, default=None)

    def cover(self, other: Degradation, now: int) -> bool:
        """Whether the capacity is already as low as `other` would make it, from `now` on."""
        rest, factor = other.window.after(now), round(other.capacity_factor * _WHOLE)
        areas = other.areas_in(self.plan)
        return not rest or all(self._factor(a).during(rest).highest()[0] <= factor for a in areas)

    def ended(self, now: int) -> list[str]:
        return [degradation.id for degradation, when, _ in self._extents if when.stop <= now]

    @functools.cached_property
    def _extents(self) -> list[tuple[Degradation, Window, set[str]]]:
        return [(each, each.window, each.areas_in(self.plan)) for each in self.degradations]

    def _factor(self, area: str) -> Timeline:
        if area not in self._factors:
            whole = (_WHOLE, _WHOLE)
            pulses = [
                Timeline.pulse(_ALWAYS, when, (round(each.capacity_factor * _WHOLE),) * 2, whole)
                for each, when, where in self._extents
                if area in where
            ]
            self._factors[area] = merge(min, pulses or [Timeline.constant(_ALWAYS, whole)])
        return self._factors[area]
