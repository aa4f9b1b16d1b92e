import pytest

from loadtest.rx import messages
from loadtest.rx.messages import CER, DPR, DWR
from nf.runtime.changes import with_values
from nf.rx.store.peers import PeerRecords
from tests.support.calls import audio
from tests.support.n5 import N5Pcf
from tests.support.node import eventually
from tests.support.rx import PCF1, PCF2, UE, bind


def diameter_url(node):
    return f"aaa://127.0.0.1:{node.diameter_port}"


async def announcement(node, condition):
    async def holds():
        return any(map(condition, await node.app.services.rx_status.workers()))

    await eventually(holds)


async def test_the_greeting_leaves_no_trace_and_disturbs_no_peer(core, probe, store):
    node = await core.replica()
    pcscf = await core.pcscf(node)
    steps = await probe(diameter_url(node))
    assert steps.of("diameter") == ("ok", f"{messages.BSF} answers CER, DWR and DPR")

    async def is_forgotten():
        names = {peer.name for peer in await node.app.services.rx_status.health()}
        return names == {link.af.decode() for link in await PeerRecords(store).links()} == wanted

    wanted = {messages.PCSCF}
    await eventually(is_forgotten)
    assert (len(pcscf.usable), pcscf.requests(DPR)) == (1, [])


@pytest.mark.parametrize(
    ("allow", "outcome", "words"),
    [
        (["127.0.0.1", "*.ims.test"], "ok", "DPR"),
        (["pcscf.ims.test"], "skipped", "does not admit nf-probe."),
        (["127.0.0.9"], "skipped", "does not admit 127.0.0.1"),
    ],
)
async def test_the_allow_list_is_met_or_named(core, probe, allow, outcome, words):
    node = await core.replica(allow=allow)
    steps = await probe(diameter_url(node), diameter={"allow": allow})
    found, detail = steps.of("diameter")
    assert (found, words in detail) == (outcome, True)
    # A probe that has skipped all that it was asked for has proved nothing.
    assert bool(steps.failed) == (outcome == "skipped")


async def test_a_node_that_is_not_as_the_settings_say_fails(core, probe):
    pcf = await (await core.peer(PCF1)).listen()
    node = await core.replica(allow=["pcscf.ims.test"])
    unknown = await core.pcf(PCF2)
    await announcement(node, lambda worker: True)
    diameter = {"enabled": True, "origin_host": messages.BSF, "pcfs": core.listed}
    steps = await probe(diameter_url(node), f"aaa://127.0.0.1:{pcf.port}", diameter=diameter)
    refused, other, unlisted = (each.detail for each in steps.failed)
    assert "which these settings admit" in refused
    assert f"calls itself {PCF1}" in other
    assert ("no replica has it" in unlisted, unknown.links) == (True, [])


@pytest.mark.parametrize("talk", [lambda w: w.close(), lambda w: w.write(b"HTTP/1.1 400 " * 2)])
async def test_a_port_that_does_not_speak_diameter_fails(stranger, probe, talk):
    assert (await probe(f"aaa://127.0.0.1:{await stranger(talk)}")).of("diameter")[0] == "failed"


@pytest.mark.any_topology
async def test_a_connected_pcf_is_asked_over_nf_s_own_connection(core, probe):
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    node = await core.replica(timeout=20)
    await announcement(node, lambda worker: worker.connections)
    steps = await probe(diameter_url(node), diameter={"timeout": 20})
    assert steps.of("pcf", PCF1) == ("ok", "it answers a DWR on 1 of 1 connection")
    assert [each["Origin-Host"] for each in pcf.requests(DWR)] == [messages.BSF]
    assert len(pcf.links) == len(pcf.usable) == 1

    await pcf.stop()
    await announcement(node, lambda worker: worker.down)
    assert "nf cannot connect" in (await probe(diameter_url(node))).of("pcf", PCF1)[1]


async def test_a_pcf_that_hangs_with_its_connection_open_fails(core, probe):
    pcf = await core.pcf()
    node = await core.replica(timeout=0.3)
    await announcement(node, lambda worker: worker.connections)
    pcf.answers_watchdogs = False
    steps = await probe(diameter_url(node), diameter={"timeout": 20})
    assert steps.of("pcf", PCF1) == ("failed", f"{PCF1} did not answer within 0.3 s")


async def test_a_pcf_that_nf_has_no_connection_to_is_greeted(core, probe):
    pcf, other = await core.pcf(), await core.pcf(PCF2)
    listed = core.listed | {"renamed.5gc.test": core.listed[PCF2]}
    other.takes_one_connection = True
    await (await core.peer()).connect(other.port)
    steps = await probe(diameter={"enabled": True, "origin_host": messages.BSF, "pcfs": listed})
    assert steps.of("pcf", PCF1) == ("ok", "it answers CER, DWR and DPR")
    assert [(m.command, m["Origin-Host"][:9]) for m in pcf.heard] == [
        (command, "nf-probe.") for command in (CER, DWR, DPR)
    ]
    outcome, detail = steps.of("pcf", PCF2)
    assert (outcome, "refuses nf-probe." in detail) == ("skipped", True)
    assert steps.of("pcf", "renamed.5gc.test") == ("failed", f"the node there calls itself {PCF2}")


async def test_the_pcfs_of_bindings_and_fallback_are_checked_within_the_allow_list(core, probe):
    node = await core.replica({"checked": False}, n5=True)
    async with N5Pcf() as bound, N5Pcf() as fallback:
        await bound.bind(node.http)
        diameter = {"enabled": True, "origin_host": "bsf", "n5": True, "fallback": [fallback.url]}
        steps = await probe(node.url, diameter=diameter)
        for pcf in (bound, fallback):
            assert steps.of("pcf", pcf.url) == ("ok", "it answers in HTTP/2")
            assert (pcf.connections, pcf.requests) == (1, [])

        await fallback.stop()
        await bind(node.http, "127.0.0.9", ipv4Addr="10.45.0.3")
        steps = await probe(node.url, diameter=diameter, notifier={"allow": ["127.0.0.8"]})
        refused = ("failed", "the host is not in notifier.allow")
        assert steps.of("pcf", bound.url) == steps.of("pcf", "127.0.0.9") == refused
        assert bound.connections == 1
        assert "cannot connect" in steps.of("pcf", fallback.url)[1]


@pytest.mark.slow
async def test_a_pcf_that_only_the_probe_can_reach_fails(core, probe):
    node = await core.replica({"checked": False}, n5=True)
    async with N5Pcf() as pcf:
        await pcf.bind(node.http)
        node.app.reconfigure(with_values(node.app.settings, {"notifier.allow": ["127.0.0.8"]}))
        assert (await (await core.pcscf(node)).ask(messages.aar("s", UE, audio()))).result != 2001
        await announcement(node, lambda worker: worker.n5)
        steps = await probe(node.url, diameter={"n5": True})
    assert "nf cannot reach it" in steps.of("pcf", pcf.url)[1]
