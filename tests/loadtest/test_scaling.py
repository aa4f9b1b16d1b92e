"""Real replicas come and go behind a balancer, under requests on both protocols."""

import asyncio
import contextlib
import functools

import pytest

from loadtest.faults.bindings import Bindings
from loadtest.faults.caller import calling
from loadtest.faults.fleet import Fleet
from loadtest.relay import Relay
from tests.support.bindings import BINDINGS
from tests.support.node import eventually


@contextlib.asynccontextmanager
async def loaded_fleet(redis, **env):
    """One replica, and consumers that each hold a connection of either protocol to it."""
    async with contextlib.AsyncExitStack() as stack:
        balancer = await stack.enter_async_context(Relay())
        fleet = Fleet(balancer, {"NF_REDIS__URL": redis.url, "NF_REDIS__TIMEOUT": "10", **env})
        stack.callback(fleet.close)
        await asyncio.to_thread(fleet.add_replica)
        callers = [await stack.enter_async_context(calling(balancer.url)) for _ in range(6)]
        stop = asyncio.Event()

        async def discover(caller):
            while not stop.is_set():
                answer = await caller.call("GET", f"{BINDINGS}?ipv4Addr=192.0.2.1")
                assert answer.status == 204
                await asyncio.sleep(0.01)

        async with asyncio.TaskGroup() as group:
            for caller in callers:
                group.create_task(discover(caller))
            await eventually(lambda: all(caller.sent.total() > 30 for caller in callers))
            yield fleet, callers
            stop.set()


async def share_of_newcomer(fleet, callers):
    """Of the next few hundred requests."""

    def served():
        return [replica.metric("nf_requests_total") for replica in fleet.replicas]

    def sent():
        return sum(caller.sent.total() for caller in callers)

    before, enough = await asyncio.to_thread(served), sent() + 300
    await eventually(lambda: sent() > enough)
    old, new = (b - a for a, b in zip(before, await asyncio.to_thread(served), strict=True))
    return new / (old + new)


@pytest.mark.slow
async def test_a_replica_added_under_load_takes_its_share(redis):
    async with loaded_fleet(redis, NF_SERVER__MAX_CONNECTION_AGE="1") as (fleet, callers):
        await asyncio.to_thread(fleet.add_replica)

        async def balanced():
            return 0.4 < await share_of_newcomer(fleet, callers) < 0.6

        await eventually(balanced, 60)
        for protocol in ("http1", "http2"):
            metric = functools.partial(
                fleet.replicas[1].metric, "nf_connections", protocol=protocol
            )
            await eventually(functools.partial(asyncio.to_thread, metric))


@pytest.mark.slow
async def test_without_a_maximum_age_it_sits_idle(redis):
    async with loaded_fleet(redis) as (fleet, callers):
        await asyncio.to_thread(fleet.add_replica)
        assert await share_of_newcomer(fleet, callers) == 0


@pytest.mark.slow
async def test_a_rolling_restart_fails_no_request(redis):
    async with loaded_fleet(redis) as (fleet, callers):
        (old,) = fleet.replicas
        writer = Bindings(callers[0], seed=0)
        rolling = asyncio.create_task(asyncio.to_thread(fleet.roll))
        while not rolling.done():
            await asyncio.gather(*(writer.step() for _ in range(4)), asyncio.sleep(0.02))
        await rolling
        await writer.verify_all()
    assert old.process.returncode == 0
    assert writer.acknowledged
    assert writer.findings == []
    assert not any(caller.failed for caller in callers)
