"""A PCF that gives its URIs out again never has another's session patched or deleted."""

import asyncio
import itertools
from types import MappingProxyType

import pytest

from loadtest.relay import Relay
from loadtest.rx.messages import ASR, aar, termination
from nf.rx.procedures.lifecycle.checks import Checks
from nf.rx.store.keys import APP_SESSIONS
from tests.support.bindings import register
from tests.support.calls import audio, video
from tests.support.n5 import SESSIONS, N5Pcf, post
from tests.support.node import eventually
from tests.support.open_cores import Free5gcPcf, Open5gsPcf
from tests.support.rx import UE

B = "10.45.0.3"


class WithoutGet(Open5gsPcf):
    """It answers every GET with a bare 404, and does not say what it is."""

    headers = MappingProxyType({})

    def _read(self, session):
        return 404


@pytest.fixture(params=[N5Pcf, Open5gsPcf, WithoutGet, Free5gcPcf])
async def pcf(request):
    async with request.param() if request.param is N5Pcf else request.param(UE, B) as pcf:
        yield pcf


@pytest.fixture
async def node(core, pcf):
    node = await core.replica(n5=True)
    await pcf.bind(node.http)
    return node


@pytest.fixture
async def pcscf(core, node):
    """With A's call, which has the PCF's first URI."""
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("a", UE, audio()))).result == 2001
    return pcscf


async def another_af_calls(pcf, ue):
    getattr(pcf, "addresses", set()).add(ue)
    data = {"ueIpv4": ue, "notifUri": "http://127.0.0.1/theirs", "suppFeat": "0"}
    media = {"medComponents": {"1": {"medCompN": 1, "medType": "AUDIO"}}}
    assert await post(pcf.url + SESSIONS, json={"ascReqData": data | media}) == 201


def touched(pcf, path):
    return [r for r in pcf.requests if r.path.startswith(path) and r.method != "GET"]


@pytest.mark.parametrize(
    "request_of_a",
    [aar("a", UE, audio(), video()), termination("a"), termination("a", Required_Access_Info=0)],
    ids=["patch", "delete", "delete at once"],
)
async def test_another_afs_session_under_our_old_uri_is_left_alone(pcf, pcscf, store, request_of_a):
    (path,) = pcf.sessions
    await pcf.restart()
    await another_af_calls(pcf, B)
    assert list(pcf.sessions) == [path]
    assert (await pcscf.ask(request_of_a)).result in (2001, 5002)
    await eventually(lambda: _is_empty(store))
    await eventually(lambda: list(pcf.sessions) == [path])
    assert not touched(pcf, path)


async def test_a_session_whose_201_is_still_on_its_way_is_left_alone(node, pcf, pcscf):
    (path,) = pcf.sessions
    await pcf.restart()
    getattr(pcf, "addresses", set()).add(B)
    await pcf.bind(node.http, ipv4Addr=B)
    usual, release = pcf.respond, asyncio.Event()

    async def slow_for_b(request):
        answer = usual(request)
        answer = await answer if asyncio.iscoroutine(answer) else answer
        if B.encode() in request.body:
            await release.wait()
        return answer

    pcf.respond = slow_for_b
    calling = asyncio.create_task(pcscf.ask(aar("b", B, audio(ue=B))))
    await eventually(lambda: path in pcf.sessions)
    assert (await pcscf.ask(termination("a"))).result == 2001
    await eventually(lambda: [each for each in pcf.requests if each.method == "GET"])
    await asyncio.sleep(0.1)
    release.set()
    assert (await calling).result == 2001
    await eventually(lambda: list(pcf.sessions) == [path])
    assert not touched(pcf, path)


@pytest.mark.parametrize("members", [{}, {"dnn": "other", "supi": "imsi-001010000000099"}])
async def test_an_address_that_is_in_use_again_does_not_vouch_for_its_old_session(
    node, pcf, pcscf, store, members
):
    (path,) = pcf.sessions
    await pcf.restart()
    await pcf.bind(node.http, **members)
    await another_af_calls(pcf, UE)
    assert (await pcscf.ask(termination("a"))).result == 2001
    await eventually(lambda: _is_empty(store))
    assert (list(pcf.sessions), touched(pcf, path)) == ([path], [])


async def test_a_newer_binding_in_another_dnn_counts_as_a_restart_of_a_pcf_without_get(core):
    """The PCF answers just as one that has restarted and has given the URI to that subscriber."""
    async with Open5gsPcf() as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("a", UE, audio()))).result == 2001
        (path,) = pcf.sessions
        await pcf.bind(node.http, dnn="other", supi="imsi-001010000000099")
        await pcf.stop()
        await pcf.start()
        await eventually(lambda: pcscf.requests(ASR))
        assert (await pcscf.ask(termination("a"))).result == 2001
        assert (list(pcf.sessions), touched(pcf, path)) == ([path], [])


async def test_a_new_connection_alone_costs_no_call_and_leaves_no_session(node, pcf, pcscf):
    await register(node.http, dnn="another.network", supi="imsi-001010000000099")
    await pcscf.ask(aar("later", UE, audio(port=5000), Called_Station_Id="internet"))
    await pcf.stop()
    await pcf.start()
    await asyncio.sleep(0.05)
    for request in (aar("a", UE, audio(rate=50000)), termination("a"), termination("later")):
        assert (await pcscf.ask(request)).result == 2001
    await eventually(lambda: not pcf.sessions)
    assert not pcscf.requests(ASR)
    # The older session has vouched for the younger.
    assert not [r for r in pcf.requests if r.method == "GET" and r.path.endswith(("/2", "-2"))][1:]


@pytest.mark.slow
async def test_the_calls_of_a_restarted_pcf_are_aborted_unasked(node, pcf, pcscf):
    for n in range(20):
        await pcscf.ask(aar(str(n), UE, audio(port=5000 + 2 * n)))
    await pcf.restart()
    getattr(pcf, "addresses", set()).add(B)
    await pcf.bind(node.http, ipv4Addr=B)
    assert (await pcscf.ask(aar("b", B, audio(ue=B)))).result == 2001
    await eventually(lambda: len(pcscf.requests(ASR)) == 21)
    assert "b" not in {each["Session-Id"] for each in pcscf.requests(ASR)}
    await eventually(lambda: len(pcf.sessions) == 1)


@pytest.mark.slow
async def test_no_call_fails_when_the_connection_goes_half_open(core):
    async with Open5gsPcf() as pcf, Relay(pcf.port) as firewall:
        pcf.port = firewall.port
        node = await core.replica(n5=True)
        await pcf.bind(node.http)
        pcscf, names = await core.pcscf(node), map(str, itertools.count())
        for first in (lambda name: aar(name, UE, audio()), lambda _: aar("old", UE, video())):
            assert (await pcscf.ask(aar("old", UE, audio()))).result == 2001
            firewall.forget_connections()
            answers = await asyncio.gather(*(pcscf.ask(first(next(names))) for _ in range(2)))
            assert [each.result for each in answers] == [2001] * 2
        await eventually(lambda: len(pcf.sessions) == 3)


@pytest.mark.slow
async def test_a_call_is_aborted_if_its_worker_dies_while_replacing_its_session(core, redis, store):
    async with Open5gsPcf() as pcf:
        node = await core.replica(n5=True, timeout=0.3)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("a", UE, video()))).result == 2001
        pcf.interfere(lambda r, serve: asyncio.sleep(99) if r.path == SESSIONS else serve())
        assert (await pcscf.ask(aar("a", UE, audio()))).result == 3002
        # A dead worker's lease runs out, and nothing else of it happens.
        (lease,) = (key for key in redis.keys() if b"lease:rx:" in key)  # noqa: SIM118
        await store.write("DEL", lease)
        await eventually(lambda: pcscf.requests(ASR), 10)
        await pcf.stop()
        await pcf.start()


async def test_a_session_without_a_binding_is_checked_once(core):
    async with Open5gsPcf() as pcf:
        pcscf = await core.pcscf(await core.replica(fallback=[pcf.url]))
        assert (await pcscf.ask(aar("a", UE, audio()))).result == 2001
        await pcf.stop()
        await pcf.start()
        await asyncio.sleep(0.05)
        for rate in range(41001, 41006):
            assert (await pcscf.ask(aar("a", UE, audio(rate=rate)))).result == 2001
        # The background check may have run at the same moment.
        assert len([each for each in pcf.requests if b"/trial" in each.body]) <= 4


@pytest.mark.slow
async def test_a_trial_session_that_is_created_too_late_is_deleted(core):
    async def slow_trial(request, serve):
        if b"/trial" in request.body:
            await answer_it.wait()
        return serve()

    answer_it = asyncio.Event()
    async with Open5gsPcf() as pcf:
        node = await core.replica(n5=True, timeout=1.5)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("a", UE, audio()))).result == 2001
        pcf.interfere(slow_trial)
        await pcf.stop()
        await pcf.start()
        await asyncio.sleep(0.05)
        assert (await pcscf.ask(aar("a", UE, audio(rate=41001)))).result == 3002
        answer_it.set()
        await eventually(lambda: any(each.path.endswith("/delete") for each in pcf.requests))
        await eventually(lambda: len(pcf.sessions) == 1)


class Curt(Free5gcPcf):
    """Like the real one, it closes its connection as soon as that is idle."""

    async def _answer(self, connection, writer, stream, request):
        await super()._answer(connection, writer, stream, request)
        if not connection.open_inbound_streams:
            connection.close_connection()
            writer.write(connection.data_to_send())


async def test_a_pcf_that_keeps_no_connection_fails_no_call(core):
    async with Curt() as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        for request in (
            *(aar("a", UE, audio(rate=41000 + n)) for n in range(10)),
            termination("a"),
        ):
            assert (await pcscf.ask(request)).result == 2001
        await eventually(lambda: not pcf.sessions)
        assert (pcf.connections > 10, pcscf.requests(ASR)) == (True, [])


class BehindAProxy(Curt):
    """Once it is `exiting`, it ends after its next GET. Its port takes connections meanwhile."""

    exiting, is_down = False, False

    async def _answer(self, connection, writer, stream, request):
        self.is_down = self.is_down or (self.exiting and request.method == "GET")
        await super()._answer(connection, writer, stream, request)

    async def _talk(self, reader, writer):
        await eventually(lambda: not self.is_down)
        await super()._talk(reader, writer)


async def test_a_request_that_waits_for_a_connection_after_its_check_is_checked_again(
    core, store, monkeypatch
):
    # The GET of a background check must not be the PCF's last.
    monkeypatch.setattr(Checks, "watch_n5", lambda *_: asyncio.sleep(60))
    async with BehindAProxy(UE, B) as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("a", UE, audio()))).result == 2001
        ((path, session),) = pcf.sessions.items()
        pcf.exiting = True
        assert (await pcscf.ask(termination("a"))).result == 2001
        await eventually(lambda: pcf.is_down)
        await asyncio.sleep(0.5)
        session["data"] |= {"ueIpv4": B, "notifUri": "http://127.0.0.1/theirs"}
        pcf.exiting = pcf.is_down = False
        await eventually(lambda: _is_empty(store))
        assert (list(pcf.sessions), touched(pcf, path)) == ([path], [])


async def _is_empty(store):
    return not await store.read("EXISTS", APP_SESSIONS)
