"""A connection's requests are served by the only worker that is connected to their PCF."""

import asyncio
import itertools
import json
import os
import signal
import socket
import struct
import sys
from types import SimpleNamespace

import pytest
from diameter.message import Avp
from prometheus_client import REGISTRY

from loadtest.rx import messages
from loadtest.rx.messages import AAR, BSF, DWR, PCSCF, RAR, STR, aar, termination
from nf.diameter import delegation
from nf.diameter.siblings import FromSibling
from nf.rx.procedures.relay import delegates
from nf.rx.procedures.relay.directory import Directory
from nf.rx.store.keys import LINKS, PEER_STATES, name_for
from nf.rx.store.routes import read_route
from tests.support import keys
from tests.support.node import client, eventually
from tests.support.rx import PCF1, UE, bind, from_pcf, outcome

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs abstract sockets")

DELEGATED, HANDOVERS = "nf_diameter_delegated_connections", "nf_rx_handovers_total"
_numbers = itertools.count()


@pytest.fixture
def siblings(monkeypatch):
    """The replicas of a test pass for workers of one, and choose after a few requests."""
    join = Directory.join
    with socket.create_server(("127.0.0.1", 0)) as shared:
        monkeypatch.setattr(Directory, "join", lambda directory, _: join(directory, shared))
        monkeypatch.setattr(delegates, "_SAMPLE", 8)
        monkeypatch.setattr(delegates, "_RETRY_SECONDS", 0)
        yield


def connections_of(node, peer=PCSCF):
    return [each for each in node.app.services.rx._peers.connections if each.name == peer]


def is_delegated(node, peer=PCSCF):
    return any(each.delegate for each in connections_of(node, peer))


async def call(pcscf, ue=UE):
    """Sends a whole call without waiting for its answers, and gives their results."""
    session = f"call {next(_numbers)}"
    requests = aar(session, ue), aar(session, ue), termination(session)
    return [answer.result for answer in await asyncio.gather(*map(pcscf.ask, requests))]


async def call_until(condition, pcscf, ue=UE, result=2001):
    async def attempt():
        for results in await asyncio.gather(*(call(pcscf, ue) for _ in range(10))):
            assert results[0] == result
        return condition()

    await eventually(attempt, 60)


async def two_workers(core, tables=None, timeout=20):
    """A PCF that takes one connection, the worker that holds that, and another."""
    pcf = await core.keeping_pcf()
    pcf.takes_one_connection = True
    holder = await core.replica(timeout=timeout)
    await eventually(lambda: pcf.usable)
    await bind(holder.http)
    return pcf, holder, await core.replica(tables, timeout=timeout)


async def delegated(core, host=PCSCF, timeout=20):
    pcf, holder, other = await two_workers(core, timeout=timeout)
    pcscf = await core.pcscf(other, host)
    await call_until(lambda: is_delegated(other, host), pcscf)
    await eventually(lambda: len(ends_at(holder)) == 1)
    return pcf, holder, other, pcscf


def ends_at(node):
    return list(node.app.services.rx._delegation._from_siblings)


def heard_of(peer, session):
    return [m for m in peer.heard if m.header.is_request and m["Session-Id"] == session]


async def test_a_delegated_connection_needs_no_handover_and_stays_a_connection(core, siblings):
    pcf, _, _, pcscf = await delegated(core)
    before = REGISTRY.get_sample_value(HANDOVERS)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    assert pcf.requests(AAR)[-1]["Route-Record"] == PCSCF
    assert REGISTRY.get_sample_value(HANDOVERS) == before
    assert outcome(await pcf.ask(from_pcf(RAR, "s"))) == (2001, PCSCF)
    assert outcome(await pcscf.ask(pcscf.base_request(DWR))) == (2001, BSF)
    assert outcome(await pcscf.ask(messages.request(AAR, messages.origin(PCSCF)))) == (5005, BSF)
    delegated_before = REGISTRY.get_sample_value(DELEGATED)
    await pcscf.stop()
    await eventually(lambda: REGISTRY.get_sample_value(DELEGATED) == delegated_before - 1)


async def test_a_connection_under_tls_is_delegated_too(core, siblings, tmp_path):
    authority = keys.Authority(tmp_path, "core")
    pcf, _, _ = await two_workers(core)
    other = await core.replica({"tls": authority.issue("nf").settings}, timeout=20, pcfs={})

    async def resolve(host, listed):
        raise OSError("no name server is asked")

    other.app.services.rx._dialler._resolve = resolve
    pcscf = await core.pcscf(other, ssl=authority.client_context())
    await call_until(lambda: is_delegated(other), pcscf)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    assert len(pcf.usable) == 1


async def test_a_connection_is_served_at_home_again_when_any_worker_would_do(core, siblings):
    _, _, other, pcscf = await delegated(core)
    await call_until(lambda: not is_delegated(other), pcscf, "10.45.9.9", 5065)
    await call_until(lambda: is_delegated(other), pcscf)


async def test_no_request_is_passed_on_before_the_earlier_ones_are_answered(core, siblings):
    pcf, holder, other = await two_workers(core)
    release = asyncio.Event()

    async def respond(request):
        await release.wait()
        return 2001

    pcf.respond = respond
    pcscf = await core.pcscf(other)
    asked = asyncio.ensure_future(pcscf.ask(aar("s", UE)))
    await eventually(lambda: pcf.requests(AAR))
    (connection,), worker = connections_of(other), holder.app.services.rx._directory.own_id
    assign = other.app.services.rx._delegation.assign
    assigning = asyncio.ensure_future(assign(connection, worker))
    await eventually(lambda: ends_at(holder))
    assert not is_delegated(other)
    release.set()
    assert (await asked).result == 2001
    assert await assigning or await assign(connection, worker)


async def test_a_change_that_keeps_failing_is_tried_ever_more_seldom(core, siblings, monkeypatch):
    pauses = []

    async def sleep(seconds):
        if seconds >= 10:
            pauses.append(seconds)
        await asyncio.sleep(0.01)

    async def fail(*_):
        return False

    monkeypatch.setattr(delegates, "_RETRY_SECONDS", 10)
    monkeypatch.setattr(delegates, "asyncio", SimpleNamespace(sleep=sleep, Task=asyncio.Task))
    monkeypatch.setattr(delegates, "best_worker", lambda *_: "elsewhere")
    monkeypatch.setattr(delegation.Delegation, "assign", fail)
    _, holder, _ = await two_workers(core)
    await call_until(lambda: len(pauses) >= 5, await core.pcscf(holder))
    assert pauses[:5] == [10, 40, 160, 600, 600]


@pytest.mark.parametrize("why", ["many connections", "another replica"])
async def test_the_work_stays_spread_without_a_single_holder(core, why, request, monkeypatch):
    if why == "many connections":
        request.getfixturevalue("siblings")
    monkeypatch.setattr(delegates, "_SAMPLE", 8)
    chosen, choose = [], delegates.best_worker

    def choosing(requests, own, present):
        chosen.append(choose(requests, own, present) == own)
        return own

    monkeypatch.setattr(delegates, "best_worker", choosing)
    pcf = await core.pcf()
    pcf.takes_one_connection = why == "another replica"
    await bind((await core.replica(timeout=20)).http)
    await eventually(lambda: pcf.usable)
    other = await core.replica(timeout=20)
    await eventually(lambda: pcf.takes_one_connection or other.app.services.rx._peers.open)
    pcscf = await core.pcscf(other)
    await call_until(lambda: len(chosen) > 1, pcscf)
    assert all(chosen)


async def test_another_user_cannot_pass_for_a_sibling(core, siblings, monkeypatch):
    node = await core.replica()
    address = delegation._address_of(node.app.services.rx._directory.own_id)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)

    async def is_turned_away():
        try:
            reader, writer = await asyncio.open_unix_connection(address)
        except ConnectionRefusedError:
            return False
        assert await reader.read(1) == b""
        writer.close()
        return True

    await eventually(is_turned_away)


def test_a_process_of_another_container_cannot_pass_for_a_sibling():
    def coming_from(pid):
        return SimpleNamespace(getsockopt=lambda *_: struct.pack("iII", pid, os.geteuid(), 0))

    assert delegation._is_one_of_us(coming_from(os.getpid()))
    # This is how Linux shows a process outside our PID namespace.
    assert not delegation._is_one_of_us(coming_from(0))


async def test_an_aar_right_behind_a_new_origin_state_has_that_state(core, siblings, store):
    _, _, other, pcscf = await delegated(core)
    (connection,) = connections_of(other)
    watchdog = pcscf.base_request(DWR, messages.avp("Origin-State-Id", 7))
    connection.data_received(watchdog + aar("s", UE))
    route = await eventually(lambda: read_route(store, name_for(b"s")))
    assert route.af_state == 7


async def test_a_refused_request_tells_of_no_restart(core, siblings, store):
    _, _, other, agent = await delegated(core, "dra.test")
    (connection,) = connections_of(other, "dra.test")
    members = [*messages.origin("far.test"), messages.avp("Origin-State-Id", 7)]
    assert (await agent.ask(messages.request(AAR, members, application=4))).result == 3007
    assert (await agent.ask(aar("s", UE, host="later.test"))).result == 2001
    await eventually(lambda: store.read("HGET", LINKS, b"later.test %d" % connection.link.id))
    assert not await store.read("HGET", PEER_STATES, b"far.test")


async def test_an_af_behind_a_delegated_agent_is_noted_for_its_connection(core, siblings, store):
    _, _, other, agent = await delegated(core, "dra.test")
    assert (await agent.ask(aar("s", UE, host="far.test"))).result == 2001
    (connection,) = connections_of(other, "dra.test")
    await eventually(lambda: store.read("HGET", LINKS, b"far.test %d" % connection.link.id))


async def test_a_flood_waits_at_its_peer_while_the_sibling_is_behind(core, siblings):
    _, holder, other, pcscf = await delegated(core)
    (end,), (connection,) = ends_at(holder), connections_of(other)
    end.transport.pause_reading()
    ballast = Avp(99998, 0, bytes(30_000), 0)
    asked = asyncio.gather(*(pcscf.ask(aar(str(n), UE, ballast)) for n in range(40)))
    await eventually(lambda: connection.delegate._congested)
    assert not connection._transport.is_reading()
    end.transport.resume_reading()
    assert {outcome(answer) for answer in await asked} == {(2001, PCF1)}


async def test_a_silent_sibling_is_given_up_and_serves_nothing_late(core, siblings, monkeypatch):
    pcf, holder, other, pcscf = await delegated(core, timeout=10)
    (end,) = ends_at(holder)
    monkeypatch.setattr(FromSibling, "report", lambda _: None)
    end.transport.pause_reading()
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    assert not is_delegated(other)
    end.transport.resume_reading()
    await eventually(end.transport.is_closing)
    assert (await pcscf.ask(termination("s"))).result == 2001
    assert [each.command for each in heard_of(pcf, "s")] == [AAR, STR]


async def test_only_a_session_that_a_lost_sibling_was_opening_is_ended(core, siblings, store):
    pcf, holder, _, pcscf = await delegated(core)
    assert (await pcscf.ask(aar("old", UE))).result == 2001
    pcf.respond = lambda request: None
    asked = asyncio.gather(*(pcscf.ask(aar(session, UE)) for session in ("old", "new")))
    await eventually(lambda: heard_of(pcf, "new") and heard_of(pcf, "old")[1:])
    # From here on the sibling does nothing more for those, and the copies find no PCF.
    (connection,) = connections_of(holder, PCF1)
    abandoned = list(connection._pending.requests.values())
    connection._pending.requests.clear()
    await pcf.stop()
    for end in ends_at(holder):
        end.transport.abort()
    assert [answer.result for answer in await asked] == [3002, 3002]
    assert len(abandoned) >= 2
    await eventually(lambda: store.read("HGET", LINKS, PCSCF.encode() + b" 0"))
    pcf.respond = lambda request: 2001
    await pcf.listen()
    await eventually(lambda: heard_of(pcf, "new")[-1].command == STR, 60)
    assert (await pcscf.ask(aar("old"))).result == 2001
    assert STR not in [each.command for each in heard_of(pcf, "old")]


@pytest.mark.slow
async def test_an_aar_is_not_served_again_after_its_sessions_str(core, siblings):
    pcf, _, other, pcscf = await delegated(core)
    (connection,) = connections_of(other)
    assert (await pcscf.ask(aar("s", UE))).result == 2001
    pcf.respond = lambda request: None if request.command == AAR else 2001
    asked = asyncio.gather(*(pcscf.ask(aar(session, UE)) for session in ("s", "other")))
    await eventually(lambda: heard_of(pcf, "s")[1:] and heard_of(pcf, "other"))
    assert (await pcscf.ask(termination("s"))).result == 2001
    pcf.respond = lambda request: 2001
    # An empty report, at which the STRs that have overtaken nothing are forgotten.
    connection.delegate.data_received(b"\0\0\0\5\x80")
    connection.delegate.abort()
    assert [answer.result for answer in await asked] == [5002, 2001]
    assert [each.command for each in heard_of(pcf, "s")] == [AAR, AAR, STR]


async def test_a_sibling_whose_answer_comes_too_late_has_the_af_audited(core, siblings, store):
    pcf, holder, other, pcscf = await delegated(core)
    (connection,), (end,) = connections_of(other), ends_at(holder)
    release, audit = asyncio.Event(), PCSCF.encode() + b" 0"

    async def respond(request):
        if request.header.is_retransmit:
            return 5012
        await release.wait()
        return 2001

    pcf.respond = respond
    asked = asyncio.ensure_future(pcscf.ask(aar("s", UE)))
    await eventually(lambda: heard_of(pcf, "s"))
    connection.delegate.abort()
    assert (await asked).result == 5012
    # The audit that the connection's own worker asks for is over before the sibling goes on.
    await eventually(lambda: store.write("HDEL", LINKS, audit))
    await eventually(end.transport.is_closing)
    release.set()
    await eventually(lambda: store.read("HGET", LINKS, audit))


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["killed", "stopped"])
async def test_requests_outlast_the_worker_that_serves_them(core, spawn, redis, store, fate):
    pcf = await core.pcf()
    pcf.takes_one_connection = True
    settings = {"ENABLED": "1", "ORIGIN_HOST": BSF, "TIMEOUT": 20, "PCFS": json.dumps(core.listed)}
    env = {f"NF_DIAMETER__{name}": str(value) for name, value in settings.items()}
    arguments = "serve", "--redis-url", redis.url, "--workers", 2
    server = await asyncio.to_thread(spawn, *arguments, env=env)
    async with client(server.url, checked=False) as http:
        await bind(http)

    async def holder_of(peer):
        workers = map(json.loads, await store.read("HVALS", b"nf:live:{rx-workers}:about"))
        return next((w["pid"] for w in workers for c in w["connections"] if c["peer"] == peer), 0)

    holder = await eventually(lambda: holder_of(PCF1))
    for number in itertools.count():
        pcscf = await core.pcscf(None, f"pcscf{number}.test", port=server.diameter_port)
        if await eventually(lambda host=pcscf.host: holder_of(host)) != holder:
            break
    await call_until(lambda: server.metric(DELEGATED), pcscf)
    release = asyncio.Event()

    async def respond(request):
        await release.wait()
        return 2001

    pcf.respond = respond
    asked = asyncio.ensure_future(pcscf.ask(aar("s", UE)))
    await eventually(lambda: heard_of(pcf, "s"))
    if fate == "killed":
        pcf.takes_one_connection = False
        os.kill(holder, signal.SIGKILL)
        await eventually(lambda: heard_of(pcf, "s")[1:])
        assert heard_of(pcf, "s")[1].header.is_retransmit
    else:
        server.process.terminate()
        await eventually(lambda: pcscf.requests(messages.DPR))
    release.set()
    assert outcome(await asked) == (2001, PCF1)
    if fate == "killed":
        assert outcome(await pcscf.ask(termination("s"))) == (2001, PCF1)
        assert len(pcscf.links) == 1
    else:
        assert await asyncio.to_thread(server.process.wait, 60) == 0
        assert "Traceback" not in server.output
