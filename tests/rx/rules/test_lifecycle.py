from hypothesis import given
from hypothesis import strategies as st

from loadtest.rx import messages
from loadtest.rx.messages import aar
from nf.bsf.lookup import Ue, UeQuery
from nf.diameter.load import ESTABLISHED, ORDINARY, Load
from nf.diameter.message import Message
from nf.rx.model import Route
from nf.rx.rules import lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.ue import is_same_ue, ue_of

ROUTE = Route(b"pcf", b"", b"af", session_id=b"s", began=100)
seconds = st.none() | st.integers(0, 0xFFFFFFFF)


@given(st.lists(st.sampled_from(Reason), min_size=1))
def test_no_later_reason_revives_a_session_or_lets_its_pcf_off(reasons):
    route, owed_af = ROUTE, True
    for now, reason in enumerate(reasons):
        route = lifecycle.ended(route, reason, now) or route
        assert (route.is_live, route.ending.owes_pcf) == (False, True)
        assert route.ending.owes_af <= owed_af
        owed_af = route.ending.owes_af
    if {Reason.HUNG_UP, Reason.AF_FORGOT, Reason.AF_RESTARTED} & set(reasons):
        assert not owed_af


@given(seconds, seconds, seconds)
def test_no_session_is_ended_before_its_authorization_runs_out(asked, grace, granted):
    request = aar("s", Authorization_Lifetime=asked, Auth_Grace_Period=grace)
    more = messages.avps(Authorization_Lifetime=granted)
    answer = Message(messages.answer(messages.Received(request), "pcf", 2001, *more))
    found = lifecycle.authorized_seconds(Message(request), answer)
    lifetime = asked if granted is None else granted
    unlimited = lifetime in (None, 0, 0xFFFFFFFF) or grace == 0xFFFFFFFF
    assert found == (0 if unlimited else lifetime + (grace or 0))


@given(st.integers(1, 9), st.integers(1, 9), st.sets(st.integers(1, 9)))
def test_only_a_state_that_is_older_and_gone_marks_a_session_as_lost(state, new, running):
    if lifecycle.predates(ROUTE, state, new, 200, running):
        assert (state < new, state in running) == (True, False)
    assert not lifecycle.predates(ROUTE, 0, new, 0, running)
    assert lifecycle.predates(ROUTE, state, state + 1, 0, running - {state})


@given(st.ip_addresses(v=6), st.integers(0, 2**64 - 1), st.integers(1, 2**64 - 1))
def test_a_phone_is_the_same_throughout_its_ipv6_subnet_and_nowhere_else(address, low, high):
    known = ue_of(UeQuery(ipv6=address.packed))
    near, far = (int(address) ^ bits for bits in (low, high << 64))
    assert is_same_ue(known, UeQuery(ipv6=near.to_bytes(16)), None)
    assert not is_same_ue(known, UeQuery(ipv6=far.to_bytes(16)), None)


def test_a_subscriber_outranks_an_address():
    known, same_address = Ue("imsi-1", "", ["10.0.0.1"]), UeQuery(bytes([10, 0, 0, 1]))
    assert not is_same_ue(known, same_address, Ue("imsi-2", "", ["10.0.0.1"]))
    assert is_same_ue(known, same_address, Ue("", "", ["10.0.0.1"]))


def test_a_queue_counts_as_too_long_only_while_its_peer_is_slow():
    load = Load(2048, 2)
    load.note(1000, 0.4)
    assert load.rank_needed(2000, 0) == ORDINARY
    load.note(100, 1)
    assert [load.rank_needed(n, 0) for n in (140, 160, 2048, 4096)] == [ORDINARY, ESTABLISHED, 2, 3]
    assert [load.rank_needed(160, now) for now in (1, 1.01)] == [ORDINARY, ESTABLISHED]
    load.note(100, 0.01)
    assert load.rank_needed(2000, 1.02) == ORDINARY


def test_a_steady_latency_is_no_queue():
    load = Load(2048, 2)
    for ahead in range(40):
        load.note(ahead, 0.6)
        assert load.rank_needed(600, 0) == ORDINARY
