"""One run: start everything, keep traffic flowing through each fault in turn, and check."""

import asyncio
import contextlib
import itertools
import json
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeGuard, get_args

from redis.crc import key_slot

from loadtest.faults import logs, outages, partitions, rewinds
from loadtest.faults.caller import Caller, calling
from loadtest.faults.fleet import Fleet
from loadtest.faults.nrf import Nrf
from loadtest.faults.rx import RxPeers, RxSessions
from loadtest.faults.steady import sbi
from loadtest.faults.steady.history import Outage
from loadtest.faults.steady.summary import Trial
from loadtest.faults.steady.trials import Trials
from loadtest.faults.steady.voice import Site
from loadtest.faults.traffic import Traffic
from loadtest.faults.voice.peers import PeerFault
from loadtest.faults.voice.workload import Comparison, Voice
from loadtest.faults.workload import Finding
from loadtest.relay import Relay
from loadtest.rx import messages
from loadtest.stores import SLOTS, Deployment, wait_until
from nf.diameter.settings import DiameterSettings
from nf.store.opening import connected
from nf.store.settings import RedisSettings

Fault = Literal[
    "empty",
    "restore",
    PeerFault,
    "kill-workers",
    "kill-replica",
    "kill-notifiers",
    "flush-scripts",
    "roll",
    "reshard",
    "kill-primary",
    "demote",
    "switchover",
    "cut-replicas",
    "cut-primary",
    "cut-nf",
]
PARTITIONS = ("cut-replicas", "cut-primary", "cut-nf")

_REWINDS = ("empty", "restore")
_KILLS = ("kill-workers", "kill-replica", "kill-notifiers")
_FAILOVERS = ("kill-primary", "demote", "cut-primary")
DIAMETER = {
    "NF_DIAMETER__ENABLED": "true",
    "NF_DIAMETER__N5": "true",
    "NF_DIAMETER__ORIGIN_HOST": messages.BSF,
}
# The machine is busy, and the stand-in PCFs share a process with all the traffic.
_LONG_TIMEOUT = 5
_SITE = Site("local")
_TAGS = (b"{pfd}", b"{bsf}", b"{bdt}")
_RESHARDED_SLOTS = 200
_CALM_SECONDS = 1.0
# Longer than a request can hang before it fails.
_RESUMED_SECONDS = 3
_PATIENCE_MILLISECONDS = 5000
_ADVISED = ("min-replicas-to-write 1", "min-replicas-max-lag 3")


@dataclass(frozen=True, slots=True)
class Options:
    topology: str
    faults: Sequence[Fault]
    wait_replicas: bool
    lag: float
    rounds: int
    seed: int
    settings: Mapping[str, str]
    """Further variables for nf."""
    logs: Path | None

    def is_strict(self, fault: str) -> bool:
        """Whether the steady peers must be spared this fault."""
        return self.wait_replicas and fault in ("kill-primary", "lose-site", "cut-site")

    @property
    def diameter_timeout(self) -> float:
        return (
            DiameterSettings().timeout if all(map(self.is_strict, self.faults)) else _LONG_TIMEOUT
        )

    @property
    def pcscf_patience(self) -> float:
        """With the default timeout, this is the three seconds that Kamailio is given."""
        return self.diameter_timeout + 1


@dataclass(frozen=True, slots=True)
class Report:
    requests: dict[str, tuple[int, int]]
    """Sent and failed, by fault."""
    writes: dict[str, tuple[int, int]]
    """Acknowledged and uncertain, by kind of resource."""
    notifications: int
    findings: list[Finding]
    calls: dict[str, tuple[int, int]]
    """The voice calls that were attempted and those that failed, by fault."""
    comparisons: list[Comparison]
    trials: list[Trial]
    """What the steady peers saw of each fault. Their findings are among `findings` too."""


async def run(options: Options) -> Report:
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        redis = stack.enter_context(_deploy(options))
        balancer = await enter(Relay())
        nrf, rx = Nrf(), RxPeers()
        voice = Voice(await enter(calling(balancer.url)), options.seed)
        pcfs = await enter(rx.listening()) | await enter(voice.peers.started())
        trials = Trials([_SITE], await enter(sbi.connected()), options.seed, options.pcscf_patience)
        if any(map(options.is_strict, options.faults)):
            pcfs |= await enter(trials.started())
        settings = {
            "NF_REDIS__URL": redis.url,
            "NF_REDIS__WAIT_REPLICAS": str(int(options.wait_replicas)),
            "NF_NRF__URI": await enter(nrf.listening()),
            "NF_SERVER__API_ROOT": balancer.url,
            "NF_NOTIFIER__ALLOW": json.dumps(["127.0.0.1/32"]),
            "NF_DIAMETER__PCFS": json.dumps(pcfs),
            "NF_DIAMETER__TIMEOUT": str(options.diameter_timeout),
            **DIAMETER,
            **options.settings,
        }
        fleet = Fleet(balancer, settings)
        stack.callback(fleet.close)
        if options.logs:
            stack.callback(logs.keep, options.logs, fleet.started, redis, trials.histories)
        await asyncio.to_thread(fleet.start)
        caller = await enter(calling(balancer.url))
        await enter(rx.following(fleet))
        voice.peers.follow(lambda: [replica.diameter_port for replica in fleet.replicas])
        traffic = Traffic(caller, options.seed, RxSessions(caller, options.seed, rx.pcscf))
        await enter(traffic.subscribers.subscribed())

        findings: list[Finding] = []
        async with traffic.flowing(), voice.flowing():
            await caller.calm(_CALM_SECONDS)
        for turn, fault in itertools.product(range(options.rounds), options.faults):
            if loses_writes := _loses_writes(fault, options):
                # No store can end the sessions that it has lost, so the calls stay out of this.
                await voice.compare_and_hang_up()
            if fault in _REWINDS:
                # Going back in time would cover up whatever was wrong before.
                await traffic.check_resources()
                findings += await traffic.check_subscribers(redis)
            caller.phase = voice.judge.phase = fault
            if fault == "empty":
                findings += await rewinds.empty(traffic, caller, redis, fleet, nrf)
            elif fault == "restore":
                await rewinds.restore(traffic, caller, redis, fleet)
                findings += await traffic.check_subscribers(redis)
            elif _befalls_a_peer(fault):
                async with traffic.flowing(), voice.flowing():
                    await voice.suffer(fault, turn)
            else:
                calls = contextlib.nullcontext() if loses_writes else voice.flowing()
                outage = Outage(fault)
                steady = (
                    trials.through(outage, _replicas(fleet), redis)
                    if options.is_strict(fault)
                    else contextlib.nullcontext()
                )
                async with steady, traffic.flowing(), calls:
                    await asyncio.sleep(_CALM_SECONDS / 2)
                    with voice.disturbed(by_kill=fault in _KILLS):
                        findings += await asyncio.to_thread(
                            _inflict, outage, redis, fleet, caller, options, turn
                        )
                        await asyncio.to_thread(outages.wait_until_whole, redis)
                    await caller.calm(_CALM_SECONDS)
        requests = {phase: (sent, caller.failed[phase]) for phase, sent in caller.sent.items()}

        voice.judge.phase = "end"
        store = await enter(connected(redis.url, RedisSettings()))
        wrong, _ = await asyncio.gather(traffic.check(redis, store), voice.compare_and_hang_up())
        findings += wrong + voice.judge.findings
        findings += [finding for trial in trials.done for finding in trial.findings]
        if failed := caller.failed["roll"]:
            findings.append(Finding("request", f"{failed} requests failed in a rolling restart"))
        writes = {w.noun: (w.acknowledged, w.uncertain) for w in traffic.workloads}
        notifications = traffic.subscribers.notifications
        return Report(
            requests, writes, notifications, findings, voice.calls, voice.comparisons, trials.done
        )


def _replicas(fleet: Fleet) -> list[sbi.Replica]:
    return [
        sbi.Replica(name, _SITE.name, process.url, process.ops_url, process.diameter_port)
        for name, process in fleet.started.items()
        if process in fleet.replicas
    ]


def _befalls_a_peer(fault: Fault) -> TypeGuard[PeerFault]:
    return fault in get_args(PeerFault)


def _loses_writes(fault: Fault, options: Options) -> bool:
    """Whether the store may lose what it has acknowledged, by design."""
    replicas_lag = options.topology != "single" and not options.wait_replicas
    return fault in _REWINDS or (replicas_lag and fault in _FAILOVERS)


def _deploy(options: Options) -> Deployment:
    apart = not set(PARTITIONS).isdisjoint(options.faults)
    if options.topology == "single":
        return Deployment("single", config=["appendonly yes", "appendfsync always"], apart=apart)
    config = ["appendonly yes", "cluster-require-full-coverage no"]
    if options.wait_replicas:
        config += _ADVISED
    return Deployment(
        options.topology, replicas=2, config=config, patience=_PATIENCE_MILLISECONDS, apart=apart
    )


def _inflict(
    outage: Outage, redis: Deployment, fleet: Fleet, caller: Caller, options: Options, turn: int
) -> list[Finding]:
    primary = outages.primary_of(redis, _TAGS[(options.seed + turn) % len(_TAGS)])
    match outage.fault:
        case "kill-workers":
            fleet.kill_workers()
        case "kill-replica":
            fleet.kill_replica()
        case "kill-notifiers":
            fleet.kill_notifiers()
        case "flush-scripts":
            outages.flush_scripts(redis)
        case "roll":
            fleet.roll()
        case "reshard":
            slots = random.Random(options.seed + turn).sample(range(SLOTS), _RESHARDED_SLOTS)
            outages.move_slots(redis, {*slots, *map(key_slot, _TAGS)})
        case "kill-primary" if redis.topology == "single":
            redis.servers[0].kill()
            redis.servers[0].start()
        case "kill-primary":
            # With wait_replicas, one replica keeps up, and it is the one that must be promoted.
            outages.fail_over(redis, primary, options.lag, int(options.wait_replicas), outage.mark)
        case "demote" if redis.topology == "single":
            with outages.demoted(primary):
                since = time.monotonic()
                time.sleep(2)
                answered = caller.last_answered > since
            return [Finding("request", "a replica's data was served")] if answered else []
        case "demote":
            outages.demote(redis, primary)
        case "switchover":
            fleet.command("store", "switchover", primary.address)
        case "cut-replicas":
            partitions.cut_replicas(redis, primary)
        case "cut-primary":
            with partitions.primary_cut_off(redis, primary):
                return _resumes(caller)
        case "cut-nf":
            partitions.cut_nf(redis)
    return []


def _resumes(caller: Caller) -> list[Finding]:
    try:
        wait_until(lambda: time.monotonic() - caller.last_failure > _RESUMED_SECONDS, "calm", 20)
    except TimeoutError:
        return [Finding("request", "service did not resume while the old primary was cut off")]
    return []
