"""A storm of requests waits its turn, and is not refused."""

import asyncio

import pytest

from loadtest.rx.messages import AAR, ASR, STR, aar, avp, termination
from nf.base import lanes
from tests.support.node import eventually, metric
from tests.support.rx import UE, bind, from_pcf


def asking(pcscf, requests):
    async def results():
        return [each.result for each in await asyncio.gather(*map(pcscf.ask, requests))]

    return asyncio.create_task(results())


async def until_waiting(count):
    await eventually(lambda: metric("nf_diameter_requests_waiting") == count)


@pytest.fixture
async def held(core, monkeypatch):
    """A PCF that holds the sessions named `held...`, and a worker with 16 places in each lane."""
    monkeypatch.setattr(lanes, "PATIENCE_SECONDS", 600)
    monkeypatch.setattr("nf.diameter.dispatch._LONGEST_WAIT_SECONDS", 600)

    async def respond(request):
        if request.command == pcf.holds and request["Session-Id"].startswith("held"):
            await pcf.release.wait()
        return 2001

    pcf = await core.pcf(respond=respond)
    pcf.holds, pcf.release = AAR, asyncio.Event()
    pcf.node = await core.replica(max_in_flight=80, timeout=20)
    await bind(pcf.node.http)
    yield pcf
    pcf.release.set()


async def test_a_storm_is_left_unread_and_not_refused(core, held):
    pcscf, names = await core.pcscf(held.node), [f"held{n}" for n in range(300)]
    padding = avp("AF-Charging-Identifier", b"x" * 4000)
    storm = asking(pcscf, [aar(name, UE, padding) for name in names])
    (connection,) = (c for c in held.node.app.services.rx._peers.connections if not c.dialled)
    await eventually(lambda: metric("nf_diameter_requests_waiting") >= 60)
    other = await core.pcscf(held.node, host="other.test")
    assert (await other.ask(aar("quiet", UE, host="other.test"))).result == 2001
    assert connection.serving < 200
    held.release.set()
    assert set(await storm) == {2001}
    assert set(await asking(pcscf, map(termination, names))) == {2001}


async def test_an_emergency_passes_a_storm_and_an_str_does_not_pass_its_aar(core, held):
    pcscf = await core.pcscf(held.node)
    storm = asking(pcscf, [*(aar(f"held{n}", UE) for n in range(30)), termination("held29")])
    await until_waiting(15)
    assert (await pcscf.ask(aar("sos", UE, avp("Service-URN", "sos")))).result == 2001
    held.release.set()
    assert set(await storm) == {2001}


async def test_a_new_call_passes_a_storm_of_hang_ups(core, held):
    pcscf, names = await core.pcscf(held.node), [f"held{n}" for n in range(30)]
    held.holds = STR
    assert set(await asking(pcscf, [aar(name, UE) for name in names])) == {2001}
    storm = asking(pcscf, map(termination, names))
    await until_waiting(14)
    assert (await pcscf.ask(aar("new", UE))).result == 2001
    held.release.set()
    assert set(await storm) == {2001}


@pytest.mark.parametrize("command", [AAR, STR], ids=["AAR", "STR"])
async def test_of_what_waits_when_its_connection_ends_only_the_strs_count(core, held, command):
    pcscf, names = await core.pcscf(held.node), [f"held{n}" for n in range(30)]
    held.holds = command
    storm = asking(pcscf, [aar(name, UE) for name in names])
    if command == STR:
        await storm
        storm = asking(pcscf, map(termination, names))
    await until_waiting(14)
    await pcscf.stop()
    await asyncio.gather(storm, return_exceptions=True)
    await eventually(lambda: not metric("nf_diameter_connections", direction="accepted"))
    before = metric("nf_diameter_requests_total", result="3004")
    held.release.set()
    await eventually(lambda: metric("nf_diameter_requests_total", result="3004") == before + 14)
    if command == STR:
        await eventually(lambda: len({each["Session-Id"] for each in held.requests(STR)}) == 30)
    else:
        assert len(held.requests(AAR)) == 16


async def test_an_aar_that_has_waited_too_long_is_refused(core, held, monkeypatch):
    monkeypatch.setattr("nf.diameter.dispatch._LONGEST_WAIT_SECONDS", 0)
    storm = asking(await core.pcscf(held.node), [aar(f"held{n}", UE) for n in range(20)])
    await until_waiting(4)
    held.release.set()
    assert await storm == [2001] * 16 + [3004] * 4


async def test_an_str_on_another_connection_does_not_pass_its_aar(core, held):
    first, second = await core.pcscf(held.node), await core.pcscf(held.node)
    storm = asking(first, [aar(f"held{n}", UE) for n in range(30)])
    await until_waiting(14)
    ending = asking(second, [termination("held29")])
    await until_waiting(15)
    held.release.set()
    assert await storm + await ending == [2001] * 31


@pytest.mark.parametrize("pcf_leaves", [False, True], ids=["late", "gone"])
async def test_an_asr_that_has_waited_still_reaches_the_af(core, held, monkeypatch, pcf_leaves):
    async def respond(request):
        await held.release.wait()
        return 2001

    pcscf, names = await core.pcscf(held.node, respond=respond), [str(n) for n in range(20)]
    assert set(await asking(pcscf, [aar(name, UE) for name in names])) == {2001}
    storm = asking(held, [from_pcf(ASR, name, Abort_Cause=0) for name in names])
    await until_waiting(4)
    if pcf_leaves:
        before = metric("nf_diameter_connections", direction="dialled")
        await held.stop()
        await eventually(lambda: metric("nf_diameter_connections", direction="dialled") < before)
    else:
        monkeypatch.setattr("nf.diameter.dispatch._LONGEST_WAIT_SECONDS", 0)
    held.release.set()
    await asyncio.gather(storm, return_exceptions=True)
    await eventually(lambda: len({each["Session-Id"] for each in pcscf.requests(ASR)}) == 20)
