"""How a peer's replies set the size of its window and the rate of deliveries."""

import random

import pytest

from nf.notifier.pace import INITIAL_SIZE, LARGEST_SIZE, Pace


def succeed(pace, start, count, latency, *, every=0.002, more_wait=True):
    for number in range(count):
        now = start + number * every
        pace.succeeded(now - latency, now, more_wait=more_wait)


def refuse(pace, now, count=3):
    for _ in range(count):
        pace.refused(now - 0.001, now)


def test_the_window_grows_only_while_it_is_full_and_latency_stays_low():
    pace = Pace()
    succeed(pace, 1, 100, 0.002, more_wait=False)
    assert pace.size == INITIAL_SIZE
    succeed(pace, 1.2, 100, 0.002)
    assert pace.size == LARGEST_SIZE
    succeed(pace, 2, 100, 0.1, every=0.02)
    assert pace.size == 2


def test_a_peer_whose_latency_merely_varies_keeps_its_window():
    pace, chance = Pace(), random.Random(1)
    for number in range(300):
        succeed(pace, 1 + number / 500, 1, chance.uniform(0.01, 0.2))
    assert pace.size > LARGEST_SIZE / 2


def test_our_own_work_does_not_shrink_the_window():
    pace = Pace()
    succeed(pace, 1, 100, 0.002)
    for number in range(50):
        now = 1.3 + number / 100
        pace.succeeded(now - 0.1, now, more_wait=True, busy=0.09)
    assert pace.size == LARGEST_SIZE


def test_refusals_halve_the_accepted_rate_for_a_while():
    pace = Pace()
    succeed(pace, 1, 300, 0.001)
    refuse(pace, 1.7)
    assert pace.paused_until > 1.7
    succeed(pace, 2, 1, 0.001)
    assert 1 / pace.interval(2) == pytest.approx(150, abs=1)
    assert 1 / pace.interval(13.7) == pytest.approx(300)
    assert pace.interval(60) == 0


def test_a_lone_refusal_limits_no_rate():
    pace = Pace()
    succeed(pace, 1, 300, 0.001)
    refuse(pace, 1.7, count=1)
    assert pace.interval(1.7) == 0


def test_a_peer_that_keeps_going_down_is_not_slowed_further_each_time():
    pace = Pace()
    for start in (0, 3, 6):
        succeed(pace, start, 200, 0.001, every=0.01 if start else 0.002)
        refuse(pace, start + (2 if start else 0.5))
        succeed(pace, start + 2.99, 1, 0.001)
        assert 1 / pace.interval(start + 3) >= 100


def test_a_time_out_shrinks_the_window_unless_others_succeed():
    pace = Pace()
    succeed(pace, 2, 1, 0.001, more_wait=False)
    pace.timed_out(1, 6)
    assert pace.size == INITIAL_SIZE
    pace.timed_out(3, 8)
    assert pace.size < INITIAL_SIZE
    assert pace.paused_until > 8
