import runpy
import time

from hypothesis import given
from hypothesis import strategies as st

from nf.base import clock as module
from nf.base.clock import SLEW
from tests.support.clocks import Host

PAUSES = st.floats(0, 1000)
STEPS = st.floats(-1e8, 1e8) | st.just(0.0)
ROUNDING = 1e-4


@given(st.lists(st.tuples(PAUSES, STEPS)))
def test_it_keeps_its_pace_however_the_wall_clock_steps(events):
    host = Host()
    last = host.clock.time()
    for pause, step in events:
        host.elapsed += pause
        host.error += step
        now = host.clock.time()
        assert now >= last
        assert abs(now - last - pause) <= pause * SLEW + ROUNDING
        last = now


@given(st.lists(PAUSES))
def test_without_a_step_it_is_the_wall_clock(pauses):
    host = Host()
    for pause in pauses:
        host.elapsed += pause
        assert abs(host.clock.time() - host.clock.wall()) <= ROUNDING
        assert host.clock.lead() == 0


@given(st.floats(-3600, 3600), st.integers(1, 20))
def test_it_meets_the_wall_clock_again(step, readings):
    host = Host()
    host.error = step
    for _ in range(readings):
        host.elapsed += abs(step) / SLEW / readings
        host.clock.time()
    assert abs(host.clock.time() - host.clock.wall()) <= ROUNDING


@given(STEPS)
def test_advancing_never_sets_it_back(offset):
    clock = Host().clock
    before = clock.time()
    clock.advance_to(before + offset)
    assert clock.time() == max(before, before + offset)


def test_the_time_for_which_the_host_was_suspended_counts(monkeypatch):
    asleep, counting = 0, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
    with monkeypatch.context() as host:
        host.setattr(time, "time", lambda: 1.8e9 + asleep)
        host.setattr(time, "clock_gettime", lambda which: asleep * (which == counting))
        clock = runpy.run_path(module.__file__)["CLOCK"]
        asleep = 8 * 3600
        assert clock.lead() == 0
