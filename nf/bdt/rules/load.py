"""Booked against available capacity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from nf.bdt.model.booking import Booking, Load
from nf.bdt.model.steps import Steps, Window
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.planner import headroom


@dataclass(frozen=True, slots=True)
class Overloads:
    free: Mapping[str, Steps]
    """The headroom of the areas that run out of it. Later bookings cannot add to these."""

    def hit(self, booking: Booking | None) -> bool:
        """Whether a booking in the ledger uses a direction of an area while that is overloaded."""
        if not booking:
            return False
        rates = (booking.downlink, booking.uplink)
        return any(
            rate and left < 0
            for free in (self.free[area] for area in booking.areas if area in self.free)
            if (shared := free.window.overlap(booking.window))
            for rate, left in zip(rates, free.during(shared).lowest(), strict=True)
        )


def find_overloads(conditions: Conditions, ledger: Ledger, window: Window) -> Overloads:
    areas = ledger.areas.intersection(conditions.plan.areas)
    free = {area: headroom(conditions, ledger, [area], window) for area in areas}
    return Overloads({area: steps for area, steps in free.items() if min(steps.lowest()) < 0})


def peak_load(conditions: Conditions, ledger: Ledger, area: str, window: Window) -> list[Load]:
    """In each direction, the fullest moment."""
    booked = ledger.booked(area, window)
    loads = [
        map(Load, booked.during(step).highest(), capacity)
        for step, capacity in conditions.capacity(area, window)
    ]
    return list(map(fullest, zip(*loads, strict=True)))


def fullest(loads: Iterable[Load]) -> Load:
    """Of those equally full, the one with least capacity."""
    return max(loads, key=lambda load: (load.share, -load.capacity))
