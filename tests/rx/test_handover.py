"""Requests for a peer whose connection another process holds."""

import asyncio

import pytest

from loadtest.rx.messages import ASR, BSF, PCSCF, RAR, aar, termination
from nf.diameter import dialling
from tests.support.node import eventually
from tests.support.rx import PCF1, UE, bind, from_pcf, outcome


@pytest.mark.any_topology
async def test_both_ways_between_peers_that_have_dialled_different_replicas(core, store):
    one, other = await core.replica(timeout=1), await core.replica(timeout=1)
    await bind(one.http)
    pcscf = await core.pcscf(one, respond=lambda request: 2001 if request.command == ASR else None)
    pcf = await core.pcscf(other, PCF1)
    await eventually(lambda: announced(store, PCF1))
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    assert outcome(await pcf.ask(from_pcf(ASR, "s"))) == (2001, PCSCF)
    assert pcscf.requests(ASR)[0]["Route-Record"] == PCF1
    assert outcome(await pcf.ask(from_pcf(RAR, "s"))) == (3002, BSF)
    assert len(pcscf.requests(RAR)) == 1
    assert outcome(await pcscf.ask(termination("s"))) == (2001, PCF1)


async def announced(store, peer):
    return peer.encode() in b"".join(await store.read("HVALS", b"nf:live:{rx-workers}:about"))


async def test_a_pcf_that_takes_one_connection_serves_every_replica(core):
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    nodes = [await core.replica(), await core.replica()]
    await bind(nodes[0].http)
    for name, node in enumerate(nodes):
        assert outcome(await (await core.pcscf(node)).ask(aar(str(name), UE))) == (2001, PCF1)
    assert len(pcf.usable) == 1


async def test_a_refused_worker_dials_again_when_nobody_holds_the_pcf(core, store, monkeypatch):
    monkeypatch.setattr(dialling, "FIRST_PAUSE", 10.0)
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    holder = await core.pcscf(await core.replica(pcfs={}), PCF1)
    pcf.links += holder.links
    node = await core.replica()
    await bind(node.http)
    await eventually(lambda: pcf.links[1:] and pcf.links[1].closed.is_set())
    await holder.stop()
    await asyncio.sleep(0.2)
    assert outcome(await (await core.pcscf(node)).ask(aar("s", UE))) == (2001, PCF1)


async def test_calls_end_through_another_process_in_a_full_store(core, redis, store):
    one, other = await core.replica(), await core.replica()
    redis.servers[0].call("CONFIG", "SET", "maxmemory", 1)
    try:
        pcscf, _ = await core.pcscf(one), await core.pcscf(other, PCF1)
        await eventually(lambda: announced(store, PCF1))
        assert outcome(await pcscf.ask(termination("s", Destination_Host=PCF1))) == (2001, PCF1)
    finally:
        redis.servers[0].call("CONFIG", "SET", "maxmemory", 0)


async def test_an_af_behind_an_agent_is_reached_the_way_that_it_last_came(core, store):
    pcf = await core.pcf()
    node = await core.replica()
    await bind(node.http)
    for name in ("dra1.test", "dra2.test"):
        agent = await core.pcscf(node, name)
        assert outcome(await agent.ask(aar("s", UE))) == (2001, PCF1)
        assert outcome(await pcf.ask(from_pcf(RAR, "s"))) == (2001, name)
    direct = await core.pcscf(await core.replica(pcfs={}))
    await eventually(lambda: announced(store, PCSCF))
    assert outcome(await pcf.ask(from_pcf(RAR, "s"))) == (2001, PCSCF)
    await direct.stop()
    assert outcome(await pcf.ask(from_pcf(RAR, "unknown"))) == (3002, BSF)
    assert outcome(await pcf.ask(from_pcf(RAR, "unknown", Destination_Host=None))) == (5002, BSF)


@pytest.mark.slow
async def test_a_killed_replica_is_passed_over_and_its_sessions_go_on(core, spawn, redis, store):
    environment = {"NF_DIAMETER__ENABLED": "1", "NF_DIAMETER__ORIGIN_HOST": BSF}
    doomed = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=environment)
    one, other = await core.replica(), await core.replica()
    await bind(one.http)
    pcf, pcscf = await core.pcscf(one, PCF1), await core.pcscf(other)
    await eventually(lambda: announced(store, PCF1))
    newest = await pcscf.connect(doomed.diameter_port)
    await eventually(lambda: redis.servers[0].call("CLIENT", "LIST").count(b"cmd=blmpop") == 3)
    assert outcome(await newest.ask(aar("s", UE))) == (2001, PCF1)
    doomed.kill()
    # A request that it takes as it dies is lost with it.
    await eventually(lambda: redis.servers[0].call("CLIENT", "LIST").count(b"cmd=blmpop") == 2)
    answer = await pcf.ask(from_pcf(ASR, "s"))
    assert outcome(answer) == (2001, PCSCF), answer["Error-Message"]
    assert len(pcscf.requests(ASR)) == 1
    assert outcome(await pcscf.ask(termination("s"))) == (2001, PCF1)


async def test_an_str_does_not_overtake_an_aar_that_still_waits_for_a_dial(core, store):
    pcf = await core.keeping_pcf()
    holder = await core.replica()
    await bind(holder.http)
    assert (await (await core.pcscf(holder)).ask(aar("s", UE))).result == 2001
    await eventually(lambda: announced(store, PCF1))
    held = []
    mute = await asyncio.start_server(lambda _, writer: held.append(writer), "127.0.0.1", 0)
    node = await core.replica(pcfs={PCF1: f"127.0.0.1:{mute.sockets[0].getsockname()[1]}"})
    pcscf, asked = await core.pcscf(node), []
    for request in (aar("other", UE), aar("s", UE), termination("s")):
        asked.append(asyncio.ensure_future(pcscf.ask(request)))
        await asyncio.sleep(0.6)
    assert [answer.result for answer in await asyncio.gather(*asked)] == [2001] * 3
    assert list(pcf.sessions) == ["other"]
    for each in (mute, *held):
        each.close()
