"""New peers, fallback and allow lists in a replica that goes on serving."""

import asyncio

import pytest

from loadtest.rx.messages import AAR, BSF, DPR, PCSCF, aar, termination
from nf.runtime.changes import with_values
from tests.support.calls import audio
from tests.support.node import eventually
from tests.support.open_cores import Open5gsPcf
from tests.support.rx import PCF1, PCF2, UE, bind, outcome


def change(node, section="diameter", **values):
    named = {f"{section}.{key}": value for key, value in values.items()}
    node.app.reconfigure(with_values(node.app.settings, named))


@pytest.mark.any_topology
async def test_a_new_pcf_takes_new_calls_and_the_old_connections_and_calls_stay(core):
    first = await core.keeping_pcf()
    node = await core.replica(fallback=[PCF1])
    pcscf = await core.pcscf(node)
    assert outcome(await pcscf.ask(aar("old", UE))) == (2001, PCF1)
    second = await core.keeping_pcf(PCF2)
    change(node, pcfs=core.listed, fallback=[PCF2], allow=["127.0.0.0/8", PCSCF])
    await eventually(lambda: second.usable)
    assert outcome(await pcscf.ask(aar("new", "10.45.0.3"))) == (2001, PCF2)
    assert outcome(await pcscf.ask(aar("old", UE))) == (2001, PCF1)
    assert outcome(await pcscf.ask(termination("old"))) == (2001, PCF1)
    assert [len(peer.links) for peer in (first, second, pcscf)] == [1, 1, 1]
    change(node, fallback=[])
    assert outcome(await pcscf.ask(aar("third", "10.45.0.4"))) == (5065, BSF)


async def test_a_removed_pcf_answers_what_it_was_asked_and_is_then_disconnected(core):
    may_answer = asyncio.Event()

    async def respond(request):
        await may_answer.wait()
        return 2001

    pcf, other = await core.pcf(respond=respond), await core.pcf(PCF2)
    node = await core.replica(timeout=20)
    await bind(node.http)
    asking = asyncio.create_task((await core.pcscf(node)).ask(aar("s", UE)))
    await eventually(lambda: pcf.requests(AAR) and other.usable)
    change(node, pcfs={PCF2: core.listed[PCF2]})
    await asyncio.sleep(0.15)
    assert not pcf.requests(DPR)
    may_answer.set()
    assert outcome(await asking) == (2001, PCF1)
    await eventually(pcf.links[0].closed.is_set)
    await asyncio.sleep(0.15)
    assert (len(pcf.requests(DPR)), len(pcf.links), other.usable) == (1, 1, other.links)


async def test_a_call_follows_its_pcf_to_a_new_address_but_a_new_spelling_drops_nothing(core):
    old = await core.pcf()
    node = await core.replica(pcfs={PCF1: f"localhost:{old.port}"})
    await bind(node.http)
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("s", UE))).result == 2001
    change(node, pcfs={PCF1.upper(): f" 127.0.0.1:{old.port}"})
    assert (await pcscf.ask(aar("s", UE))).result == 2001
    assert len(old.links) == 1
    new = await core.pcf()
    change(node, pcfs=core.listed)
    assert (await pcscf.ask(aar("s", UE))).result == 2001
    assert (len(old.requests(AAR)), len(new.requests(AAR))) == (2, 1)
    await eventually(lambda: old.requests(DPR))


@pytest.mark.parametrize("allow", [[PCSCF], ["127.0.0.1"]], ids=["name", "network"])
async def test_a_peer_that_is_no_longer_allowed_is_disconnected_until_it_is_again(core, allow):
    pcf = await core.pcf()
    node = await core.replica()
    elsewhere = {"local_addr": ("127.0.0.2", 0)}
    wanted, other = await core.pcscf(node), await core.pcscf(node, "other.test", **elsewhere)
    await eventually(lambda: pcf.usable)
    change(node, allow=allow)
    await eventually(other.links[0].closed.is_set)
    assert [len(peer.requests(DPR)) for peer in (wanted, other, pcf)] == [0, 1, 0]
    try:
        assert not (await other.connect(node.diameter_port, **elsewhere)).usable
    except ConnectionError:
        assert allow == ["127.0.0.1"]
    change(node, allow=[])
    assert (await other.connect(node.diameter_port, **elsewhere)).usable


async def test_a_pcf_that_was_dialled_by_its_name_obeys_the_new_notifier_allow(core, monkeypatch):
    pcf = await (await core.peer("localhost")).listen()
    monkeypatch.setattr("nf.diameter.dialling.PORT", pcf.port)
    node = await core.replica({"checked": False})
    await bind(node.http, "localhost")
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("s", UE))).result == 2001
    change(node, "notifier", allow=["127.0.0.2"])
    await eventually(lambda: pcf.requests(DPR))
    assert (await pcscf.ask(aar("s", UE))).result == 3002


async def test_a_new_fallback_url_needs_no_place_in_notifier_allow(core):
    node = await core.replica({"notifier": {"allow": ["127.0.0.2"]}})
    pcscf = await core.pcscf(node)
    async with Open5gsPcf(UE) as pcf:
        assert outcome(await pcscf.ask(aar("s", UE, audio()))) == (5065, BSF)
        change(node, fallback=[pcf.url])
        assert outcome(await pcscf.ask(aar("s", UE, audio()))) == (2001, BSF)
        assert (await pcscf.ask(termination("s"))).result == 2001
        await eventually(lambda: not pcf.sessions)
