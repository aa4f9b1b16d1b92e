"""Diameter in `nf status`, in `nf rx` and in backups."""

import pytest

from loadtest.rx.messages import ASR, PCSCF, STR, aar, termination, voice
from tests.support.node import eventually, metric
from tests.support.rx import PCF1, PCF2, UE, bind, outcome


async def test_status_shows_the_peers_and_warns_of_a_pcf_that_is_down(core, operator):
    await core.pcf(PCF1)
    await (await core.pcf(PCF2)).stop()
    node = await core.replica()
    await core.pcscf(node)

    async def noticed():
        await node.ops.get("/metrics")
        return metric("nf_rx_pcfs_down") == 1

    await eventually(noticed)
    shown = (await operator.run("status")).stdout
    rows = [line.split() for line in shown.splitlines() if line.startswith(("pcf", "pcscf"))]
    assert [(row[0], row[2]) for row in rows] == [(PCF1, "dialled"), (PCSCF, "accepted")]
    assert f"Warning: no Diameter connection to {PCF2}: " in shown


async def peer_named(node, name):
    peers = (await node.ops.get("/admin/v1/status")).json()["diameter"]["peers"]
    return next((peer for peer in peers if peer["name"] == name), {})


async def comes_to(node, name, **wanted):
    async def is_so():
        return wanted.items() <= (await peer_named(node, name)).items()

    await eventually(is_so)


async def test_a_pcf_of_each_kind_is_drained_and_the_other_keeps_its_call(core, pcf, operator):
    diameter_pcf = await core.pcf()
    node = await core.replica(n5=True)
    await bind(node.http)
    await pcf.bind(node.http, dnn="ims", ipv4Addr="10.45.0.3", supi="imsi-001010000000003")
    pcscf = await core.pcscf(node)
    for session, address in (("proxied", UE), ("translated", "10.45.0.3")):
        assert (await pcscf.ask(aar(session, address, voice()))).result == 2001
    await comes_to(node, PCSCF, role="pcscf", health="up", sessions=2)
    await comes_to(node, pcf.url, kind="n5", health="up", sessions=1, drained=False)

    def aborted():
        return [request["Session-Id"] for request in pcscf.requests(ASR)]

    assert (
        await operator.text("rx", "end", "--pcf", f"127.0.0.1:{pcf.port}") == "Ended 1 session.\n"
    )
    await comes_to(node, pcf.url, drained=True)
    assert (pcf.sessions, await eventually(aborted)) == ({}, ["translated"])
    await comes_to(node, PCF1, sessions=1, owed=0)

    ended = await node.ops.post("/admin/v1/rx/end", json={"pcf": PCF1.upper()})
    assert (ended.json()["sessions"], ended.json()["workers"]) == (1, 1)
    for name in (PCF1, PCSCF):
        await comes_to(node, name, drained=True)
    assert aborted() == ["translated", "proxied"]
    assert [request["Session-Id"] for request in diameter_pcf.requests(STR)] == ["proxied"]
    assert (await node.ops.get("/admin/v1/rx/sessions")).json()["items"] == []


async def test_a_pcf_with_n5_that_has_stopped_is_down_and_is_owed_its_deletion(core, pcf):
    node = await core.replica(n5=True)
    await pcf.bind(node.http, dnn="ims")
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("first", UE, voice()))).result == 2001
    await pcf.stop()
    assert (await pcscf.ask(aar("second", UE, voice()))).result == 3002
    await pcscf.ask(termination("first"))
    await comes_to(node, pcf.url, health="down", sessions=0, owed=1, drained=False)
    await node.ops.get("/metrics")
    assert metric("nf_rx_owed_ends", role="pcf", peer=pcf.url) == 1


async def test_a_redirected_session_is_not_ended_and_its_pcf_is_not_called_drained(core):
    await core.pcf()
    node = await core.replica(mode="redirect")
    await bind(node.http)
    assert (await (await core.pcscf(node)).ask(aar("s", UE))).result == 3006
    await comes_to(node, PCF1, sessions=0, drained=False)
    ended = (await node.ops.post("/admin/v1/rx/end", json={"session": "s"})).json()
    assert (ended["sessions"], ended["redirected"]) == (0, 1)
    (listed,) = (await node.ops.get("/admin/v1/rx/sessions?session=s")).json()["items"]
    assert listed["state"] == "routed"


@pytest.mark.slow
async def test_sessions_survive_a_backup_and_are_not_erased_unasked(
    core, operator, redis, tmp_path
):
    await core.pcf()
    node = await core.replica()
    location = await bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("s", UE))
    await node.http.delete(location)
    saved = await operator.run("backup", file := tmp_path / "nf.backup")
    assert "1 Rx session" in saved.stdout + saved.stderr
    assert "1 Rx session" in (await operator.run("restore", file)).stderr
    redis.flush()
    assert (await pcscf.ask(termination("s"))).result == 5002
    await operator.text("restore", file)

    async def ended():
        return outcome(await pcscf.ask(termination("s"))) == (2001, PCF1)

    await eventually(ended)
