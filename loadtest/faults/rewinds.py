"""The faults that take the whole store back in time, and what must follow from each."""

import asyncio
import json
from collections.abc import Callable

from loadtest.faults.caller import Caller
from loadtest.faults.fleet import Fleet
from loadtest.faults.nrf import Nrf
from loadtest.faults.traffic import Traffic
from loadtest.faults.workload import Finding, Workload
from loadtest.stores import Deployment, wait_until


async def restore(traffic: Traffic, caller: Caller, redis: Deployment, fleet: Fleet) -> None:
    file = str(redis.directory / "nf.backup")
    async with traffic.flowing():
        with traffic.in_each(Workload.saving):
            await asyncio.to_thread(fleet.command, "backup", file)
        await caller.calm(1.5)
    with traffic.in_each(lambda workload: workload.rewinding(emptied=False)):
        async with traffic.flowing():
            await asyncio.to_thread(fleet.command, "restore", file, "--replace")
            await caller.calm(1)


async def empty(
    traffic: Traffic, caller: Caller, redis: Deployment, fleet: Fleet, nrf: Nrf
) -> list[Finding]:
    before = dict(nrf.recovery_times)
    lines = {replica: len(replica.logs) for replica in fleet.replicas}
    signs: dict[str, Callable[[], object]] = {
        "a later recoveryTime": lambda: (
            before
            and all(
                (nrf.recovery_times[kind] or "") > (time or "") for kind, time in before.items()
            )
        ),
        "an error in each log": lambda: all(
            any("lost all its data" in line["message"] for line in replica.logs[count:])
            for replica, count in lines.items()
        ),
        "the metric": lambda: fleet.replicas[0].metric("nf_redis_emptied_timestamp_seconds"),
        "a warning in nf status": lambda: "lost all its data" in _warnings(fleet),
    }
    findings = []
    with traffic.in_each(lambda workload: workload.rewinding(emptied=True)):
        async with traffic.flowing():
            await asyncio.to_thread(redis.flush)
            for sign, shown in signs.items():
                try:
                    await asyncio.to_thread(wait_until, shown, sign, 10)
                except TimeoutError:
                    findings.append(Finding("unnoticed", f"an emptied store did not bring {sign}"))
            await caller.calm(1)
            await traffic.subscribers.subscribe()
            await caller.calm(1)
    return findings


def _warnings(fleet: Fleet) -> str:
    # The command exits with 1 while the peers' requests are refused.
    return str(json.loads(fleet.command("status", "--json", check=False) or "{}").get("warnings"))
