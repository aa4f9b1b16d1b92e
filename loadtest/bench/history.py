"""How long `nf history` takes to answer from a day's calls, with the command's start."""

import statistics
import subprocess
import time
from time import perf_counter

import redis

from loadtest.bench import population, rx_calls
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import embedded, history_bytes
from loadtest.bench.rx_calls import Calls, dial, diameter_pcf
from loadtest.processes import NF, clean_environment
from nf.events.recorder import WRITE_SECONDS

_CALLS_A_DAY = 24 * 1000


def search(options: Options) -> list[Figure]:
    """The calls are made within seconds. Each UE has registered once."""
    wanted = options.bindings if options.quick else _CALLS_A_DAY
    with diameter_pcf() as pcf, embedded(rx_calls.SERVES_DIAMETER | pcf.settings) as ours:
        population.fill(ours.url, options.bindings, rx_calls.proxied_binding)
        call = rx_calls.proxied_calls(options.bindings)
        calls = Calls([dial(ours.server.diameter_port)], pcf, call)
        while calls.made < wanted:
            calls.rate(0.05)
        time.sleep(2 * WRITE_SECONDS)
        ours.rest()
        with redis.Redis.from_url(ours.store_url) as client:
            size = history_bytes(client.execute_command)
        events = options.bindings + rx_calls.REQUESTS_IN_A_CALL * calls.made
        ue, figures = rx_calls.proxied_binding(7), []
        for option, value in (("--supi", ue["supi"]), ("--address", ue["ipv4Addr"])):
            runs = range(1 if options.quick else 5)
            seconds = statistics.median(_seconds(ours.store_url, option, value) for _ in runs)
            name = f"History of {calls.made:,} calls, searched by {option}"
            figures.append(Figure(name, seconds, "s", at_most=1))
    return [*figures, Figure("History, Redis memory per event", size / events, "bytes")]


def _seconds(store_url: str, *arguments: str) -> float:
    started, command = perf_counter(), [*NF, "history", "--redis-url", store_url, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=clean_environment())
    if "bsf.register" not in done.stdout:
        raise RuntimeError(f"the UE's events were not found: {done.stderr}")
    return perf_counter() - started
