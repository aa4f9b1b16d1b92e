"""The steady clock, which dates whatever is later compared with another of our own dates.

It tells Unix time, and is the wall clock for as long as that runs evenly. It does not follow a step
of the wall clock, but runs a little fast or slow until the two meet again. `nf.store.shared_clock`
keeps the steady clocks of all processes together.

A time that a peer gives or is given belongs to the wall clock.
"""

import time as host
from collections.abc import Callable
from functools import partial

SLEW = 0.01
"""How much faster or slower than real time the steady clock may run."""

_NEGLIGIBLE = 0.5
# Unlike `time.monotonic`, these run on while the host is suspended: the first on Linux, the second
# on macOS.
_TICKS = getattr(host, "CLOCK_BOOTTIME", host.CLOCK_MONOTONIC)


class SteadyClock:
    """Stays as close to `wall` as it can, at a pace within `SLEW` of that of `ticks`."""

    def __init__(self, wall: Callable[[], float], ticks: Callable[[], float]) -> None:
        self.wall = wall
        self.ticks = ticks
        self.is_shared = False
        """Whether it has been compared with the clock that the store's other processes keep."""
        self._last: float = wall()
        self._tick: float = ticks()

    def time(self) -> float:
        now, tick = self.wall(), self.ticks()
        passed = tick - self._tick
        expected, leeway = self._last + passed, passed * SLEW
        if now < expected - leeway:
            now = expected - leeway
        elif now > expected + leeway:
            now = expected + leeway
        self._last, self._tick = now, tick
        return now

    def set(self, now: float) -> None:
        self._last, self._tick = now, self.ticks()

    def advance_to(self, moment: float) -> None:
        self._last = max(moment, self.time())

    def lead(self) -> float:
        """The seconds by which it is ahead of the wall clock, and 0 if that is next to nothing."""
        lead = self.time() - self.wall()
        return lead if abs(lead) > _NEGLIGIBLE else 0.0


CLOCK = SteadyClock(host.time, partial(host.clock_gettime, _TICKS))
time = CLOCK.time


def to_wall(moment: float) -> float:
    """A moment of the steady clock, as the wall clock would now date it."""
    return moment - CLOCK.lead()


def from_wall(moment: float) -> float:
    return moment + CLOCK.lead()
