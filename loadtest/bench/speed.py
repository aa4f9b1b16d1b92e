"""The BSF's rates and latencies, against a plain handler and, if given, a peer.

h2load sends the discoveries, over 128 connections if they use HTTP/1.1. Our own `driver` sends the
writes, and measures the latencies. Its paced load is half of what the slower server has reached.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

from loadtest.bench import h2load, population
from loadtest.bench.driver import run_paced, run_together
from loadtest.bench.figure import Figure, Options
from loadtest.bench.plain import plain_server
from loadtest.bench.rig import (
    SERVER_CORE,
    Embedded,
    Rounds,
    cpu_seconds,
    embedded,
    interleaved,
    on_core,
    percentile,
)

OURS, PEER, PLAIN = "nf", "peer", "plain handler"

_OURS_HTTP1 = "nf over HTTP/1.1"


def run(options: Options) -> list[Figure]:
    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(embedded())
        population.fill(ours.url, options.bindings)
        urls = {OURS: ours.url}
        if options.peer:
            stack.enter_context(population.borrowed(options.peer, options.bindings))
            urls[PEER] = options.peer
        queries = population.ipv4_queries(options.bindings)
        ours.rest()
        rates, figures = _discovery(options, ours, urls, queries)
        # The same load for both: half of what the slower can take.
        figures += _latency(options, urls, queries, min(map(rates.median, urls)) / 2)
        return figures + _churn(options, ours, urls)


def _discovery(
    options: Options, ours: Embedded, urls: dict[str, str], queries: list[str]
) -> tuple[Rounds, list[Figure]]:
    with contextlib.ExitStack() as stack:
        with on_core(SERVER_CORE):
            plain = stack.enter_context(plain_server(ours.store_url))
        http1 = ("--h1", "--clients=4" if options.quick else "--clients=128")
        run_for = partial(h2load.rate, paths=queries, seconds=options.seconds)
        sides: dict[str, Callable[[], float]] = {n: partial(run_for, u) for n, u in urls.items()}
        sides[_OURS_HTTP1] = partial(run_for, ours.url, shape=http1)
        sides[PLAIN] = partial(run_for, plain, shape=http1)
        rates = interleaved(options.rounds, sides)
    figures = [Figure(f"Discovery, {name}", rates.median(name), "requests/s") for name in sides]
    figures.append(Figure("Discovery against the plain handler", rates.ratio(OURS, PLAIN), "x", 5))
    name = "Discovery over HTTP/1.1 against the plain handler"
    figures.append(Figure(name, rates.ratio(_OURS_HTTP1, PLAIN), "x", 4))
    if PEER in urls:
        figures.append(Figure("Discovery against the peer", rates.ratio(OURS, PEER), "x", 3))
    return rates, figures + cost("Discovery", ours, options, sides[OURS])


def _churn(options: Options, ours: Embedded, urls: dict[str, str]) -> list[Figure]:
    def measure(url: str) -> float:
        ours.rest()
        return population.churn(url, options.seconds, options.bindings)

    name = "Register and deregister"
    rates = interleaved(options.rounds, {side: partial(measure, url) for side, url in urls.items()})
    figures = [Figure(f"{name}, {side}", rates.median(side), "requests/s") for side in urls]
    if PEER in urls:
        figures.append(Figure(f"{name} against the peer", rates.ratio(OURS, PEER), "x", 1.25))
    return figures + cost(name, ours, options, partial(measure, ours.url))


def cost(name: str, ours: Embedded, options: Options, load: Callable[[], float]) -> list[Figure]:
    before = {"worker": cpu_seconds(ours.worker), "Redis": cpu_seconds(ours.store)}
    requests = sum(load() for _ in range(options.rounds)) * options.seconds
    after = {"worker": cpu_seconds(ours.worker), "Redis": cpu_seconds(ours.store)}
    return [
        Figure(f"{name}, CPU of {part}", (after[part] - before[part]) / requests * 1e6, "µs")
        for part in before
    ]


def _latency(
    options: Options, urls: dict[str, str], queries: list[str], rate: float
) -> list[Figure]:
    alone: dict[str, list[float]] = {side: [] for side in urls}
    loaded: dict[str, list[float]] = {side: [] for side in urls}
    paced = list(islice(cycle(queries), int(rate * options.seconds / 2)))
    for _ in range(options.rounds):
        for side, url in urls.items():
            run_together(url, [population.timed(queries[:1000], alone[side])], connections=1)
            run_paced(url, [population.timed([path], loaded[side]) for path in paced], rate)
    figures = [
        Figure(f"Latency {case}, p{share}, {side}", percentile(values, share / 100) * 1e6, "µs")
        for case, sides in (("alone", alone), ("at half load", loaded))
        for side, values in sides.items()
        for share in (50, 99)
    ]
    figures.append(Figure("Half load", rate, "requests/s"))
    if PEER in urls:
        ratio = percentile(alone[OURS], 0.5) / percentile(alone[PEER], 0.5)
        figures.append(Figure("Latency alone against the peer", ratio, "x", at_most=1.4))
    return figures
