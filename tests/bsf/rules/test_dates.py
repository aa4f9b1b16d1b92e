from datetime import UTC, datetime

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.rules.record import Binding, Record, dated_after, now_ms
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.rules.staleness import Cleanup, before_restart, names_earlier_start
from tests.support.bindings import PCF_A, binding

TIMES = st.integers(1_800_000_000, 1_800_000_006).map(lambda seconds: seconds * 1000)
OFFSETS = st.integers(-(10**9), 10**9) | st.integers(-2, 2)


@st.composite
def bindings(draw):
    start = draw(st.none() | TIMES)
    body = binding(
        pcfId=PCF_A,
        recoveryTime=start and datetime.fromtimestamp(start / 1000, UTC).isoformat(),
        bindLevel=draw(st.sampled_from([None, "NF_SET"])),
    )
    created = draw(TIMES)
    adopted = draw(st.just(0) | TIMES.map(lambda time: max(time, created)))
    record = Record(msgspec.json.encode(body), b"", created, adopted, adopted)
    return Binding(b"", record, b"", SessionKind().decode), None if adopted else start


@given(st.lists(st.tuples(OFFSETS, OFFSETS)))
def test_a_new_record_is_the_newest_and_its_creation_time_stays_near(offsets):
    now = now_ms()
    neighbours = [Record(b"", b"", now + created, now + updated) for created, updated in offsets]
    new = dated_after(Record(b"", b"", now), neighbours)
    assert all(new.touched > each.touched for each in neighbours)
    assert now <= new.created <= now_ms() + 10_000


@given(bindings(), TIMES, TIMES, st.sampled_from(["restart", "superseded"]))
def test_no_clean_up_takes_what_is_newer_or_bound_to_a_set(drawn, start, learnt, kind):
    stored, _ = drawn
    made = stored.record.adopted or stored.record.created
    if made > learnt or stored.model.bind_level == "NF_SET":
        assert not Cleanup(kind, PCF_A, b"%d %d" % (start, learnt)).stale(stored)


@given(bindings(), TIMES, TIMES)
def test_a_binding_that_names_its_start_is_judged_by_that(drawn, start, learnt):
    (stored, own), note = drawn, b"%d %d" % (start, learnt)
    if Cleanup("superseded", PCF_A, note).stale(stored):
        assert own == start
    if names_earlier_start(stored, note):
        assert own < start
    if own:
        assert before_restart(stored, note) == names_earlier_start(stored, note)
