"""How old a replica's data is taken to be."""

from math import inf

from hypothesis import given, settings
from hypothesis import strategies as st

from nf.store.failover.freshness import Freshness, Position, position_in


def at(offset, history="a", former="0"):
    return Position((history, former), offset)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=40), st.data())
def test_a_replica_is_never_taken_to_hold_a_write_that_it_lacks(written, data):
    freshness, offsets = Freshness(10), [sum(written[: n + 1]) for n in range(len(written))]
    for second, offset in enumerate(offsets):
        freshness.note(second, at(offset))
    reached = data.draw(st.integers(0, offsets[-1]))
    whole = [second for second, offset in enumerate(offsets) if offset <= reached]
    remembered = [second for second in whole if second >= len(offsets) - 11]
    assert freshness.complete_until(at(reached)) == max(remembered, default=-inf)


def test_a_promoted_replica_keeps_its_history_and_one_that_started_empty_has_none():
    freshness = Freshness(30)
    freshness.note(5, at(100))
    assert freshness.complete_until(at(120, "b", former="a")) == 5
    assert freshness.complete_until(at(900, "c")) == -inf


def test_a_server_that_gives_no_offset_has_no_position():
    assert position_in({"master_replid": "a", "master_repl_offset": "7"}) == at(7, former="")
    assert position_in({"role": "master"}) is None
