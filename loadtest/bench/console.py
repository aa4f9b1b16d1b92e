"""The console over a large store, and what it and the trace cost the peers."""

import contextlib
import os
import statistics
import subprocess
import threading
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

from loadtest.bench import h2load, population
from loadtest.bench.driver import run_paced
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import LOAD_CORE, Embedded, embedded, interleaved, percentile
from loadtest.paths import ADMIN
from loadtest.processes import NF, clean_environment

_PAGES = {
    "Overview": "/",
    "UEs, first page": "/ues",
    "UEs, by address": "/ues?q=10.0.0.9",
    "UEs, by a /24": "/ues?q=10.0.0.0/24",
    "UEs, one step of a search that reads the store": "/ues?q=other.example.org",
    "PFDs, first page": "/pfds",
    "PFDs, by a rule": "/pfds?q=app77.example",
    "Transfers": "/transfers",
    "Subscribers": "/subscribers",
    "Audit": "/audit",
}
_PACE = 1000

_open = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def pages(options: Options) -> list[Figure]:
    """The supervisor, which makes the pages, is on another core than the worker and its store."""
    bindings, applications = 100 * options.bindings, 200 if options.quick else 50_000
    table = "".join(f"app{n},p,app{n}.example.com\n" for n in range(applications))
    with embedded({"NF_PFD__MAX_APPLICATIONS": str(applications)}) as ours:
        os.sched_setaffinity(ours.server.process.pid, {LOAD_CORE})
        population.fill(ours.url, bindings)
        load = partial(_milliseconds, ours.server.ops_url)
        applying = load(f"{ADMIN}/pfd/apply", f"applicationId,pfdId,domainName\n{table}".encode())
        ours.rest()
        figures = [
            Figure(f"Console: {name}", statistics.median(load(path) for _ in range(5)), "ms")
            for name, path in _PAGES.items()
        ]
        figures.append(Figure(f"Applying {applications:,} applications", applying, "ms"))
        figures.append(Figure("Exporting them as CSV", load("/pfds/export?format=csv"), "ms"))
        queries = population.ipv4_queries(bindings)[: int(_PACE * options.seconds)]
        idle, busy = list[float](), list[float]()
        for _ in range(options.rounds):
            run_paced(ours.url, [population.timed([path], idle) for path in queries], _PACE)
            with _browsing(load):
                run_paced(ours.url, [population.timed([path], busy) for path in queries], _PACE)
    return figures + [
        Figure(f"Discovery {case}, p{share}", percentile(values, share / 100) * 1e3, "ms")
        for case, values in (("with no page open", idle), ("while pages load without pause", busy))
        for share in (50, 99)
    ]


def trace(options: Options) -> list[Figure]:
    cases = {"errors": ["--errors"], "one UE": ["--supi", "001010000000007"], "everything": []}
    with embedded() as ours:
        population.fill(ours.url, options.bindings)
        rate = partial(
            h2load.rate, ours.url, population.ipv4_queries(options.bindings), options.seconds
        )

        def traced(flags: list[str]) -> float:
            with _tracing(ours, flags):
                return rate()

        sides: dict[str, Callable[[], float]] = {n: partial(traced, f) for n, f in cases.items()}
        rates = interleaved(options.rounds, {"none": rate, **sides})
    return [
        Figure(
            f"Discovery under a trace of {name}, share of the usual",
            100 * rates.ratio(name, "none"),
            "%",
        )
        for name in cases
    ]


def _milliseconds(root: str, path: str, body: bytes | None = None) -> float:
    started = perf_counter()
    with _open(root + path, body, timeout=120) as response:
        response.read()
    return (perf_counter() - started) * 1e3


@contextlib.contextmanager
def _browsing(load: Callable[[str], float]) -> Iterator[None]:
    stop = threading.Event()

    def browse() -> None:
        while not stop.is_set():
            for path in _PAGES.values():
                load(path)

    (browser := threading.Thread(target=browse)).start()
    try:
        yield
    finally:
        stop.set()
        browser.join()


@contextlib.contextmanager
def _tracing(ours: Embedded, flags: list[str]) -> Iterator[None]:
    with subprocess.Popen(
        [*NF, "trace", "--redis-url", ours.store_url, *flags],
        env=clean_environment(),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    ) as command:
        try:
            if not (command.stderr and command.stderr.readline().startswith(b"Tracing")):
                raise RuntimeError("the trace did not start")
            yield
        finally:
            command.terminate()
            command.communicate()
