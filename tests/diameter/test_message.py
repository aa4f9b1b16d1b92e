"""The codec, against python-diameter's."""

import itertools

import pytest
from diameter.message import Avp
from hypothesis import given
from hypothesis import strategies as st

from loadtest.rx import fuzz, messages
from nf.diameter import codes
from nf.diameter.message import Avps, DiameterError, Message, avp, framed_length, identity
from nf.rx.rules.avps import GROUPED

_unused = itertools.count(1 << 70)

# Codes that no dictionary knows, so that the library leaves their values alone.
AVPS = st.lists(
    st.builds(
        Avp,
        st.integers(900_000, 900_003),
        st.sampled_from([0, 10415, 0xFFFFFFFF]),
        st.binary(max_size=13),
        st.just(0x40),
    ),
    max_size=8,
)


def number(member):
    return member.vendor_id << 32 | member.code


@given(AVPS)
def test_it_reads_and_writes_what_the_library_does(members):
    message = Message(messages.request(265, members))
    assert (message.flaw, message.command, message.application) == (None, 265, messages.RX)
    for member in members:
        alike = [each for each in members if number(each) == number(member)]
        assert message.all(number(member)) == [each.payload for each in alike]
        assert message.encoded(number(member)) == b"".join(each.as_bytes() for each in alike)
        assert avp(number(member), member.payload) == member.as_bytes()


@given(AVPS, AVPS, st.sets(st.integers(900_000, 900_003)))
def test_rewriting_keeps_every_other_byte(members, added, dropped):
    original = messages.request(265, members)
    extra = b"".join(each.as_bytes() for each in added)
    expected = messages.request(265, [m for m in members if number(m) not in dropped] + added)
    assert Message(original).rewritten(dropped, extra) == (
        expected[:12] + original[12:20] + expected[20:]
    )


@given(AVPS.filter(bool), st.data())
def test_a_group_that_is_cut_short_is_refused(members, data):
    *whole, last = members
    cut = data.draw(st.integers(1, last.length - 1))
    with pytest.raises(DiameterError) as refusal:
        Avps(b"".join(each.as_bytes() for each in whole) + last.as_bytes()[:cut])
    assert refusal.value.result == 5014


@pytest.mark.parametrize(
    ("start", "result"),
    [("02000014", 5011), ("01000010", 5015), ("01000016", 5015), ("01001004", 5015)],
)
def test_a_header_that_cannot_frame_a_message(start, result):
    assert framed_length(bytes.fromhex("ff01001000"), 1, 4096) == 4096
    with pytest.raises(DiameterError) as refusal:
        framed_length(bytes.fromhex(start), 0, 4096)
    assert refusal.value.result == result


def test_groups_may_be_nested_eight_deep():
    nested, grouped = b"", frozenset([codes.PROXY_INFO])
    for _ in range(8):
        Avps(nested := avp(codes.PROXY_INFO, nested), 0, grouped)
    with pytest.raises(DiameterError, match="nested"):
        Avps(avp(codes.PROXY_INFO, nested), 0, grouped)


def test_an_identity_has_one_spelling():
    assert identity(b"PCF-1.Example.ORG.") == b"pcf-1.example.org"
    assert not any(map(identity, (b"", b"a b", b"a\n", b"aaa://pcf", b"\xff", b"a" * 256)))


def test_damaged_messages_raise_nothing_but_results():
    outcomes = fuzz.run(seed=0, count=3000)
    assert outcomes.keys() >= {2001, 5004, 5005, 5011, 5014, 5015, 5061}


@given(st.data())
def test_a_remembered_layout_changes_nothing_of_what_is_read(data):
    whole = messages.aar("s", "10.45.0.2", messages.voice(), messages.subscriber(1, "1"))
    for _ in range(64):
        usual = Message(whole, GROUPED)
    assert Message(whole, GROUPED).places is usual.places
    at = data.draw(st.integers(20, len(whole) - 1))
    for flipped in range(at, min(at + 16, len(whole))):
        bit = data.draw(st.sampled_from([1, 4, 128]))
        changed = whole[:flipped] + bytes([whole[flipped] ^ bit]) + whole[flipped + 1 :]
        # No layout is remembered for a set of groups that has not been used before.
        read, afresh = Message(changed, GROUPED), Message(changed, GROUPED | {next(_unused)})
        assert (read.places, read.repeats) == (afresh.places, afresh.repeats)
        assert str(read.flaw) == str(afresh.flaw)


@pytest.mark.parametrize("results", [(2001, 5012), (5065, 5063)])
def test_a_remembered_answer_lends_no_other_its_result(results):
    request = messages.Received(messages.aar("s", "10.45.0.2"))
    usual, other = (messages.answer(request, "pcf.test", result) for result in results)
    assert len(usual) == len(other)
    for _ in range(256):
        assert Message(usual, GROUPED).result == results[0]
    assert Message(usual, GROUPED).places is Message(usual, GROUPED).places
    assert Message(other, GROUPED).result == results[1]


def test_a_success_counts_although_its_result_code_is_repeated():
    request = messages.Received(messages.aar("s", "10.45.0.2"))
    data = messages.answer(request, "pcf.test", 2001, messages.avp("Result-Code", 2001))
    for _ in range(256):
        answer = Message(data, GROUPED)
        assert (answer.result, answer.flaw) == (2001, None)
