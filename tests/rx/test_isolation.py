"""One peer's trouble stays its own, and urgent calls go first."""

import asyncio
import time

import pytest

from loadtest.relay import Relay
from loadtest.rx.messages import AAR, ASR, CER, PCSCF, RAR, STR, aar, avp, termination, voice
from nf.notifier import pace
from nf.rx.model import Worker
from nf.rx.store.keys import WORKERS
from nf.store.patterns.presence import Presence
from tests.support.n5 import N5Pcf
from tests.support.node import eventually
from tests.support.rx import PCF1, PCF2, UE, bind, from_pcf, outcome

OTHER = "10.45.0.3"
URGENT = {
    "emergency": [avp("Service-URN", "sos.police")],
    "priority": [avp("Reservation-Priority", 3)],
    "priority of a medium": [voice(Media_Component_Number=2, Reservation_Priority=1)],
    "drmp": [avp("DRMP", 1)],
}


async def results(pcscf, requests):
    return [each.result for each in await asyncio.gather(*map(pcscf.ask, requests))]


async def test_hung_pcfs_of_both_kinds_leave_room_for_a_healthy_one(core, pcf):
    silent = [await core.pcf(host, lambda request: None) for host in (PCF1, PCF2)]
    async with N5Pcf() as one, N5Pcf() as two:
        node = await core.replica(n5=True, max_in_flight=40, timeout=20)
        await pcf.bind(node.http)
        pcscf, waiting = await core.pcscf(node), []
        for n, hung in enumerate((*silent, one, two)):
            ue = f"10.45.1.{n}"
            if n < 2:
                await bind(node.http, hung.host, ipv4Addr=ue)
            else:
                hung.interfere = lambda request: asyncio.sleep(60)
                await hung.bind(node.http, ipv4Addr=ue)
            calls = [aar(f"{ue};{each}", ue, voice()) for each in range(25)]
            waiting.append(asyncio.create_task(results(pcscf, calls)))
            await eventually(
                lambda n=n, h=hung: len(h.requests(AAR) if n < 2 else h.requests) == 20
            )
        assert await results(pcscf, [aar(str(n), UE, voice()) for n in range(20)]) == [2001] * 20
        assert not any(each.done() for each in waiting)
        for hung, each in zip((*silent, one, two), waiting, strict=True):
            await hung.stop()
            assert sorted(await each) == [3002] * 20 + [3004] * 5


@pytest.mark.parametrize("kind", ["proxied", "translated"])
async def test_urgent_calls_get_in_when_a_pcf_has_no_room_for_others(core, pcf, kind):
    release = asyncio.Event()

    async def held(request):
        await release.wait()
        return 2001 if kind == "proxied" else None

    peer, pcf.interfere = await core.pcf(respond=held), held
    node = await core.replica(n5=True, max_in_flight=8, timeout=20)
    await (bind if kind == "proxied" else pcf.bind)(node.http)
    pcscf = await core.pcscf(node)

    def arrived():
        return len(peer.requests(AAR)) + len(pcf.requests)

    waiting = asyncio.create_task(results(pcscf, [aar(n, UE, voice()) for n in "abcd"]))
    await eventually(lambda: arrived() == 4)
    for usual in (
        [],
        [avp("DRMP", 10)],
        [avp("Service-URN", "sosa")],
        [avp("Reservation-Priority", 0)],
    ):
        assert (await pcscf.ask(aar("usual", UE, voice(), *usual))).result == 3004
    requests = [aar(name, UE, voice(), *marks) for name, marks in URGENT.items()]
    urgent = asyncio.create_task(results(pcscf, requests))
    await eventually(lambda: arrived() == 8)
    release.set()
    assert await waiting + await urgent == [2001] * 8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["proxied", "translated"])
async def test_the_queue_of_an_overloaded_pcf_stays_short_enough_for_an_emergency(core, pcf, kind):
    """Both peers go by the clock, so the PCF gets twice what it serves on any machine."""
    free_at = 0

    async def twenty_five_a_second(request):
        nonlocal free_at
        free_at = max(free_at, time.monotonic()) + 0.04
        await asyncio.sleep(free_at - time.monotonic())
        return 2001 if kind == "proxied" else None

    await core.pcf(respond=twenty_five_a_second)
    pcf.interfere = twenty_five_a_second
    node = await core.replica(n5=True, timeout=6)
    await (bind if kind == "proxied" else pcf.bind)(node.http)
    pcscf, usual, emergencies = await core.pcscf(node), [], []
    began = time.monotonic()
    for n in range(100):
        usual += (asyncio.create_task(pcscf.ask(aar(f"{n};{i}", UE, voice()))) for i in range(5))
        if n % 10 == 9:
            request = aar(f"sos{n}", UE, voice(), *URGENT["emergency"])
            emergencies.append(asyncio.create_task(pcscf.ask(request)))
        await asyncio.sleep(began + (n + 1) / 10 - time.monotonic())
    assert {each.result for each in await asyncio.gather(*emergencies)} == {2001}
    assert 3004 in {each.result for each in await asyncio.gather(*usual)}


@pytest.mark.parametrize("kind", ["proxied", "translated"])
async def test_the_ends_of_many_sessions_take_a_small_window_at_the_pcf(
    core, pcf, kind, monkeypatch
):
    # No request hangs here, so a pause of this process must not pass for that.
    monkeypatch.setattr(pace, "_SHORTEST_PATIENCE", 20)
    waiting, most = set(), 0

    async def slow_to_end(request):
        nonlocal most
        if request.command == STR if kind == "proxied" else request.path.endswith("/delete"):
            waiting.add(id(request))
            most = max(most, len(waiting))
            async with turn:
                await asyncio.sleep(0.02)
            waiting.remove(id(request))
            ended.append(request)
        return 2001 if kind == "proxied" else None

    turn, ended = asyncio.Lock(), []
    await core.pcf(respond=slow_to_end)
    pcf.interfere = slow_to_end
    node = await core.replica(n5=True, timeout=3)
    await (bind if kind == "proxied" else pcf.bind)(node.http)
    pcscf = await core.pcscf(node, state=1)
    # The window follows the PCF's best latency, which the first replies of a burst may not show.
    for n in range(20):
        assert await results(pcscf, [aar(str(n), UE, voice())]) == [2001]
        assert await results(pcscf, [termination(str(n))]) == [2001]
        await eventually(lambda: ended)
        ended.clear()
    for batch in range(5):
        requests = [aar(f"{batch};{n}", UE, voice()) for n in range(20)]
        assert await results(pcscf, requests) == [2001] * 20
    await pcscf.stop()
    await core.pcscf(node, state=2)
    await eventually(lambda: len(ended) >= 100)
    assert len(ended) == 100
    assert most <= 16


@pytest.mark.parametrize(("kind", "window"), [("proxied", 256), ("translated", 64)])
async def test_a_storm_of_hang_ups_leaves_room_for_a_new_call(core, pcf, kind, window):
    release, held = asyncio.Event(), []

    async def holds_the_ends(request):
        if request.command == STR if kind == "proxied" else request.path.endswith("/delete"):
            held.append(request)
            await release.wait()
        return 2001 if kind == "proxied" else None

    await core.pcf(respond=holds_the_ends)
    pcf.interfere = holds_the_ends
    node = await core.replica(n5=True, timeout=20)
    await (bind if kind == "proxied" else pcf.bind)(node.http)
    pcscf, names = await core.pcscf(node), [str(n) for n in range(window + 20)]
    assert set(await results(pcscf, [aar(name, UE, voice()) for name in names])) == {2001}
    ends = [termination(name, Required_Access_Info=0) for name in names]
    ending = asyncio.create_task(results(pcscf, ends))
    await eventually(lambda: len(held) >= window)
    assert ((await pcscf.ask(aar("new", UE, voice()))).result, len(held)) == (2001, window)
    if kind == "proxied":
        assert (await pcscf.ask(aar(names[-1], UE))).result == 5002
    release.set()
    assert (set(await ending), len(held)) == ({2001}, len(names))


async def test_a_pcf_that_has_dropped_many_requests_is_used_as_soon_as_it_answers(core, pcf):
    node = await core.replica(n5=True, timeout=3)
    await pcf.bind(node.http)
    pcscf, pcf.interfere = await core.pcscf(node), lambda request: asyncio.sleep(60)
    assert set(await results(pcscf, [aar(str(n), UE, voice()) for n in range(70)])) == {3002}
    pcf.interfere = None
    for name in "abc":
        assert (await pcscf.ask(aar(name, UE, voice()))).result == 2001
    await pcf.stop()


async def test_an_af_that_sends_no_asa_does_not_hold_up_its_own_aborts(core, operator):
    await core.keeping_pcf()
    node = await core.replica(timeout=20)
    await bind(node.http)
    pcscf = await core.pcscf(node, respond=lambda request: None)
    assert set(await results(pcscf, [aar(str(n), UE) for n in range(40)])) == {2001}
    await operator.json("rx", "end", "--pcf", PCF1)
    await eventually(lambda: len(pcscf.requests(ASR)) == 40, 15)
    await pcscf.stop()


async def test_a_dead_pcf_holds_up_no_abort(core, operator):
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=20)
    await bind(node.http)
    pcscf = await core.pcscf(node)
    assert set(await results(pcscf, [aar(str(n), UE) for n in range(30)])) == {2001}
    pcf.respond = lambda request: None
    await operator.json("bindings", "purge", "--subnet", "10.45.0.0/16")
    await eventually(lambda: len(pcscf.requests(ASR)) == 30, 15)
    assert len(pcf.requests(STR)) <= 8
    await pcf.stop()


async def test_a_request_for_the_af_takes_the_sessions_own_connection(core, store):
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    one = await core.replica()
    await eventually(lambda: pcf.usable)
    two = await core.replica()
    await bind(one.http)
    sides = [await core.pcscf(node) for node in (one, two, one)]
    for n, side in enumerate(sides):
        assert (await side.ask(aar(str(n), UE))).result == 2001

    async def all_are_announced():
        workers = await Presence(store, WORKERS, Worker).live()
        return sum(c.peer == PCSCF for each in workers for c in each.connections) == 3

    await eventually(all_are_announced)
    # A worker keeps what it has read of the others for a second.
    await asyncio.sleep(1.1)
    for n in range(3):
        assert (await pcf.ask(from_pcf(RAR, str(n)))).result == 2001
    assert [[r["Session-Id"] for r in side.requests(RAR)] for side in sides] == [
        ["0"],
        ["1"],
        ["2"],
    ]


@pytest.mark.parametrize("kind", ["proxied", "translated"])
async def test_an_asr_leaves_a_half_open_connection_for_another_replicas(core, pcf, kind):
    peer = await core.pcf()
    one, two = await core.replica(n5=True, timeout=6), await core.replica(n5=True, timeout=6)
    await (bind if kind == "proxied" else pcf.bind)(one.http)
    async with Relay(one.diameter_port) as firewall:
        cut_off, elsewhere = await core.pcscf(one, port=firewall.port), await core.pcscf(two)
        assert (await cut_off.ask(aar("s", UE, voice()))).result == 2001
        firewall.forget_connections()
        if kind == "proxied":
            assert (await peer.ask(from_pcf(ASR, "s"))).result == 2001
        else:
            assert await pcf.terminate() == 204
        (abort,) = await eventually(lambda: elsewhere.requests(ASR))
        assert abort.header.is_retransmit


async def test_a_half_open_connection_to_a_diameter_pcf_fails_no_call(core):
    pcf = await core.keeping_pcf()
    async with Relay(pcf.port) as firewall:
        core.listed[PCF1] = f"127.0.0.1:{firewall.port}"
        node = await core.replica(timeout=6)
        await bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("old", UE))).result == 2001
        firewall.forget_connections()
        assert await results(pcscf, [aar("new", UE), termination("old")]) == [2001] * 2
        assert (await pcscf.ask(aar("newer", UE))).result == 2001
        assert sorted(pcf.sessions) == ["new", "newer"]
        assert not pcf.requests(AAR)[-1].header.is_retransmit


async def test_a_slow_peer_that_answers_probes_gets_no_copy(core):
    pcf = await core.keeping_pcf()
    node, _ = await core.replica(timeout=6), await core.replica(timeout=6)
    await bind(node.http)
    pcf.delay = 3
    assert outcome(await (await core.pcscf(node)).ask(aar("s", UE))) == (2001, PCF1)
    assert len(pcf.requests(AAR)) == 1


@pytest.mark.slow
async def test_a_pcf_that_comes_and_goes_is_used_whenever_it_is_up(core):
    pcf = await core.pcf()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    for turn in range(6):
        await pcf.stop()
        back_at = time.monotonic() + 1
        while time.monotonic() < back_at:
            assert (await pcscf.ask(aar("down", UE))).result == 3002
        await pcf.listen()
        assert (await pcscf.ask(aar(str(turn), UE))).result == 2001
        await asyncio.sleep(0.5)


@pytest.mark.slow
async def test_a_peer_that_has_its_one_connection_is_not_redialled(core):
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    await pcf.stop()
    one, two = await core.replica(), await core.replica()
    await pcf.connect(one.diameter_port)
    await pcf.listen()
    first, second = (node.app.services.rx._dialler for node in (one, two))
    await eventually(lambda: first.refusing and second.held_elsewhere)
    await asyncio.sleep(1.5)
    refused = len(pcf.requests(CER))
    await asyncio.sleep(5)
    assert len(pcf.requests(CER)) == refused
    pcf.links[0].writer.close()
    await eventually(lambda: len(pcf.requests(CER)) > refused and pcf.usable)
