"""Memory, and what overload does."""

import time

from loadtest.bench import h2load, population
from loadtest.bench.figure import WORKER_MEGABYTES, Figure, Options
from loadtest.bench.rig import Rounds, embedded, resident_megabytes, used_memory
from loadtest.processes import NfProcess
from loadtest.stores import Deployment

_CLIENTS = 32


def memory(options: Options) -> list[Figure]:
    """Bindings with a SUPI, a GPSI and a pcfId, so with every index."""
    figures, count = [], 5 * options.bindings
    for name, config in [
        ("default settings", []),
        ("hash-max-listpack-value 1024", ["hash-max-listpack-value 1024"]),
    ]:
        with (
            Deployment("single", config=config) as redis,
            NfProcess("serve", "--redis-url", redis.url) as server,
        ):
            before = used_memory(redis.servers[0])
            population.fill(server.url, count, population.with_pcf_id)
            each = (used_memory(redis.servers[0]) - before) / count
        figures.append(Figure(f"Redis memory per binding, {name}", each, "bytes", at_most=1000))
    return figures


def overload(options: Options) -> list[Figure]:
    queries = population.ipv4_queries(options.bindings)
    with embedded() as server:
        population.fill(server.url, options.bindings)
        server.rest()
        results = []
        for _ in range(options.rounds // 2 + 1):
            time.sleep(2)  # The last flood's requests still wait.
            clients = f"--clients={_CLIENTS}"
            usual = h2load.rate(server.url, queries, options.seconds)
            # Just under the bound on work in flight, so that nothing waits.
            shape: tuple[str, ...] = (clients, "--max-concurrent-streams=30")
            time.sleep(0.2)
            peak = h2load.rate(server.url, queries, options.seconds, shape)
            pace = f"--rps={3 * max(peak, usual) / _CLIENTS:.0f}"
            shape = (clients, "--max-concurrent-streams=256", pace)
            flood = h2load.run(server.url, queries, 4 * options.seconds, shape)
            results.append(
                {
                    "usual": usual,
                    "peak": peak,
                    "200": flood.rate,
                    "503": flood.refusals / flood.seconds,
                }
            )
        megabytes = resident_megabytes(server.worker)
    rates = Rounds(results)
    name = "Offered three times the peak"
    return [
        Figure(f"{name}, served", rates.median("200"), "requests/s"),
        Figure(f"{name}, refused with 503", rates.median("503"), "requests/s"),
        Figure(f"{name}, share of those clients' peak", 100 * rates.ratio("200", "peak"), "%", 80),
        Figure(f"{name}, share of the usual", 100 * rates.ratio("200", "usual"), "%", 80),
        Figure(f"{name}, worker memory", megabytes, "MB", at_most=WORKER_MEGABYTES),
    ]


def soak(options: Options) -> list[Figure]:
    """Ten minutes at full load, with discovery and churn by turns, each on new connections."""
    queries = population.ipv4_queries(options.bindings)
    with embedded() as server:
        population.fill(server.url, options.bindings)
        end, samples = time.monotonic() + (1 if options.quick else 600), []
        while time.monotonic() < end:
            h2load.rate(server.url, queries, options.seconds)
            population.churn(server.url, options.seconds, options.bindings)
            samples.append(resident_megabytes(server.worker))
    growth = samples[-1] - samples[len(samples) // 10]
    return [
        Figure("Soak, most worker memory", max(samples), "MB", at_most=WORKER_MEGABYTES),
        Figure("Soak, growth after the first minute", growth, "MB", at_most=2),
    ]
