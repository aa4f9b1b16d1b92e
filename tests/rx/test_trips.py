"""How often each request waits for a replicated Redis, and what a fault between writes leaves."""

import asyncio
import functools

import pytest

from loadtest.relay import Relay
from loadtest.rx.messages import aar, termination, voice
from loadtest.stores import Deployment
from nf.rx.procedures.n5 import sessions
from nf.rx.store.keys import APP_SESSIONS, ROUTES, UNCHECKED, name_for
from nf.store.servers.pipeline import Pipeline, key_of
from nf.store.servers.replication import ReplicatedPipeline
from tests.support.node import eventually, start_node
from tests.support.rx import UE, Core, bind

OTHER = "10.45.0.3"
OF_REQUESTS = (ROUTES, b"nf:b:", b"nf:{rx}:", b"nf:live:lease:rx:")


class Trips:
    """Notes the batches that a request waits for. Those under way together are one trip."""

    def __init__(self, monkeypatch):
        self._trips, self._under_way = [], set()
        transmit, settle = Pipeline._transmit, Pipeline._settle

        def transmitting(pipeline, transport, batch, commands):
            if any(map(_is_of_a_request, _awaited(batch))):
                if not self._under_way:
                    self._trips.append("read")
                if isinstance(pipeline, ReplicatedPipeline):
                    self._trips[-1] = "write"
                self._under_way.add(id(batch))
            transmit(pipeline, transport, batch, commands)

        def settling(pipeline, batch, answers):
            self._under_way.discard(id(batch))
            settle(pipeline, batch, answers)

        monkeypatch.setattr(Pipeline, "_transmit", transmitting)
        monkeypatch.setattr(Pipeline, "_settle", settling)

    async def of(self, pcscf, request):
        self._trips.clear()
        assert (await pcscf.ask(request)).result == 2001
        return " ".join(self._trips)


def _awaited(batch):
    waiters = [waiter for waiter, count in batch.waiters for _ in range(count)]
    return [command for command, waiter in zip(batch.commands, waiters, strict=True) if waiter]


def _is_of_a_request(command):
    return (
        len(command) > 1
        and isinstance(key := key_of(command), bytes)
        and key.startswith(OF_REQUESTS)
    )


@pytest.mark.parametrize("topology", ["single", "cluster"])
async def test_each_request_waits_for_redis_as_seldom_as_it_can(topology, pcf, monkeypatch):
    with await asyncio.to_thread(Deployment, topology, replicas=1) as redis:
        core = Core(functools.partial(start_node, redis.url))
        try:
            await core.pcf()
            # With a keeper or a notifier at work, their trips would count too.
            monkeypatch.setattr("nf.rx.service.Keeper.run", lambda _: asyncio.Event().wait())
            tables = {
                "redis": {"url": redis.url, "wait_replicas": 1},
                "notifier": {"enabled": False},
            }
            one, other = [await core.replica(tables, n5=True) for _ in range(2)]
            await bind(one.http), await pcf.bind(one.http, ipv4Addr=OTHER, supi=None)
            pcscf, elsewhere = await core.pcscf(one), await core.pcscf(other)
            trips = Trips(monkeypatch)

            async def call(name, ue):
                asking = aar(name, ue, voice(ue)), aar(name, ue, voice(ue, Flow_Status=3))
                return [await trips.of(pcscf, each) for each in (*asking, termination(name))]

            # The first calls open the connections to each server, and load the scripts there.
            for number in range(12):
                await call(f"proxied {number}", UE), await call(f"translated {number}", OTHER)
            assert await call("proxied 0", UE) == ["read write", "write", "read"]
            assert await call("translated", OTHER) == [
                "read write read write",
                "write write read read write write",
                "read write write",
            ]
            for peer in (pcscf, elsewhere):
                assert (await peer.ask(aar("moved", UE))).result == 2001
            assert await trips.of(elsewhere, aar("moved", UE)) == "write"
        finally:
            await core.close()


@pytest.mark.any_topology
async def test_a_bearer_whose_route_was_not_stored_is_deleted(core, pcf, store, monkeypatch):
    monkeypatch.setattr(sessions, "PROPOSAL_SECONDS", 0.3)
    node = await core.replica(n5=True)
    await pcf.bind(node.http)
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("kept", UE, voice()))).result == 2001
    kept = dict(pcf.sessions)

    async def dies(*_, **__):
        raise asyncio.CancelledError

    monkeypatch.setattr(sessions.TranslatedSessions, "_renew", dies)
    assert (await pcscf.ask(aar("lost", UE, voice()))).result == 3004
    await eventually(lambda: pcf.sessions == kept)
    await eventually(lambda: _is_gone(store, UNCHECKED))
    assert pcf.sessions == kept


@pytest.mark.parametrize("seconds", [0.2, 1.5])
async def test_a_store_that_fails_as_the_pcf_answers_leaves_no_bearer(core, pcf, redis, seconds):
    node = await core.replica(n5=True, timeout=1)
    await pcf.bind(node.http)
    scripting = functools.partial(redis.servers[0].call, "ACL", "SETUSER", "default")

    async def breaks_the_store(request):
        pcf.interfere = None
        scripting("-@scripting")
        asyncio.get_running_loop().call_later(seconds, scripting, "+@scripting")

    pcf.interfere, pcscf = breaks_the_store, await core.pcscf(node)
    try:
        result = (await pcscf.ask(aar("s", UE, voice()))).result
        assert (result, len(pcf.sessions)) == (2001 if seconds < 1 else 3004, 1)
        if result == 2001:
            assert redis.servers[0].call("TTL", ROUTES + name_for(b"s")) > 600000
            assert (await pcscf.ask(termination("s"))).result == 2001
        await eventually(lambda: not pcf.sessions)
    finally:
        scripting("+@scripting")


async def _is_gone(store, key):
    return not await store.read("EXISTS", key)


async def test_a_route_names_no_application_session_before_its_entry_is_stored(
    core, pcf, redis, monkeypatch
):
    renew, entries = sessions.TranslatedSessions._renew, []

    async def looking(translated, name, route, session, **members):
        entries.append(redis.servers[0].call("HLEN", APP_SESSIONS))
        return await renew(translated, name, route, session, **members)

    monkeypatch.setattr(sessions.TranslatedSessions, "_renew", looking)
    node = await core.replica(n5=True)
    await pcf.bind(node.http)
    assert (await (await core.pcscf(node)).ask(aar("s", UE, voice()))).result == 2001
    assert entries == [1]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["proxy", "redirect"])
async def test_a_primary_that_has_been_replaced_does_not_say_that_a_ue_has_no_binding(mode):
    with await asyncio.to_thread(Deployment, "single", replicas=1) as redis:
        core = Core(functools.partial(start_node, redis.url))
        try:
            node = await core.replica({"redis": {"url": redis.url, "wait_replicas": 1}}, mode=mode)
            pcscf = await core.pcscf(node)
            redis.servers[1].call("REPLICAOF", "NO", "ONE")
            assert (await pcscf.ask(aar("s", UE))).result == 3004
        finally:
            await core.close()


@pytest.mark.slow
@pytest.mark.parametrize("translated", [True, False])
async def test_an_end_that_only_a_cut_off_primary_has_recorded_is_recorded_again(pcf, translated):
    with await asyncio.to_thread(Deployment, "single", replicas=1) as redis:
        old, new = redis.servers
        async with Relay(old.port) as name:
            url = f"redis://127.0.0.1:{name.port}"
            core = Core(functools.partial(start_node, url))
            try:
                holder = pcf if translated else await core.keeping_pcf()
                node = await core.replica({"redis": {"url": url, "wait_replicas": 1}}, n5=True)
                await (pcf.bind if translated else bind)(node.http)
                pcscf = await core.pcscf(node)
                assert (await pcscf.ask(aar("s", UE, voice()))).result == 2001
                new.call("REPLICAOF", "NO", "ONE")
                if not translated:
                    busy, keeping = [3004], holder.respond
                    holder.respond = lambda request: busy.pop() if busy else keeping(request)
                await pcscf.ask(termination("s"))
                await asyncio.sleep(4)
                assert holder.sessions
                old.call("REPLICAOF", new.host, new.port)
                name.backends = [new.port]
                await eventually(lambda: not holder.sessions)
            finally:
                await core.close()
