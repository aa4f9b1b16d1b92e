"""Booked against available capacity."""

from nf.bdt.model.booking import Load
from nf.bdt.model.steps import Window
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger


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
