"""One run: start everything, keep traffic flowing through each fault in turn, and check."""

import asyncio
import contextlib
import itertools
import json
import random
import time
from typing import TypeGuard, get_args

from redis.crc import key_slot

from loadtest.faults import logs, outages, partitions, rewinds
from loadtest.faults.caller import Caller, calling
from loadtest.faults.fleet import Fleet
from loadtest.faults.nrf import Nrf
from loadtest.faults.options import Fault, Options, Report, deploy
from loadtest.faults.rx import RxPeers, RxSessions
from loadtest.faults.steady import sbi
from loadtest.faults.steady.history import Outage
from loadtest.faults.steady.trials import Trials
from loadtest.faults.steady.voice import Place
from loadtest.faults.traffic import Traffic
from loadtest.faults.voice.peers import PeerFault
from loadtest.faults.voice.workload import Voice
from loadtest.faults.workload import Finding
from loadtest.relay import Relay
from loadtest.stores import SLOTS, Deployment, wait_until
from nf.store.opening import connected
from nf.store.settings import RedisSettings

_REWINDS = ("empty", "restore")
_KILLS = ("kill-workers", "kill-replica", "kill-notifiers")
_FAILOVERS = ("kill-primary", "demote", "cut-primary")
_PLACE = Place("local")
_TAGS = (b"{pfd}", b"{bsf}", b"{bdt}")
# A key of each shard. The first shard has BDT, and the second the PFDs and the subscriptions.
_SHARDS = (b"{pfd}", b"{a}", b"{bdt}")
_RESHARDED_SLOTS = 200
_CALM_SECONDS = 1.0
# Longer than a read can hang before it fails.
_RESUMED_SECONDS = 3


async def run(options: Options) -> Report:
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        redis = stack.enter_context(deploy(options))
        balancer = await enter(Relay())
        nrf, rx = Nrf(), RxPeers()
        voice = Voice(await enter(calling(balancer.url)), options.seed)
        pcfs = await enter(rx.listening()) | await enter(voice.peers.started())
        trials = Trials(
            [_PLACE], await enter(sbi.connected()), options.seed, options.pcscf_patience
        )
        if any(map(options.is_strict, options.faults)):
            pcfs |= await enter(trials.started())
        settings = {
            "NF_NRF__URI": await enter(nrf.listening()),
            "NF_SERVER__API_ROOT": balancer.url,
            "NF_NOTIFIER__ALLOW": json.dumps(["127.0.0.1/32"]),
            **options.variables(redis, pcfs),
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
        sbi.Replica(name, _PLACE.site, process.url, process.ops_url, process.diameter_port)
        for name, process in fleet.started.items()
        if process in fleet.replicas
    ]


def _befalls_a_peer(fault: Fault) -> TypeGuard[PeerFault]:
    return fault in get_args(PeerFault)


def _loses_writes(fault: Fault, options: Options) -> bool:
    """Whether the store may lose what it has acknowledged, by design."""
    replicas_lag = options.topology != "single" and not options.wait_replicas
    return fault in _REWINDS or (replicas_lag and fault in _FAILOVERS)


def _inflict(
    outage: Outage, redis: Deployment, fleet: Fleet, caller: Caller, options: Options, turn: int
) -> list[Finding]:
    keys = _SHARDS if outage.fault == "kill-primary" else _TAGS
    primary = outages.primary_of(redis, keys[(options.seed + turn) % len(keys)])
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
    def resumed() -> bool:
        """Requests that are only being held do not fail either."""
        return caller.last_failure < time.monotonic() - _RESUMED_SECONDS < caller.last_answered

    try:
        wait_until(resumed, "calm", 20)
    except TimeoutError:
        return [Finding("request", "service did not resume while the old primary was cut off")]
    return []
