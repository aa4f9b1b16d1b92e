"""The strict judge passes a sound history, and raises each kind of finding for a made-up one."""

import asyncio
from time import monotonic

import pytest

from loadtest.faults.steady import judge
from loadtest.faults.steady.history import Exchange, History, Outage, Phone
from loadtest.faults.steady.sbi import Replica
from loadtest.faults.steady.sessions import new_binding
from loadtest.faults.steady.stage import repeat
from loadtest.faults.steady.summary import summarize
from loadtest.faults.steady.voice import Recorder
from loadtest.faults.voice.calls import Call, Session

START = 100
OLD = new_binding(1, "internet", {})
NEW = OLD | {"supi": "imsi-001050000000002"}
PFDS = {"applicationId": "app", "pfds": [{"pfdId": "a"}]}


@pytest.fixture
def history():
    return History(Outage("cut-site", victim="b", start=START))


def ask(history, request, status, *, site="a", at=1, waited=0.1, **more):
    exchange = Exchange(request, site, f"site {site}", "", START + at, waited, 10, status, **more)
    history.exchanges.append(exchange)
    return exchange


def register(history, binding, status=201, **more):
    registration = ask(history, "registration", status, **more)
    history.phones.append(Phone(binding, registration, "/id" if registration.succeeded else ""))
    return history.phones[-1]


def release(history, phone, status=204, **more):
    phone.released = True
    if phone.location:
        phone.deletion = ask(history, "DELETE", status, **more)


def kinds(history, *stored):
    findings = judge.wrong_answers(history) + judge.wrong_bindings(history, stored)
    return [finding.kind for finding in findings]


def test_writes_that_are_told_503_and_take_effect_are_only_counted(history):
    release(history, register(history, OLD), 503, waited=9)
    register(history, NEW, 503, waited=9.5)
    ask(history, "discovery", 200, answer=NEW | {"suppFeat": "2"}, expected=NEW)
    ask(history, "PFD fetch", 200, answer=PFDS, expected=PFDS)
    ask(history, "AAR", 2001)
    ask(history, "termination", 204)
    ask(history, "readiness", 200)
    assert kinds(history, NEW) == []
    tallies = summarize(history, 0, []).requests
    assert (tallies["registration"].told_503, tallies["registration"].longest_wait) == (1, 9.5)
    assert tallies["DELETE"].told_503 == 1


@pytest.mark.parametrize(
    ("request_", "status", "more", "kind"),
    [
        ("discovery", 503, {"expected": NEW}, "discovery"),
        ("discovery", 204, {"expected": NEW}, "discovery"),
        ("discovery", 200, {"expected": NEW, "answer": NEW | {"dnn": "ims"}}, "discovery"),
        ("PFD fetch", 503, {"expected": PFDS}, "fetch"),
        ("PFD fetch", 200, {"expected": PFDS, "answer": PFDS | {"pfds": []}}, "fetch"),
        ("readiness", 503, {}, "unready"),
        ("readiness", None, {}, "unready"),
        ("AAR", 3004, {}, "call"),
        ("later AAR", 5002, {}, "call"),
        ("STR", 3004, {}, "call"),
        ("ASR", 3002, {}, "call"),
        ("termination", 503, {}, "call"),
        ("registration", 500, {}, "request"),
        ("registration", 201, {"waited": 10.1}, "late"),
        ("DELETE", None, {}, "late"),
        ("AAR", None, {}, "late"),
    ],
)
def test_a_wrong_answer_is_found_unless_the_victim_gave_it(history, request_, status, more, kind):
    ask(history, request_, status, site="b", **more)
    assert kinds(history) == [kind] * (status == 204), "not even the victim may deny a binding"
    history.exchanges.clear()
    ask(history, request_, status, **more)
    ask(history, request_, status, site="b", at=-20, **more)
    assert kinds(history) == [kind, kind]


def test_a_finding_says_when_where_and_what(history):
    ask(history, "AAR", 3004, at=2.5, waited=0.25)
    (finding,) = judge.wrong_answers(history)
    assert finding.detail == "seen in cut-site b: +2.50 s, site a: AAR got 3004 after 0.25 s"


@pytest.mark.parametrize(
    ("status", "site", "found"),
    [(503, "a", ["unbound"]), (201, "a", ["missing"]), (503, "b", []), (201, "b", ["missing"])],
)
def test_a_phone_without_its_binding(history, status, site, found):
    register(history, NEW, status, site=site)
    assert (kinds(history), kinds(history, NEW)) == (found, [])


def test_a_phone_must_have_just_one_binding(history):
    register(history, NEW, 503)
    assert kinds(history, NEW, NEW) == ["unbound"]


def test_a_late_answer_fails_the_session(history):
    register(history, NEW, waited=11)
    assert kinds(history) == kinds(history, NEW) == ["late"]


@pytest.mark.parametrize(
    ("status", "site", "found"),
    [(503, "a", ["leftover"]), (204, "a", ["returned"]), (503, "b", []), (204, "b", ["returned"])],
)
def test_a_binding_that_outlives_its_delete(history, status, site, found):
    release(history, register(history, OLD, at=-5), status, site=site)
    assert (kinds(history, OLD), kinds(history)) == (found, [])


def test_an_orphan_without_a_location_is_only_counted(history):
    release(history, register(history, OLD, 503))
    assert kinds(history, OLD) == []
    assert [judge.unavoidable_orphans(history, stored) for stored in ([OLD], [])] == [1, 0]


def test_an_older_registration_that_takes_the_address_has_overruled(history):
    release(history, register(history, OLD, 503))
    register(history, NEW)
    ask(history, "discovery", 200, answer=OLD, expected=NEW)
    assert kinds(history, OLD, NEW) == ["overruled"]


def test_an_older_delete_that_takes_a_returned_phones_binding_has_overruled(history):
    release(history, register(history, OLD), 503)
    register(history, OLD)
    assert (kinds(history), kinds(history, OLD)) == (["overruled"], [])


def test_after_the_fault_the_victim_must_serve_too(history):
    discovery = ask(history, "discovery", 503, site="b", at=60, expected=NEW)
    assert [each.kind for each in judge.wrong_discoveries(history, [discovery])] == ["discovery"]


@pytest.mark.parametrize(("site", "found"), [("a", ["call", "bearerless"]), ("b", [])])
def test_a_refused_termination_must_still_end_its_call(history, site, found):
    history.outage.start = monotonic()
    recorder = Recorder(patience=3)
    recorder.begin(history, [Replica("nf", site, "", "", 0)])
    call = Call(1, f"{site}.ims.test", "pcf", "live")
    recorder.exchanged(call, "termination", 0, monotonic(), 503)
    differences = recorder.differences([call], [Session("1", call, 0)])
    assert kinds(history) + [each.kind for each in differences] == found


async def test_a_held_request_does_not_slow_the_next():
    stop, started = asyncio.Event(), []

    async def hold():
        started.append(None)
        if len(started) == 5:
            stop.set()
        await stop.wait()

    await asyncio.wait_for(repeat(hold, 200, stop), 10)
