"""Each peer's health and counts, in the status and in the gauges."""

import time

from prometheus_client import REGISTRY

from nf.admin.health.facts import LATE_SECONDS
from nf.admin.status import report_status
from nf.rx.model import N5Health, Proof
from nf.rx.procedures.operator import gauges
from nf.rx.procedures.operator import peers as operator_peers
from nf.rx.procedures.operator.peers import RxPeer
from nf.rx.rules.lifecycle import Reason
from nf.rx.store import overview
from nf.rx.store.app_sessions import AppSessions
from tests.support.node import eventually
from tests.support.rx import PCF1, PCF2
from tests.support.sessions import AF1, AF2, AGENT, N5, announced, connection, stored


async def peers(services):
    return {peer.name: peer for peer in await services.rx_status.health()}


def series(name):
    samples = (each for family in REGISTRY.collect() for each in family.samples)
    return {(s.labels["role"], s.labels["peer"]): s.value for s in samples if s.name == name}


async def test_each_kind_of_peer_has_its_health_and_its_warning(services, store):
    await stored(services, "a", PCF1, AF1)
    await stored(services, "b", N5, AF2, via=AGENT)
    await stored(services, "c", "unlisted.5gc.test", "gone.ims.test")
    assert {peer.health for peer in (await peers(services)).values()} == {"unknown"}
    now = time.time()
    async with (
        announced(
            store,
            connection(AF1, suspect=True),
            connection(PCF1, dialled=True, suspect=True),
            down={PCF2: "refused"},
            n5={N5: N5Health(now, "no answer"), "http://192.0.2.2": N5Health(now - 9, "refused")},
        ),
        announced(
            store,
            *map(connection, (AF1, AGENT, "new.ims.test")),
            down={PCF1: "refused"},
            n5={N5: N5Health(now - 9), "http://192.0.2.2": N5Health(now)},
        ),
    ):
        report = await report_status(services)
    assert [(p.role, p.name, p.kind, p.health, p.sessions) for p in report.diameter.peers] == [
        ("pcscf", "gone.ims.test", "diameter", "down", 1),
        ("pcscf", AF1, "diameter", "up", 1),
        ("pcscf", AF2, "diameter", "up", 1),
        ("pcf", N5, "n5", "down", 1),
        ("pcf", "http://192.0.2.2", "n5", "up", 0),
        ("pcf", PCF1, "diameter", "suspect", 1),
        ("pcf", PCF2, "diameter", "down", 0),
        ("pcf", "unlisted.5gc.test", "diameter", "unknown", 1),
        ("agent", AGENT, "diameter", "up", 0),
        ("unknown", "new.ims.test", "diameter", "up", 0),
    ]
    assert report.warnings == [
        f"no Diameter connection to {PCF2}: refused",
        "P-CSCF gone.ims.test is down: it is connected to no worker",
        f"P-CSCF {AF1} is up, but a probe has gone unanswered on 1 of 2 connections",
        f"PCF {N5} is down: no answer",
        f"PCF {PCF1} is suspect: a probe has gone unanswered",
    ]


async def test_a_test_call_that_was_killed_is_not_missed(services, store):
    await stored(services, "a", PCF1, "nf-probe.ims.test")
    async with announced(store, connection(PCF1, dialled=True)):
        assert (await report_status(services)).warnings == []


async def test_ends_that_are_owed_for_long_give_a_warning(services, monkeypatch):
    await services.rx_book.end_same(*await stored(services, "a", PCF1), Reason.HUNG_UP)
    assert (await report_status(services)).warnings == []
    monkeypatch.setattr(overview, "time", lambda: time.time() + 2 * LATE_SECONDS)
    report = await report_status(services)
    assert [(p.sessions, p.owed, p.drained) for p in report.diameter.peers] == [
        (0, 0, True),
        (0, 1, False),
    ]
    assert report.warnings == [
        f"PCF {PCF1} has not been told of the end of 1 session, for up to 10m"
    ]


async def test_a_pcf_with_n5_has_not_drained_while_a_deletion_waits(serve, store, monkeypatch):
    services = (await serve(notifier={"enabled": False})).app.services
    app_sessions, other = AppSessions(store), "http://192.0.2.2:7777"
    services.rx_book.forget(*await stored(services, "b", other))
    name, route = await stored(services, "a", N5)
    await app_sessions.add(route.translation.uri, Proof("/secret", 0, {}), 60)
    await app_sessions.end(route.translation)
    services.rx_book.forget(name, route)

    async def is_unlisted():
        return not (await peers(services))[N5].sessions

    await eventually(is_unlisted)
    found = await peers(services)
    assert (found[N5].owed, found[N5].drained, found[other].drained) == (1, False, True)
    monkeypatch.setattr(overview, "MOST_DELETIONS", 0)
    assert not (await peers(services))[other].drained


async def test_the_gauges_follow_the_store(services, store):
    await stored(services, "a", N5)
    await services.rx_book.end_same(*await stored(services, "b", PCF1), Reason.HUNG_UP)
    async with announced(store, connection(AF1), n5={N5: N5Health(time.time(), "refused")}):
        await services.rx_status.refresh_gauges()
    assert series("nf_rx_sessions") == {("pcscf", AF1): 1, ("pcf", N5): 1, ("pcf", PCF1): 0}
    assert series("nf_rx_owed_ends") == {("pcscf", AF1): 0, ("pcf", N5): 0, ("pcf", PCF1): 1}
    assert series("nf_rx_peer_up") == {("pcscf", AF1): 1, ("pcf", N5): 0}


def test_peers_names_make_only_so_many_labels_and_leave_none_behind():
    many = [RxPeer(f"af{n}.test", "pcscf", "diameter", "up", sessions=n) for n in range(100)]
    odd = RxPeer('http://a"\n{b}', "pcf", "n5", "down", sessions=7)
    gauges.set_gauges([*many, odd])
    found = series("nf_rx_sessions")
    assert len(found) == gauges.MOST_LABELS + 2
    assert (found["pcscf", "af99.test"], found["pcscf", "other"]) == (99, sum(range(36)))
    assert (found["pcf", "other"], series("nf_rx_peer_up")["pcf", "other"]) == (7, 0)
    gauges.set_gauges([])
    assert series("nf_rx_sessions") == series("nf_rx_peer_up") == {}


async def test_a_peer_that_had_dialled_us_is_missed_for_an_hour(services, store, monkeypatch):
    services.rx_book.forget(*await stored(services, "a", PCF1, AF1))
    idle, visitor = connection("idle.ims.test"), connection("visitor.ims.test")
    idle.since -= 60
    visitor.since += 60
    async with announced(store, connection(AF1), connection(PCF1, dialled=True), idle, visitor):
        await services.rx_status.remember(await services.rx_status.health())

    async def down():
        return {name for name, peer in (await peers(services)).items() if peer.health == "down"}

    async with announced(store):
        assert await down() == {AF1, "idle.ims.test"}
        gone = (await report_status(services)).findings
        assert all(each.since and "an hour after it went" in each.action for each in gone[1:])
        for others, missed in ((0, {AF1, "idle.ims.test"}), (1, {AF1})):
            up = [RxPeer("new.ims.test", "unknown", "diameter", "up")] * others
            await services.rx_status.remember(up, allow=[AF1, "new.ims.test"])
            assert await down() == missed
        monkeypatch.setattr(operator_peers, "REMEMBERED_SECONDS", 0)
        assert await down() == set()
