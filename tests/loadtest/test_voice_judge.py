"""The judge of the voice calls passes sound peers, and fails each kind of damage.

No nf runs here. The P-CSCF dials its PCF directly, and the tests play nf's part over N5.
"""

import asyncio
import contextlib
import json
import ssl
from time import monotonic

import pytest

from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.diameter_pcf import DiameterPcf
from loadtest.faults.voice.judge import Judge, Period
from loadtest.faults.voice.n5_pcfs import Open5gsPcf
from loadtest.faults.voice.pcscf import Pcscf
from loadtest.rx import messages
from nf.http.client import Client
from tests.support.node import eventually

SESSIONS = "/npcf-policyauthorization/v1/app-sessions"


def kinds(judge, calls, pcf):
    live = [call for call in calls if call.state == "live"]
    return [each.kind for each in judge.findings + judge.differences(live, pcf.sessions.values())]


class Direct:
    def __init__(self):
        self.judge, self.calls = Judge(), []
        self.pcscf = Pcscf("pcscf.ims.test", self.judge, 0, types_requests=False)
        self.pcf = DiameterPcf("pcf.5gc.test", self.judge, 0, takes_one_connection=False)

    @property
    def kinds(self):
        return kinds(self.judge, self.calls, self.pcf)

    async def call(self, *, attached=True):
        await eventually(lambda: self.pcscf.links)
        self.calls.append(call := Call(len(self.calls), self.pcscf.name, self.pcf.name))
        if attached:
            self.pcf.attach(call)
        self.pcscf.set_up(call)
        await eventually(lambda: not call.busy)
        return call


@pytest.fixture
async def direct():
    peers = Direct()
    async with peers.pcscf.started(), peers.pcf.started():
        peers.pcscf.spawn(peers.pcscf.follow(lambda: [peers.pcf.port]))
        yield peers


async def test_sound_calls_have_no_finding(direct):
    changed, ended, aborted = [await direct.call() for _ in range(3)]
    direct.pcscf.modify(changed)
    direct.pcscf.hang_up(ended)
    await direct.pcf.abort(aborted.session_id, aborted)
    await eventually(lambda: len(direct.pcf.sessions) == 1 and not direct.pcscf.awaited)
    assert (changed.state, direct.kinds) == ("live", [])


async def test_a_restarted_pcscf_leaves_an_orphan_and_reuses_its_id(direct):
    await direct.call()
    await direct.pcscf.restart(0)
    assert direct.kinds == ["orphan"]
    await direct.call()
    assert direct.kinds == ["misdirected", "orphan", "bearerless"]


async def test_a_restarted_pcf_leaves_a_call_without_a_bearer(direct):
    await direct.call()
    await direct.pcf.restart(0)
    assert direct.kinds == ["bearerless"]


async def test_an_asr_or_an_str_without_a_reason_cuts_a_call(direct):
    first, second = await direct.call(), await direct.call()
    direct.pcf.links[0].write(messages.in_session(messages.ASR, first.session_id))
    direct.pcscf.links[0].write(messages.termination(second.session_id))
    await eventually(lambda: not direct.pcf.sessions)
    assert direct.kinds == ["cut", "cut", "bearerless"]


async def test_a_call_may_fail_only_at_a_troubled_peer(direct):
    direct.judge.peer_faults.append(Period(monotonic()))
    direct.judge.troubles.append((direct.pcf.name, trouble := Period(monotonic())))
    await direct.call(attached=False)
    assert direct.kinds == []
    trouble.end = monotonic()
    await direct.call(attached=False)
    assert direct.kinds == ["call"]


async def test_a_hung_peer_handles_everything_afterwards(direct):
    call = await direct.call()
    hanging = asyncio.create_task(direct.pcf.hang(0.5))
    direct.pcscf.hang_up(call)
    await asyncio.sleep(0.1)
    assert direct.kinds == ["orphan"]
    await hanging
    assert direct.kinds == []


class OverN5:
    def __init__(self, http):
        self.judge, self.calls, self.http = Judge(), [], http
        self.pcf = Open5gsPcf("open5gs", self.judge, 0, None)

    @property
    def kinds(self):
        return kinds(self.judge, self.calls, self.pcf)

    async def send(self, method, path, members=None):
        url = f"http://127.0.0.1:{self.pcf.port}{SESSIONS}{path}"
        body = json.dumps({"ascReqData": members}).encode()
        return (await self.http.request(method, url, body=body)).status

    async def call(self):
        self.calls.append(call := Call(len(self.calls), "pcscf", self.pcf.name, "opening"))
        self.pcf.attach(call)
        await self.send(
            "POST", "", {"ueIpv4": call.ue, "suppFeat": "0", "notifUri": ""} | media(call)
        )
        call.state, call.first_result = "live", 2001
        return call

    @contextlib.asynccontextmanager
    async def creating(self):
        """Runs its block between a session's creation and the 201."""
        answers = []
        self.pcf._soon = answers.append
        creation = asyncio.create_task(self.call())
        await eventually(lambda: answers)
        yield
        answers[0]()
        creation.cancel()
        await asyncio.gather(creation, return_exceptions=True)


def media(call):
    return {"medComponents": {"1": {"marBwDl": f"{call.rate} bps"}}}


@pytest.fixture
async def n5():
    peers = OverN5(Client(ssl.create_default_context))
    async with peers.pcf.started():
        yield peers
    await peers.http.close()


@pytest.mark.parametrize("number", [1, 2], ids=["another AF's", "another UE's"])
@pytest.mark.parametrize(("method", "action"), [("PATCH", ""), ("POST", "/delete")])
async def test_a_number_from_before_a_restart_hits_another_session(n5, number, method, action):
    old, other = await n5.call(), await n5.call()
    n5.pcf.sessions.pop("2")
    await n5.pcf.restart(0.05)
    old.state = other.state = "over"
    await n5.call()
    assert [await n5.send("GET", f"/{n}") for n in (1, 2, 3)] == [405, 405, 404]
    assert n5.kinds == []
    await n5.send(method, f"/{number}{action}", media(old))
    assert n5.kinds[0] == "misdirected"


async def test_a_201_that_a_half_open_connection_swallows_is_excused(n5):
    async with n5.creating():
        n5.pcf.half_open()
    assert (len(n5.pcf.sessions), n5.kinds) == (1, [])


@pytest.mark.parametrize(("killed", "found"), [(True, []), (False, ["orphan"])])
async def test_a_closed_connection_is_excused_only_by_a_kill(n5, killed, found):
    if killed:
        n5.judge.kills.append(Period(monotonic()))
    async with n5.creating():
        await n5.http.close()
        await eventually(lambda: n5.pcf.sockets[0].dropped_at)
    assert (len(n5.pcf.sessions), n5.kinds) == (1, found)


async def test_a_kill_does_not_excuse_a_session_whose_aar_was_answered(n5):
    n5.judge.kills.append(Period(monotonic()))
    (await n5.call()).state = "over"
    await n5.http.close()
    await eventually(lambda: n5.pcf.sockets[0].dropped_at)
    assert n5.kinds == ["orphan"]
