"""Storms of registrations and releases from peers that never retry, and discovery meanwhile."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

from loadtest.bench import population
from loadtest.bench.driver import Request, Script, run_together
from loadtest.bench.figure import WORKER_MEGABYTES, Figure, Options
from loadtest.bench.rig import (
    SERVER_CORE,
    cpu_seconds,
    embedded,
    on_core,
    percentile,
    resident_megabytes,
)
from loadtest.paths import BINDINGS
from loadtest.processes import NfProcess
from loadtest.stores import Deployment

_CONNECTIONS, _STREAMS = 16, 250


def run(options: Options) -> list[Figure]:
    with embedded() as own:
        figures = _measure("embedded", own.server, options.bindings)
    with Deployment("single", replicas=1) as redis:
        with on_core(SERVER_CORE):
            waits = {"NF_REDIS__WAIT_REPLICAS": "1"}
            server = NfProcess("serve", "--redis-url", redis.url, env=waits)
        with server:
            return figures + _measure("replicated", server, options.bindings)


def _measure(store: str, server: NfProcess, bindings: int) -> list[Figure]:
    population.fill(server.url, 1)
    (worker,), figures = server.workers, []
    bodies = (population.encoded(population.ipv4(1 + n)) for n in range(2 * bindings))
    requests = [(b"POST", BINDINGS.encode(), body) for body in bodies]
    with ProcessPoolExecutor(1) as elsewhere:
        for kind in ("registrations", "releases"):
            before, latencies = cpu_seconds(worker), list[float]()
            storm = elsewhere.submit(_storm, server.url, requests)
            run_together(server.url, [_discover(storm.done, latencies)], connections=1)
            paths, refused = storm.result()
            name, seconds = f"Storm of {kind}, {store}", cpu_seconds(worker) - before
            figures += [
                Figure(f"{name}: refused", 100 * refused / len(requests), "%", at_most=0),
                Figure(f"{name}: worker time", 1e6 * seconds / len(requests), "µs"),
                Figure(f"{name}: discoveries failed", latencies.count(-1), "", at_most=0),
                Figure(f"{name}: discovery, p90", 1e3 * percentile(latencies, 0.9), "ms"),
            ]
            requests = [(b"DELETE", path, b"") for path in paths]
    megabytes = resident_megabytes(worker)
    return [*figures, Figure(f"Storms, {store}: memory", megabytes, "MB", at_most=WORKER_MEGABYTES)]


def _storm(url: str, requests: list[Request]) -> tuple[list[bytes], int]:
    """Gives the paths of what was created, and the number of refusals."""
    paths, refused = [], 0

    def user() -> Script:
        nonlocal refused
        while requests:
            answer = yield requests.pop()
            refused += answer[0] // 100 != 2
            if answer[1]:
                paths.append(population.created(answer))

    run_together(url, [user() for _ in range(_CONNECTIONS * _STREAMS)], _CONNECTIONS)
    return paths, refused


def _discover(is_over: Callable[[], bool], latencies: list[float]) -> Script:
    """A discovery that fails has the latency -1."""
    (path,) = population.ipv4_queries(1)
    while not (latencies and is_over()):
        started = perf_counter()
        status, _ = yield b"GET", path.encode(), b""
        latencies.append(perf_counter() - started if status == 200 else -1)
        time.sleep(0.02)
