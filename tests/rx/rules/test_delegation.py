"""The choice of the worker that serves a connection."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.rx.rules.delegation import ANYWHERE, best_worker

WORKERS = st.sampled_from(["own", "a", "b"])


@pytest.mark.parametrize(
    ("requests", "present", "best"),
    [
        ({"a": 100}, "own", "a"),
        ({ANYWHERE: 100}, "own", "own"),
        ({ANYWHERE: 100}, "a", "own"),
        ({"a": 80, ANYWHERE: 20}, "own", "own"),
        ({"a": 80, ANYWHERE: 20}, "a", "a"),
        ({"a": 55, "own": 45}, "own", "own"),
        ({"a": 55, "b": 45}, "own", "a"),
        ({"a": 55, "b": 45}, "b", "b"),
        ({"own": 100}, "a", "own"),
    ],
)
def test_a_connection_goes_where_nearly_all_its_requests_must(requests, present, best):
    assert best_worker(Counter(requests), "own", present) == best


@given(st.dictionaries(WORKERS | st.just(ANYWHERE), st.integers(1, 300)), WORKERS)
def test_steady_traffic_moves_a_connection_at_most_once(requests, present):
    best = best_worker(Counter(requests), "own", present)
    assert best_worker(Counter(requests), "own", best) == best
