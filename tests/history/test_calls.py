"""The rules that group events into calls, and their reasons."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.events.model import Event, Failure, Ue
from nf.history.calls import by_reason, calls_in
from nf.history.diagram import arrows_of
from nf.history.reasons import explanation_of
from nf.rx.rules.lifecycle import HARMLESS, Reason
from nf.rx.store.keys import name_for

UE, OTHER = Ue("imsi-1", "", ["10.45.0.1"]), Ue("imsi-2", "", ["10.45.0.2"])


def step(command, time, reason="", **members):
    usual = {"ue": UE, "session": b"s", "pcf": b"pcf", "kind": "diameter", "seconds": 0.01}
    told = {"failed": bool(reason), "reason": reason, "result": 5012 if reason else 2001}
    return Event(time=time, operation=f"rx.{command}", **(usual | told | members))


def first(time, reason="", **members):
    return step("AAR", time, reason, placed="binding", **members)


def end(time, reason):
    return step("end", time, reason, kind="change", seconds=0, failed=reason not in HARMLESS)


def deletion(time):
    named = {"session": b"", "session_name": name_for(b"s"), "ue": None, "result": 204}
    return step("delete_at_pcf", time, kind="notification", is_ours=True, **named)


STORIES = {
    "a refused change fails no call": (
        [first(1), step("AAR", 2, "peer_refused"), step("RAR", 3, "peer_silent")],
        [("live", "", 3)],
    ),
    "nor does it if the start is lost": ([step("AAR", 2, "peer_refused")], [("live", "", 1)]),
    "an STR that fails still ends it": (
        [first(1), step("STR", 2, "peer_silent"), deletion(3)],
        [("ended", "", 3)],
    ),
    "what follows a failure is not its reason": (
        [first(3, "peer_silent", seconds=2), end(2.99, "unanswered"), step("STR", 4, "too_late")],
        [("failed", "peer_silent", 3)],
    ),
    "a repeated AAR is the same call": (
        [first(1, "peer_silent"), first(2, "peer_silent"), first(3)],
        [("live", "", 3)],
    ),
    "but not much later, or for another UE": (
        [first(1, "peer_silent"), first(60, "peer_refused"), first(61, ue=OTHER)],
        [("live", "", 1), ("failed", "peer_refused", 1), ("failed", "peer_silent", 1)],
    ),
    "an abort outweighs the STR that overtakes it": (
        [first(1), step("STR", 2), end(2.1, "pcf_aborted"), step("AAR", 9, "unknown_session")],
        [("cut_off", "pcf_aborted", 4)],
    ),
    "an operator's end is no failure": ([first(1), end(2, "operator")], [("ended", "operator", 2)]),
    "a Session-Id is used again": (
        [first(1), step("STR", 2), step("AAR", 3, "no_binding", pcf=b"")],
        [("failed", "no_binding", 1), ("ended", "", 2)],
    ),
    "a restarted P-CSCF's AAR ends the earlier call": (
        [first(1), end(8.5, "pcscf_restarted"), deletion(8.7), first(9, seconds=1)],
        [("live", "", 1), ("cut_off", "pcscf_restarted", 3)],
    ),
    "a call that is refused the Session-Id leaves the other alone": (
        [first(1), step("AAR", 2, "session_id_in_use"), step("STR", 3, "unknown_session")],
        [("failed", "session_id_in_use", 2), ("live", "", 1)],
    ),
    "a redirection": ([first(1, result=3006)], [("redirected", "", 1)]),
    "a restoration leaves no session": ([first(1, onward="restore")], [("ended", "", 1)]),
}


@pytest.mark.parametrize("story", STORIES)
def test_the_outcome_is_what_really_happened(story):
    events, expected = STORIES[story]
    assert [(c.outcome, c.reason, len(c.events)) for c in calls_in(events)] == expected


def test_calls_are_counted_and_not_messages():
    repeated = [first(n, "peer_silent") for n in range(1, 5)]
    others = [first(9, "peer_refused", session=name) for name in (b"a", b"b")]
    counted = by_reason(calls_in([*repeated, *others, first(9, session=b"well")]))
    assert [(why, len(calls)) for why, calls in counted] == [
        ("peer_refused", 2),
        ("peer_silent", 1),
    ]


@given(st.lists(st.sampled_from([e for each, _ in STORIES.values() for e in each]), unique_by=id))
def test_every_event_is_in_one_call_and_every_failure_has_a_reason(events):
    calls = calls_in(events)
    assert sorted(id(event) for call in calls for event in call.events) == sorted(map(id, events))
    for call in calls:
        assert not call.has_failed or (call.reason and call.cause.failed)
        assert len(arrows_of(call)) >= len(call.events)


def test_every_reason_has_an_explanation_of_its_own():
    reasons = [*Failure, *Reason, "of a later release"]
    assert len({explanation_of(reason).meaning for reason in reasons}) == len(reasons)
