"""Calls while a primary is away, and while the workers make the writes that they have held."""

import asyncio
import contextlib
import time
from math import inf

import pytest

from loadtest.rx.messages import AAR, STR, aar, subscriber, termination, voice
from nf.rx.model import Translation
from nf.rx.procedures.lifecycle.checks import Checks
from nf.rx.procedures.n5 import sessions
from nf.rx.procedures.relay import handover
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.inboxes import Inboxes
from nf.rx.store.keys import INBOXES, ROUTES, name_for
from nf.rx.store.lists import Between
from nf.rx.store.routes import read_route
from nf.store.errors import OutageError, StoreError
from nf.store.failover import held, outages
from nf.store.patterns.held_values import HeldValues
from tests.support.calls import audio, flows, sub
from tests.support.failover import Failover, advised, replicated
from tests.support.node import eventually
from tests.support.open_cores import Open5gsPcf, open5gs_pcrf
from tests.support.rx import PCF1, UE, bind
from tests.support.sessions import announced, connection

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("topology", ["sentinel"])]

CALL = name_for(b"call")


class Stage(Failover):
    """A failover after which the store stays unsettled until `settle`."""

    def __init__(self, core, redis, monkeypatch):
        super().__init__(redis)
        self._core, self._patch = core, monkeypatch
        self.nodes = []

    async def replica(self, **diameter):
        tables = {"redis": advised(self._redis, max_staleness=300), "server": {"drain_timeout": 1}}
        self.nodes.append(await self._core.replica(tables, **{"timeout": 15, **diameter}))
        return self.nodes[-1]

    async def kill(self):
        await super().kill(*self.nodes)

    async def promote(self):
        self._patch.setattr(outages, "SETTLE_SECONDS", inf)
        await super().promote()
        for store in (node.app.store for node in self.nodes):
            await eventually(lambda: _takes_writes(store), 60)  # noqa: B023

    async def settle(self):
        for node in self.nodes:
            await node.app.store.held.finish(1)
        self._patch.setattr(outages, "SETTLE_SECONDS", 0)
        for node in self.nodes:
            await node.app.store.held.finish(30)

    @contextlib.contextmanager
    def late(self, node):
        """Keeps a replica from making its held writes, as if it were slow to find the primary."""
        with self._patch.context() as patch:
            patch.setattr(node.app.store.held, "_may_try", lambda _: False)
            yield

    async def heard(self):
        """Waits until the replicas agree on the route that the call will have."""
        known = [node.app.services.rx_book.routes._held for node in self.nodes]
        await eventually(lambda: len({_known(each) for each in known}) == 1)

    async def route(self):
        return await read_route(self.nodes[0].app.store, CALL)


def _known(values):
    found = values.values.get(ROUTES + CALL)
    return found and found[:2]


async def _takes_writes(store):
    with contextlib.suppress(StoreError):
        await store.confirm(ROUTES)
        return not store.outages.current


@pytest.fixture
def redis(topology):
    with replicated(topology) as deployment:
        yield deployment


@pytest.fixture
def stage(core, redis, monkeypatch):
    return Stage(core, redis, monkeypatch)


@pytest.fixture
async def open5gs():
    async with Open5gsPcf() as pcf:
        yield pcf


async def result(peer, request):
    return (await peer.ask(request)).result


def audio_with(count):
    """Open5GS needs a new application session for each flow that is added."""
    return audio(*(sub(number, flows(4000 + number)) for number in range(2, count + 1)))


def commands(peer):
    return [each.command for each in peer.heard if each.command in (AAR, STR)]


async def test_a_call_whose_removal_a_failover_has_undone_is_removed_again(core, stage, redis):
    await core.keeping_pcf()
    await bind((node := await stage.replica()).http)
    pcscf, (primary,) = await core.pcscf(node), redis.primaries
    assert await result(pcscf, aar("call", UE)) == 2001
    stored = primary.call("GET", ROUTES + CALL)
    for request in (termination("call"), aar("again", UE), termination("again"), aar("again", UE)):
        assert await result(pcscf, request) == 2001
    # The replicas then have the route, as if the deletion had never reached them.
    assert primary.call("SET", ROUTES + CALL, stored, "NX")
    await stage.kill()
    await stage.promote()
    await stage.settle()

    async def is_removed():
        return not await stage.route()

    await eventually(is_removed)
    assert (await read_route(node.app.store, name_for(b"again"))).is_live


async def test_a_search_goes_on_to_the_next_entry_just_after_a_failover(core, stage):
    await open5gs_pcrf(core, host="first.epc.test")
    second = await open5gs_pcrf(core, UE)
    pcscf = await core.pcscf(await stage.replica(fallback=list(core.listed)))
    await stage.kill()
    await stage.promote()
    assert await result(pcscf, aar("call", UE)) == 2001
    assert second.sessions == {"call"}


async def test_a_call_that_a_search_has_placed_in_an_outage_is_not_sought_again(core, stage):
    first = await open5gs_pcrf(core, host="first.epc.test")
    second = await open5gs_pcrf(core, UE)
    pcscf = await core.pcscf(await stage.replica(fallback=list(core.listed)))
    await stage.kill()
    for _ in range(2):
        assert await result(pcscf, aar("call", UE)) == 2001
    assert commands(first) == [AAR]
    assert await result(pcscf, termination("call")) == 2001
    assert not second.sessions


async def test_a_later_aar_may_say_more_of_a_ue_without_a_binding(core, stage):
    await open5gs_pcrf(core, UE)
    pcscf = await core.pcscf(await stage.replica(fallback=list(core.listed)))
    assert await result(pcscf, aar("call", UE)) == 2001
    await stage.kill()
    assert await result(pcscf, aar("call", UE, subscriber(1, "001010000000001"))) == 2001


async def test_a_restarted_pcscf_uses_a_proxied_session_id_again(core, stage):
    pcf, node = await core.keeping_pcf(), await stage.replica()
    await bind(node.http)
    assert await result(await core.pcscf(node, state=1), aar("call", UE)) == 2001
    await stage.kill()
    assert await result(await core.pcscf(node, state=2), aar("call", UE)) == 2001
    assert commands(pcf) == [AAR, STR, AAR]
    await stage.promote()
    await stage.settle()
    route = await stage.route()
    assert (route.af_state, route.is_live) == (2, True)
    assert commands(pcf) == [AAR, STR, AAR]


async def test_a_restarted_pcscf_uses_a_translated_session_id_again(core, stage, pcf):
    node = await stage.replica(n5=True)
    await pcf.bind(node.http)
    assert await result(await core.pcscf(node, state=1), aar("call", UE, voice())) == 2001
    await stage.kill()
    assert await result(await core.pcscf(node, state=2), aar("call", UE, voice())) == 2001
    await stage.promote()
    await stage.settle()
    await eventually(lambda: len(pcf.sessions) == 1)
    assert (await stage.route()).translation.uri == pcf.url + next(iter(pcf.sessions))


async def test_a_request_that_took_the_detour_is_not_sent_again_from_the_inbox(
    core, stage, monkeypatch
):
    reading, receive = asyncio.Event(), Inboxes._receive

    async def busy(*arguments):
        await reading.wait()
        await receive(*arguments)

    async def after_the_kill(*arguments):
        await killed.wait()
        return await take_back(*arguments)

    killed, take_back = asyncio.Event(), Inboxes.take_back
    monkeypatch.setattr(Inboxes, "_receive", busy)
    monkeypatch.setattr(Inboxes, "take_back", after_the_kill)
    monkeypatch.setattr(handover, "_REMEMBER_SECONDS", 0.5)
    pcf = await core.keeping_pcf()
    holder, other = [await stage.replica(pcfs={}, timeout=20) for _ in range(2)]
    await pcf.connect(holder.diameter_port)
    await eventually(lambda: other.app.services.rx._directory.holders(PCF1.encode()))
    await bind(holder.http)
    pcscf, store = await core.pcscf(other), holder.app.store
    inbox = INBOXES + holder.app.services.rx._directory.own_id.encode()
    asking = asyncio.ensure_future(result(pcscf, aar("call", UE)))
    await eventually(lambda: store.read("LLEN", inbox))
    await stage.kill()
    killed.set()
    assert await asking == 2001
    assert await result(pcscf, termination("call")) == 2001
    await asyncio.sleep(2)

    await stage.promote()
    reading.set()

    async def is_read():
        return not await store.read("LLEN", inbox)

    await eventually(is_read)
    assert await result(pcscf, aar("next", UE)) == 2001
    assert list(pcf.sessions) == ["next"]


async def test_a_pcf_that_connects_to_another_replica_in_an_outage_is_reached(core, stage):
    pcf = await core.keeping_pcf()
    holder, other = [await stage.replica(pcfs={}) for _ in range(2)]
    await bind(holder.http)
    await stage.kill()
    await pcf.connect(holder.diameter_port)
    await eventually(lambda: other.app.services.rx._directory.holders(PCF1.encode()))
    assert await result(await core.pcscf(other), aar("call", UE)) == 2001


async def test_a_holder_that_was_lost_with_the_primary_is_passed_over(core, stage):
    pcf = await core.keeping_pcf()
    holder, other = [await stage.replica(pcfs={}) for _ in range(2)]
    await pcf.connect(holder.diameter_port)
    await bind(holder.http)
    directory = other.app.services.rx._directory

    async def knows_both():
        return len(await directory.holders(PCF1.encode(), fresh=True)) == 2

    await eventually(lambda: directory.holders(PCF1.encode()))
    async with announced(other.app.store, connection(PCF1, address="127.0.0.1:1")):
        await eventually(knows_both)
        await stage.kill()
        assert await result(await core.pcscf(other), aar("call", UE)) == 2001


async def test_an_str_removes_a_route_that_another_replica_has_yet_to_store(core, stage):
    await core.keeping_pcf()
    nodes = [await stage.replica() for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await bind(nodes[0].http)
    await stage.kill()
    assert await result(one, aar("call", UE)) == 2001
    await stage.heard()
    with stage.late(nodes[0]):
        await stage.promote()
        assert await result(two, termination("call")) == 2001
    await stage.settle()
    assert not await stage.route()


async def test_a_call_is_changed_as_another_replica_has_yet_to_store_it(core, stage, open5gs):
    nodes = [await stage.replica(n5=True) for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await open5gs.bind(nodes[0].http)
    assert await result(one, aar("call", UE, audio())) == 2001
    await stage.kill()
    assert await result(one, aar("call", UE, audio_with(2))) == 2001
    await stage.heard()
    with stage.late(nodes[0]):
        await stage.promote()
        assert await result(two, aar("call", UE, audio(rate=50000))) == 2001
    await stage.settle()
    (path,) = open5gs.sessions
    assert (await stage.route()).translation.uri == open5gs.url + path
    assert await result(one, termination("call")) == 2001
    await eventually(lambda: not open5gs.sessions)


async def test_a_new_route_waits_for_another_replica_to_remove_the_old_one(core, stage):
    pcf = await core.keeping_pcf()
    nodes = [await stage.replica() for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await bind(nodes[0].http)
    assert await result(one, aar("call", UE)) == 2001
    await stage.kill()
    assert await result(one, termination("call")) == 2001
    await stage.heard()
    assert await result(two, aar("call", UE)) == 2001
    with stage.late(nodes[0]):
        await stage.promote()
        await nodes[1].app.store.held.finish(1)
    await stage.settle()
    assert await stage.route()
    assert await result(two, termination("call")) == 2001
    assert not pcf.sessions


async def test_a_bearer_that_two_replicas_have_made_in_an_outage_is_left_once(
    core, stage, pcf, monkeypatch
):
    monkeypatch.setattr(sessions, "PROPOSAL_SECONDS", 0.3)
    # As when both are cut off from every server, neither hears of the other's route.
    monkeypatch.setattr(HeldValues, "_hear", lambda *_: None)
    one, other = await stage.replica(n5=True), await stage.replica(n5=True)
    await pcf.bind(one.http)
    first, second = await core.pcscf(one), await core.pcscf(other)
    await stage.kill()
    for pcscf in (first, first, second):
        assert await result(pcscf, aar("call", UE, voice())) == 2001
    assert len(pcf.sessions) == 2
    await stage.promote()
    await stage.settle()
    await eventually(lambda: len(pcf.sessions) == 1)
    assert (await stage.route()).translation.uri == pcf.url + next(iter(pcf.sessions))
    assert await result(second, termination("call")) == 2001
    await eventually(lambda: not pcf.sessions)


async def test_a_held_replacement_gives_way_to_a_later_one(core, stage, open5gs):
    nodes = [await stage.replica(n5=True) for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await open5gs.bind(nodes[0].http)
    assert await result(one, aar("call", UE, audio())) == 2001
    await stage.kill()
    assert await result(one, aar("call", UE, audio_with(2))) == 2001
    (replaced,) = open5gs.sessions
    await stage.heard()
    assert await result(two, aar("call", UE, audio_with(3))) == 2001
    await eventually(lambda: len(open5gs.sessions) == 1)
    (path,) = open5gs.sessions
    assert path != replaced
    with stage.late(nodes[0]):
        await stage.promote()
        await nodes[1].app.store.held.finish(5)
    await stage.settle()
    assert (await stage.route()).translation.uri == open5gs.url + path
    assert await result(one, termination("call")) == 2001
    await eventually(lambda: not open5gs.sessions)


async def test_a_deletion_that_failed_is_not_put_off_by_a_held_renewal(core, stage, pcf):
    nodes = [await stage.replica(n5=True) for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await pcf.bind(nodes[0].http)
    assert await result(one, aar("call", UE, voice())) == 2001
    await stage.kill()
    assert await result(one, aar("call", UE, voice(Flow_Status=3))) == 2001
    await stage.heard()
    pcf.interfere = lambda _: asyncio.sleep(0, 503)
    assert await result(two, termination("call")) == 2001
    pcf.interfere = None
    with stage.late(nodes[0]):
        await stage.promote()
        await nodes[1].app.store.held.finish(5)
    await stage.settle()
    await eventually(lambda: not pcf.sessions)


async def test_a_held_session_gives_way_to_the_one_that_has_its_uri_by_now(core, stage, pcf):
    nodes = [await stage.replica(n5=True) for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await pcf.bind(nodes[0].http)
    await stage.kill()
    assert await result(one, aar("lost", UE, voice())) == 2001
    await pcf.restart()
    assert await result(two, aar("call", UE, voice())) == 2001
    with stage.late(nodes[0]):
        await stage.promote()
        await nodes[1].app.store.held.finish(5)
    await stage.settle()
    assert await result(two, aar("call", UE, voice(Flow_Status=3))) == 2001
    assert await result(two, termination("call")) == 2001
    await eventually(lambda: not pcf.sessions)


async def test_a_call_does_not_expire_while_its_renewal_is_held(core, stage, monkeypatch):
    review = Checks.review_due
    monkeypatch.setattr(Checks, "review_due", lambda *_: asyncio.sleep(1))
    await core.keeping_pcf()
    renewer, keeper = [await stage.replica() for _ in range(2)]
    pcscf, book = await core.pcscf(renewer), keeper.app.services.rx_book
    await bind(renewer.http)
    assert await result(pcscf, aar("call", UE, Authorization_Lifetime=1)) == 2001
    await stage.kill()
    assert await result(pcscf, aar("call", UE, Authorization_Lifetime=7200)) == 2001
    with stage.late(renewer):
        await stage.promote()
        between = Between((route := await stage.route()).af, route.pcf)
        await eventually(lambda: book.lists.due(between, 1))
        with contextlib.suppress(StoreError):
            await review(keeper.app.services.rx._keeper._checks, between)
    await stage.settle()
    assert (await stage.route()).is_live


async def test_new_calls_leave_room_for_the_ends_of_others(core, stage, monkeypatch):
    await core.keeping_pcf()
    pcscf = await core.pcscf(node := await stage.replica())
    await bind(node.http)
    assert await result(pcscf, aar("call", UE)) == 2001
    await stage.kill()
    monkeypatch.setattr(held, "MOST_BYTES", 64 << 10)
    results = [await result(pcscf, aar(f"new{n}", UE)) for n in range(64)]
    assert (results[0], results[-1]) == (2001, 3004)
    assert await result(pcscf, termination("call")) == 2001
    await stage.promote()
    await stage.settle()
    assert not await stage.route()


async def test_calls_go_on_while_no_replica_confirms_a_write(core, stage, redis, open5gs):
    nodes = [await stage.replica(n5=True) for _ in range(2)]
    one, two = [await core.pcscf(node) for node in nodes]
    await open5gs.bind(nodes[0].http)
    assert await result(one, aar("call", UE, audio())) == 2001
    for replica in set(redis.servers) - set(redis.primaries):
        replica.kill()
    assert await result(one, aar("call", UE, audio_with(2))) == 2001
    assert not await _takes_writes(nodes[1].app.store)
    await stage.heard()
    assert await result(two, termination("call")) == 2001
    await eventually(lambda: not open5gs.sessions)
    assert await result(one, aar("next", UE, audio())) == 2001
    assert await result(one, termination("next")) == 2001
    await eventually(lambda: not open5gs.sessions)


async def test_a_missing_application_session_proves_nothing_for_long_after_an_outage(store):
    sessions = AppSessions(store)
    session = Translation(b"s", b"af", b"realm", "secret", {}, [], [], "http://127.0.0.1/1")
    assert await sessions.live(session) is None
    store.outages._ended_at = time.monotonic() - outages.SETTLE_SECONDS
    with pytest.raises(OutageError):
        await sessions.live(session)
    assert await sessions.renew(session, 60)
