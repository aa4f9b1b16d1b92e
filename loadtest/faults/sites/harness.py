"""One run on three sites: each fault befalls each site in turn, while the steady peers send."""

import asyncio
import contextlib
import itertools
import json
from time import monotonic

from loadtest.faults import logs
from loadtest.faults.indexes import wrong_after_sweep
from loadtest.faults.options import Options, Report, deploy
from loadtest.faults.sites import network
from loadtest.faults.sites.estate import Estate
from loadtest.faults.steady import sbi
from loadtest.faults.steady.history import Outage
from loadtest.faults.steady.trials import Trials
from loadtest.faults.steady.voice import Place
from loadtest.faults.voice.judge import Period
from nf.store.opening import connected
from nf.store.settings import RedisSettings

_KILLING_SECONDS = 2


async def run(options: Options) -> Report:
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        sites = stack.enter_context(network.laid_out())
        first = options.seed % len(sites)
        machines = [site.machine for site in (*sites[first:], *sites[:first])]
        redis = stack.enter_context(deploy(options, machines))
        places = [Place(site.name, site.peers_ip, site.machine.host) for site in sites]
        trials = Trials(places, await enter(sbi.connected()), options.seed, options.pcscf_patience)
        allowed = json.dumps([network.ALL_SUBNETS])
        settings = {"NF_NOTIFIER__ALLOW": allowed, "NF_DIAMETER__ALLOW": allowed}
        settings |= options.variables(redis, await enter(trials.started()))
        estate = Estate(sites, redis, settings)
        stack.callback(estate.close)
        if options.logs:
            stack.callback(logs.keep, options.logs, estate.started, redis, trials.histories)
        await asyncio.to_thread(estate.start)

        turns = itertools.count(options.seed)
        for _, fault in itertools.product(range(options.rounds), options.faults):
            # The primary's site comes second, so that the first victim has only a replica.
            before, after = [site for site in sites if site != estate.primarys_site]
            for site in (before, estate.primarys_site, after):
                outage = Outage(fault, site.name)
                async with trials.through(outage, estate.replicas, redis):
                    if fault == "cut-site":
                        await asyncio.to_thread(estate.cut, site, outage)
                        continue
                    trials.recorder.kills.append(
                        Period(monotonic(), monotonic() + _KILLING_SECONDS)
                    )
                    await asyncio.to_thread(
                        estate.lose, site, outage, silently=next(turns) % 2 == 1
                    )
                    await trials.connected()
                    outage.victim_is_down = False

        findings = [finding for trial in trials.done for finding in trial.findings]
        store = await enter(connected(redis.url, RedisSettings()))
        findings += await wrong_after_sweep(redis, store)
        return Report({}, {}, 0, findings, {}, [], trials.done)
