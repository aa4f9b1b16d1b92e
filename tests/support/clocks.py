"""Clocks that a test can step, without touching the machine's."""

import contextlib

from nf.base.clock import CLOCK, SteadyClock


class Host:
    """A host on which time passes only when told to. Its wall clock is off by `error`."""

    def __init__(self, error=0.0):
        self.elapsed, self.error = 0.0, error
        self.clock = SteadyClock(lambda: 1.8e9 + self.elapsed + self.error, lambda: self.elapsed)


@contextlib.contextmanager
def stepping():
    """Gives a function that steps the wall clock under this process's steady clock.

    The two stay exactly that far apart, however long the test takes.
    """
    error = 0

    def step(seconds):
        nonlocal error
        error += seconds

    def steady():
        return CLOCK._last + CLOCK.ticks() - CLOCK._tick

    wall, CLOCK.wall = CLOCK.wall, lambda: steady() + error
    try:
        yield step
    finally:
        CLOCK.wall = wall
        CLOCK.set(wall())
