"""A rolling upgrade from each earlier release, and back, under traffic."""

import asyncio
import contextlib
import functools
import io
import json
import subprocess
import tarfile
from collections import Counter
from pathlib import Path

import pytest

from loadtest.faults.caller import calling
from loadtest.faults.fleet import Fleet
from loadtest.faults.traffic import Traffic
from loadtest.faults.voice.judge import Period
from loadtest.faults.voice.workload import Voice
from loadtest.relay import Relay
from loadtest.rx.messages import BSF, RAR, aar, termination
from nf import __version__
from tests.bdt import af
from tests.bdt.consumer import hours
from tests.support.bindings import SUBSCRIPTIONS
from tests.support.calls import actions, audio, component, supported, text, video
from tests.support.n5 import N5Pcf
from tests.support.node import client, eventually
from tests.support.open_cores import PCRF, open5gs_pcrf
from tests.support.rx import UE, bind, from_pcf
from tests.support.tools import lacking, require

FIRST_RELEASE, SECOND_RELEASE = "3d270f7", "61a18e2"
SECONDS_IN_EACH_STATE = 2
PATIENCE = 9
"""A timeout that a busy machine does not reach, and that the stand-ins outwait."""


def release(commit, directory):
    """The environment in which `nf` is the release of this commit."""
    require("git")
    command = ["git", "-C", Path(__file__).parents[1], "archive", commit, "nf"]
    if (archived := subprocess.run(command, capture_output=True)).returncode:
        lacking(f"this checkout lacks commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archived.stdout)) as archive:
        archive.extractall(directory, filter="data")
    return {"PYTHONPATH": str(directory), "PYTHONSAFEPATH": "1"}


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return release(FIRST_RELEASE, tmp_path_factory.mktemp("first")) | {"NF_DIAMETER__PORT": None}


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return release(SECOND_RELEASE, tmp_path_factory.mktemp("second"))


def with_diameter(pcfs):
    settings = {"ENABLED": "1", "ORIGIN_HOST": BSF, "N5": "1", "PCFS": json.dumps(pcfs)}
    timeouts = dict.fromkeys(("NF_DIAMETER__TIMEOUT", "NF_REDIS__TIMEOUT"), str(PATIENCE))
    return {f"NF_DIAMETER__{name}": value for name, value in settings.items()} | timeouts


@pytest.mark.slow
async def test_calls_go_on_through_either_release_whichever_has_opened_them(
    core, redis, spawn, second_release
):
    pcrf = await open5gs_pcrf(core, on_4g := "10.46.0.2")
    pcrf.takes_one_connection = False
    environment = with_diameter(core.listed) | second_release
    process = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=environment)
    node = await core.replica(n5=True, fallback=[PCRF])
    old, new = await core.pcscf(process), await core.pcscf(node, "pcscf2.ims.test")
    assert (await old.ask(aar("4G", on_4g))).result == 5065
    requests = ((new, aar("4G", on_4g)), (old, aar("4G", on_4g)), (old, termination("4G")))
    assert [(await pcscf.ask(request)).result for pcscf, request in requests] == [2001] * 3
    assert not pcrf.sessions

    async with N5Pcf() as pcf:
        await pcf.bind(node.http)
        for name, (one, other) in enumerate(((old, new), (new, old))):
            steps = [
                (one, [audio(), video(), *actions(6, 17), supported(1, 0, 5)], "12"),
                (other, [video(Flow_Status=4)], "1"),
                (one, [audio(rate=20000), text()], "13"),
                (other, [component(3, Flow_Status=4)], "1"),
            ]
            for count, (pcscf, members, live) in enumerate(steps, 1):
                assert (await pcscf.ask(aar(str(name), UE, *members))).result == 2001
                held = pcf.session["medComponents"]
                assert {n for n in held if held[n].get("fStatus") != "REMOVED"} == set(live)
                assert await pcf.notify("ACCESS_TYPE_CHANGE", accessType="3GPP_ACCESS") == 204
                assert len(old.requests(RAR) + new.requests(RAR)) == 4 * name + count
            assert (await one.ask(termination(str(name)))).result == 2001
            await eventually(lambda: not pcf.sessions)


@pytest.mark.slow
@pytest.mark.parametrize("holder", ["old", "new"])
async def test_either_release_reaches_a_pcf_over_the_others_connection(
    core, redis, spawn, second_release, holder
):
    pcf = await core.keeping_pcf()
    pcf.takes_one_connection = True
    environment = with_diameter(core.listed) | second_release

    def start(which):
        if which == "new":
            return core.replica(timeout=PATIENCE)
        return asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=environment)

    first = await start(holder)
    await eventually(lambda: pcf.usable)
    other = await start("new" if holder == "old" else "old")
    async with client(first.url) as http:
        await bind(http)
    pcscf = await core.pcscf(other)
    assert (await pcscf.ask(aar("call", UE))).result == 2001
    assert (await pcf.ask(from_pcf(RAR, "call"))).result == 2001
    if holder == "old":
        # This release then takes the connection over, though the PCF has so far refused it.
        assert await asyncio.to_thread(first.stop) == 0
    assert (await pcscf.ask(termination("call"))).result == 2001
    assert (len(pcf.usable), len(pcscf.requests(RAR)), pcf.sessions) == (1, 1, {})


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["single", "cluster"])
async def test_no_call_fails_or_is_cut_on_the_way_up_or_back(second_release, redis):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        balancer = await enter(Relay())
        caller = await enter(calling(balancer.url))
        # PCFs speak HTTP/2. HTTP/1.1 has no orderly way to end a connection that is idle.
        caller.only_http2 = True
        voice = Voice(caller, seed=1)
        judge, peers, results = voice.judge, voice.peers, Counter()
        judge.exchanged = lambda call, kind, port, sent, result: results.update([(kind, result)])
        # The judge now makes a finding, with its history, of each call whose request fails.
        judge.peer_faults.append(Period(0))
        for pcf in peers.pcfs:
            pcf.abort = functools.partial(abort_if_idle, pcf.abort)
        # 0.1.0 can answer 3002 just as a PCF's only connection moves to another replica.
        peers.pcfs[0].takes_one_connection = False
        settings = {"NF_REDIS__URL": redis.url, "NF_SERVER__API_ROOT": balancer.url}
        fleet = Fleet(balancer, settings | with_diameter(await enter(peers.started())))
        stack.callback(fleet.close)
        new, old = fleet.env, fleet.env | second_release
        fleet.env = old
        await asyncio.to_thread(fleet.start)
        peers.follow(lambda: [replica.diameter_port for replica in fleet.replicas])

        async def change_every_call():
            await eventually(peers.are_connected)
            for pcscf in peers.pcscfs:
                for call in list(pcscf.calls.values()):
                    if call.state == "live" and not call.busy:
                        pcscf.modify(call)
                        await asyncio.sleep(0.005)

        async with voice.flowing():
            await eventually(lambda: len(peers.live_calls) > 40)
            lasting = peers.live_calls
            for step, env in enumerate((new, new, old, old), 1):
                fleet.env, judge.phase = env, f"step {step}"
                replacements = fleet.replace_replica, fleet.replace_notifier
                await asyncio.gather(*map(asyncio.to_thread, replacements))
                await change_every_call()
                if step == 1:
                    assert await versions(fleet.replicas[-1]) == {"0.1.0", __version__}
        lasted = {call.pcf for call in lasting if call.state == "live" and call.changes}
        await voice.compare_and_hang_up()
        assert judge.findings == []
        assert (caller.failed.total(), peers.sessions) == (0, [])
    accepted = {(kind, 2001) for kind in ("AAR", "later AAR", "STR")}
    assert accepted <= results.keys() <= {*accepted, ("ASR", 2001), ("termination", 204)}
    assert lasted == {pcf.name for pcf in peers.pcfs}
    assert all(judge.attempted[f"step {step}"] for step in range(1, 5))


async def abort_if_idle(abort, key, call):
    """Keeps a call's STR from overtaking its AAR, which can reopen the session in any release."""
    if not call.busy:
        call.busy = True
        await abort(key, call)


async def versions(replica):
    """The versions of nf that a replica's status lists. Nothing there may be critical."""
    async with client(replica.ops_url, http2=False, checked=False) as ops:
        status = (await ops.get("/admin/v1/status")).json()
    assert status["health"] != "critical", status["findings"]
    return {each["version"] for each in status["replicas"]}


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["single", "cluster"])
async def test_nothing_fails_or_is_lost_on_the_way_up_or_back(
    first_release, redis, store, tmp_path
):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        balancer = await enter(Relay())
        settings = {"NF_REDIS__URL": redis.url, "NF_SERVER__API_ROOT": balancer.url}
        fleet = Fleet(balancer, settings)
        stack.callback(fleet.close)
        current, first = fleet.env, fleet.env | first_release
        fleet.env = first
        await asyncio.to_thread(fleet.start)
        caller = await enter(calling(balancer.url))
        traffic, states = Traffic(caller, seed=1), []
        await enter(traffic.subscribers.subscribed())

        async def stay():
            """Only this release has a console."""
            states.append(sum('"console"' in replica.output for replica in fleet.replicas))
            caller.phase = f"state {len(states)}"
            await asyncio.sleep(SECONDS_IN_EACH_STATE)

        for env in (current, first):
            async with traffic.flowing():
                await stay()
                fleet.env = env
                for _ in range(2):
                    await asyncio.to_thread(fleet.replace_replica)
                    await asyncio.to_thread(fleet.replace_notifier)
                    await stay()
            assert await traffic.check_resources() == []
            assert await traffic.check_subscribers(redis) == []
            if env is current:
                # These leave data that the first release does not know.
                events = {"events": ["PCF_UE_BINDING_REGISTRATION"], "notifCorreId": "c"}
                lasting = {"supi": "imsi-999990000000001", "expiry": hours(1, 2)["stopTime"]}
                subscription = events | lasting | {"notifUri": "http://127.0.0.1:9/never-called"}
                # The traffic's own transfers begin a day later, and may fill their hours.
                transfer = af.transfer(-16, -13, load=0.0001)
                made = [
                    await caller.call("POST", SUBSCRIPTIONS, subscription),
                    await caller.call("POST", af.SUBSCRIPTIONS, transfer),
                ]
                assert [answer.status for answer in made] == [201, 201]
                await asyncio.to_thread(
                    fleet.command, "bdt", "degrade", "--factor", "1", "--stop", "1h"
                )
        await asyncio.to_thread(fleet.command, "backup", str(tmp_path / "first.backup"))
        assert await traffic.check(redis, store) == []
        assert (await caller.call("DELETE", made[0].location)).status == 204
    assert states == [0, 1, 2, 2, 1, 0]
    assert caller.failed.total() == 0
    assert all(caller.sent[f"state {number}"] > 20 for number in range(1, 7))
    assert all(workload.acknowledged for workload in traffic.workloads)
    assert traffic.subscribers.notifications
