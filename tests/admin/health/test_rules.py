"""The judgement of health, over made-up facts."""

import time
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.admin.health.facts import Facts, StoreFacts
from nf.admin.health.judgement import judge
from nf.ops.counts import growth
from nf.ops.replicas import Heartbeat, Replica
from nf.ops.traffic import Tick
from nf.rx.procedures.operator.peers import RxPeer
from nf.rx.procedures.status import DiameterState
from nf.store.servers.health import NodeHealth

NOW = int(time.time())
HIT, MISS, DOWN = "bsf discover 200", "bsf discover 204", "bsf discover 503"
CALL, UNBOUND = "rx AAR 2001", "rx AAR 5065"


def replica(pid, *, age=1000, workers=1, site=None, **members):
    return Replica("host", pid, "1", NOW - age, workers, True, site, **members)


def beat(of, age=1):
    return Heartbeat(of, NOW - age)


def facts(*, store=None, **members):
    of_store = StoreFacts("redis://r", "single", **(store or {}))
    of_store.primaries = [NodeHealth("r:1", "7", used_bytes=1)]
    return Facts(NOW, of_store, **{"live": [], "heartbeats": [beat(replica(1))], **members})


def over(*counts):
    """The judgement of these ticks, the last of which has just ended."""
    starts = range(NOW - 3 * len(counts), NOW, 3)
    ticks = [Tick(at, at + 3, Counter(c), None) for at, c in zip(starts, counts, strict=True)]
    return judge(facts(ticks=ticks))


def named(judgement):
    return [f"{each.severity} {each.key}".strip() for each in judgement.findings]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({HIT: 24, DOWN: 126}, ["critical requests_fail bsf discover"]),
        ({HIT: 9000, "bsf register 503": 20}, ["critical requests_fail bsf register"]),
        ({DOWN: 50, "bsf register 503": 50}, ["critical requests_fail bsf"]),
        ({HIT: 900, DOWN: 100}, ["warning requests_fail bsf"]),
        ({HIT: 9000, DOWN: 9}, []),
        ({HIT: 9000, UNBOUND: 9}, ["critical requests_refused rx AAR"]),
        ({"rx AAR 5063": 4, "rx AAR 5xxx": 4, CALL: 2}, ["critical requests_refused rx AAR"]),
        ({"rx AAR 3006": 50}, []),
        ({MISS: 99, HIT: 1}, ["warning discoveries_miss bsf discover"]),
        ({MISS: 40, HIT: 10}, []),
        ({MISS: 45, "bsf discover 400": 10, HIT: 45}, []),
        ({UNBOUND: 7, CALL: 3}, ["warning requests_refused rx AAR"]),
        ({"bsf register 401": 9}, ["critical requests_refused bsf register"]),
        ({"pfd fetch 400": 9}, ["warning requests_refused pfd fetch"]),
        ({"none none 404": 50}, ["warning requests_refused none none"]),
        ({"none none 404": 50, HIT: 100}, []),
        ({"port sbi": 1}, ["warning port_full sbi"]),
    ],
)
def test_steady_traffic(counts, expected):
    assert named(over(*[counts] * 5)) == expected


def test_trouble_under_load_is_dated_and_clears_within_two_ticks():
    history = [{DOWN: 150}] * 47 + [{HIT: 150}] * 3 + [{HIT: 24, DOWN: 126}] * 10
    (finding,) = over(*history).findings
    assert finding.since == NOW - 30
    assert "252 of the latest 300, mostly with 503" in finding.what
    assert named(over(*history, {HIT: 150}, {HIT: 150})) == []
    assert named(over(*history, {HIT: 1}, {}, {})) == []


def test_no_result_is_blamed_for_failures_of_which_it_is_only_half():
    (finding,) = over(*[{"rx AAR 3002": 2, "rx AAR 5063": 1, "rx AAR 5065": 1}] * 5).findings
    assert ", for several reasons, such as 3002" in finding.what


def test_a_few_calls_that_all_fail_are_found_and_a_stray_error_is_not():
    def minutely(*results):
        return over(*(counts for result in results for counts in [{result: 1}, *[{}] * 19]))

    assert named(minutely(UNBOUND, UNBOUND, UNBOUND)) == ["critical requests_refused rx AAR"]
    assert named(minutely(CALL, UNBOUND, UNBOUND, UNBOUND)) == ["warning requests_refused rx AAR"]
    assert named(minutely(UNBOUND)) == named(minutely(CALL, UNBOUND, CALL, UNBOUND)) == []
    assert named(minutely(UNBOUND, UNBOUND, UNBOUND, CALL)) == []


def test_a_burst_of_failures_with_nothing_after_it_lasts_a_minute():
    assert [bool(over({DOWN: 50}, *[{}] * idle).findings) for idle in (19, 20)] == [True, False]
    (finding,) = over({DOWN: 50}, *[{}] * 15).findings
    assert "requests failed: " in finding.what
    assert "None has come for 45s" in finding.what
    assert finding.action.endswith("or in 15s")


def test_a_miss_by_supi_is_routine():
    now = Counter({MISS: 9, "miss identity": 7, "miss ipv4": 2})
    assert growth(Counter(), now) == {MISS: 2, HIT: 7}


TICKS = st.lists(
    st.dictionaries(st.sampled_from([HIT, MISS, DOWN, CALL, UNBOUND]), st.integers(1, 99)),
    max_size=12,
)


@given(TICKS)
def test_only_the_latest_requests_decide_when_they_are_many(history):
    assert named(over(*history, *[{HIT: 10, CALL: 10}] * 2)) == []
    (finding,) = over(*history, *[{HIT: 10, UNBOUND: 10}] * 2).findings
    assert (finding.key, finding.since <= NOW - 6) == ("requests_refused rx AAR", True)


@pytest.mark.parametrize(
    ("others", "lost"),
    [
        ([beat(replica(2), 7)], []),
        ([beat(replica(2), 9)], [2]),
        ([beat(replica(2), 601)], []),
        ([Heartbeat(replica(2), NOW - 60, stopped=True)], []),
        ([beat(replica(2), 60), Heartbeat(replica(3, age=30), NOW - 20, stopped=True)], []),
        ([beat(replica(2), 60), beat(replica(3, age=30))], []),
        ([beat(replica(2), 60), beat(replica(3), 50), beat(replica(4, age=30))], [3]),
        ([beat(replica(2), 60), beat(replica(3, age=50), 40), beat(replica(4, age=30))], []),
        ([beat(replica(2), 60), beat(replica(3, age=30, workers=0))], [2]),
        ([beat(replica(2, site="east"), 60), beat(replica(3, age=30, site="west"))], [2]),
    ],
)
def test_a_silent_replica_is_lost_until_one_of_its_kind_takes_its_place(others, lost):
    judgement = judge(facts(heartbeats=[beat(replica(1)), *others]))
    assert [each.replica.pid for each in judgement.fleet.lost] == lost
    assert [each.since for each in judgement.findings] == [b.at for b in judgement.fleet.lost]


@pytest.mark.parametrize("code", ["MISCONF", "NOREPLICAS", "READONLY", "NOPERM", "NEWCODE"])
def test_a_store_that_takes_no_heartbeats_is_blamed_in_place_of_the_replicas(code):
    beats = [beat(replica(1), 40), beat(replica(2), 42)]
    judgement = judge(facts(store={"refusals": {"r:1": code}}, heartbeats=beats))
    assert named(judgement) == ["critical store_refuses_writes r:1"]
    assert (judgement.findings[0].since, len(judgement.fleet.running)) == (NOW - 40, 2)


def test_a_full_store_hides_no_death_and_a_commands_own_login_is_no_outage():
    full = judge(facts(store={"refusals": {"r:1": "OOM"}}, heartbeats=[beat(replica(1), 40)]))
    kinds = [each.kind.label for each in full.findings]
    assert kinds == ["store_refuses_writes", "no_worker", "replica_lost"]
    assert judge(facts(store={"refusals": {"r:1": "NOPERM"}})).level == "warning"


@pytest.mark.parametrize(("login", "level"), [("ours", "critical"), ("theirs", "warning")])
def test_a_refusal_of_the_replicas_login_is_critical_while_their_heartbeats_are_fresh(login, level):
    store = {"refusals": {"r:1": "NOPERM"}, "login": "ours"}
    (finding,) = judge(facts(store=store, heartbeats=[beat(replica(1, login=login))])).findings
    assert finding.severity == level
    assert finding.since == (NOW - 1 if level == "critical" else None)


def test_a_probe_does_not_stand_in_for_the_only_pcscf():
    gone = RxPeer("af", "pcscf", "diameter", "down", "it is gone")
    peers = [gone, RxPeer("nf-probe.test", "unknown", "diameter", "up")]
    assert judge(facts(diameter=DiameterState(peers=peers))).level == "critical"


@pytest.mark.parametrize(
    ("sessions", "other", "level"),
    [(0, "up", "warning"), (1, "up", "critical"), (0, "unknown", "critical")],
)
def test_a_dead_peer_is_critical_if_it_has_calls_or_is_the_only_one(sessions, other, level):
    dead = RxPeer("http://a", "pcf", "n5", "down", "refused", sessions)
    peers = [dead, RxPeer("b", "pcf", "diameter", other)]
    assert judge(facts(diameter=DiameterState(peers=peers))).level == level


def test_a_finding_without_a_time_of_its_own_has_that_of_its_first_sight():
    def since(onsets):
        return judge(facts(bdt_overbooked=1, onsets=onsets)).findings[0].since

    assert [since(each) for each in ({"bdt_overbooked ": 5}, {}, None)] == [5, NOW, None]


def test_a_lost_shard_comes_before_the_refusals_that_it_causes():
    store = {"refusals": {"r:1": "CLUSTERDOWN"}, "unusable": {"r:2": "no answer"}}
    assert judge(facts(store=store)).headline == "A part of the store cannot be reached"
