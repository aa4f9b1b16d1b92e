"""A rolling upgrade from the first release, and back, under the fault harness's traffic."""

import asyncio
import contextlib
import io
import subprocess
import tarfile
from pathlib import Path

import pytest

from loadtest.faults.caller import calling
from loadtest.faults.fleet import Fleet
from loadtest.faults.traffic import Traffic
from loadtest.relay import Relay
from tests.bdt import af
from tests.bdt.consumer import hours
from tests.support.bindings import SUBSCRIPTIONS
from tests.support.tools import lacking, require

FIRST_RELEASE = "3d270f7"
SECONDS_IN_EACH_STATE = 2


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """The environment in which `nf` is that release."""
    require("git")
    command = ["git", "-C", Path(__file__).parents[1], "archive", FIRST_RELEASE, "nf"]
    if (archived := subprocess.run(command, capture_output=True)).returncode:
        lacking(f"this checkout lacks commit {FIRST_RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archived.stdout)) as archive:
        archive.extractall(directory := tmp_path_factory.mktemp("first"), filter="data")
    return {"PYTHONPATH": str(directory), "PYTHONSAFEPATH": "1", "NF_DIAMETER__PORT": None}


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

        for release in (current, first):
            async with traffic.flowing():
                await stay()
                fleet.env = release
                for _ in range(2):
                    await asyncio.to_thread(fleet.replace_replica)
                    await asyncio.to_thread(fleet.replace_notifier)
                    await stay()
            assert await traffic.check_resources() == []
            assert await traffic.check_subscribers(redis) == []
            if release is current:
                # These leave data that the first release does not know.
                events = {"events": ["PCF_UE_BINDING_REGISTRATION"], "notifCorreId": "c"}
                lasting = {"supi": "imsi-999990000000001", "expiry": hours(1, 2)["stopTime"]}
                subscription = events | lasting | {"notifUri": "http://127.0.0.1:9/never-called"}
                made = [
                    await caller.call("POST", SUBSCRIPTIONS, subscription),
                    await caller.call("POST", af.SUBSCRIPTIONS, af.transfer(load=0.0001)),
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
