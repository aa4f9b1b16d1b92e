"""Transfers that are offered or booked, and the load that they put on the capacity.

Times are Unix seconds, and rates are bits per second for all UEs together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from nf.bdt.model.data_types import TimeWindow, TransferPolicy
from nf.bdt.model.rates import format_rate
from nf.bdt.model.timeline import Window


class Booking(Struct, frozen=True):
    """Bit rates that are reserved for a window of time in some areas.

    The rates count in full in each of the areas, as the UEs may all be in any one of them.
    """

    areas: Sequence[str]
    start: int
    stop: int
    downlink: int
    uplink: int

    @property
    def window(self) -> Window:
        return Window(self.start, self.stop)

    def touches(self, areas: set[str], window: Window) -> bool:
        return bool(self.window.overlap(window) and areas.intersection(self.areas))


class Offer(Struct, frozen=True):
    """A transfer policy that a consumer may select: a window, bit rates and a rating group."""

    id: int
    start: int
    stop: int
    downlink: int
    uplink: int
    rating_group: int

    @property
    def window(self) -> Window:
        return Window(self.start, self.stop)

    def booking(self, areas: Sequence[str]) -> Booking:
        return Booking(areas, self.start, self.stop, self.downlink, self.uplink)

    def transfer_policy(self) -> TransferPolicy:
        rates = (format_rate(rate) if rate else "" for rate in (self.downlink, self.uplink))
        return TransferPolicy(self.id, TimeWindow.of(self.window), self.rating_group, *rates)


@dataclass(frozen=True, slots=True)
class Load:
    booked: int
    capacity: int

    @property
    def share(self) -> float:
        if self.capacity:
            return self.booked / self.capacity
        return math.inf if self.booked else 0.0
