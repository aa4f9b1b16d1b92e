"""The rule that finds where an append-only file stops being whole."""

import itertools

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from nf.store.files.tail import Tail, find_tail


def packed(*words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


values = st.lists(
    st.sampled_from([b"\0", b"\r\n", b"\r", b"*1", b"$2", b"MULTI", b"x"]), max_size=4
)
commands = st.lists(values.map(b"".join), max_size=3).map(lambda words: packed(b"SET", *words))
transactions = st.lists(commands, max_size=3).map(
    lambda inner: packed(b"MULTI") + b"".join(inner) + packed(b"exec")
)
writes = st.lists(commands | transactions, max_size=5)


def boundaries(writes):
    return [0, *itertools.accumulate(map(len, writes))]


@given(writes, st.integers(0, 40))
def test_wherever_a_crash_cuts_the_file_every_whole_write_is_kept_and_no_other(writes, zeros):
    data, ends = b"".join(writes), boundaries(writes)
    for cut in range(len(data) + 1):
        kept = max(end for end in ends if end <= cut)
        assert find_tail(data[:cut] + bytes(zeros)) == Tail(kept, torn=True)


@given(writes.filter(bool), st.data())
def test_a_hole_that_a_write_follows_is_never_taken_for_a_torn_end(writes, draw):
    data = b"".join(writes)
    start = draw.draw(st.integers(0, len(data) - 1))
    end = draw.draw(st.integers(start + 1, len(data)))
    holed = data[:start] + bytes(end - start) + data[end:] + packed(b"DEL", b"key")
    tail = find_tail(holed)
    # A hole within one value leaves the form intact.
    assume(tail.start != len(holed))
    assert not tail.torn
    assert tail.start in boundaries(writes)


@given(st.binary(max_size=60), writes)
def test_what_is_kept_is_sound_whatever_followed_it(rubbish, writes):
    data = b"".join(writes) + rubbish
    kept = find_tail(data).start
    assert kept >= len(data) - len(rubbish)
    assert find_tail(data[:kept]).start == kept


@pytest.mark.parametrize(
    "rest",
    [b"*2\r\n$3\r\nDEL\r\n$900\r\nkey\r\n" + packed(b"DEL", b"other"), b"text", b"*0\r\n", b"\0x"],
    ids=["a length that covers later writes", "text", "no words", "zeros and then something"],
)
def test_what_no_crash_leaves_is_not_torn(rest):
    assert find_tail(packed(b"PING") + rest) == Tail(len(packed(b"PING")), torn=False)
