"""Discovery under other conditions, each against plain IPv4 discovery in the same run."""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

from loadtest.bench import credentials, h2load, population
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import (
    SERVER_CORE,
    Embedded,
    Rounds,
    cpu_seconds,
    embedded,
    interleaved,
    on_core,
)
from loadtest.processes import NfProcess
from loadtest.stores import Deployment


def ipv6(options: Options) -> list[Figure]:
    """The peer gets the same UEs and queries, with each address as the /128 that Open5GS needs."""
    figures, queries = [], population.ipv6_queries(options.bindings)
    single, dual = population.ipv6_whole, population.dual_stack_whole
    for name, shape, peers_shape in [
        ("by IPv6 address, over /64 and /56", population.ipv6, single),
        ("by IPv6 address, over /128, /64 and /56", population.ipv6_mixed, single),
        ("by IPv6 address alone, over dual-stack UEs", population.dual_stack, dual),
        ("by IPv6 address alone, over dual-stack UEs with /128", dual, dual),
    ]:
        with embedded() as server, contextlib.ExitStack() as stack:
            population.fill(server.url, options.bindings, shape)
            if peer := options.peer:
                stack.enter_context(population.borrowed(peer, options.bindings, peers_shape))
            figures += _against_usual(options, name, server, queries, None, peer)
    return figures


def tokens(options: Options) -> list[Figure]:
    with tempfile.TemporaryDirectory() as directory:
        token, settings = credentials.token(Path(directory))
        with embedded() as server:
            population.fill(server.url, options.bindings)
            with on_core(SERVER_CORE):
                guarded = NfProcess("serve", "--redis-url", server.store_url, env=settings)
            with guarded:
                queries = population.ipv4_queries(options.bindings)
                run_for = partial(h2load.rate, paths=queries, seconds=options.seconds)
                shape = (*h2load.USUAL, f"--header=authorization: Bearer {token}")
                sides = {
                    "checked": partial(run_for, guarded.url, shape=shape),
                    "ignored": partial(run_for, server.url, shape=shape),
                    "usual": partial(run_for, server.url),
                }
                rates = interleaved(options.rounds, sides)
    # nghttp2 never indexes an authorization header, so carrying one costs even if it is ignored.
    name = "Discovery with an OAuth2 token, share of the same requests unchecked"
    checking = Figure(name, 100 * rates.ratio("checked", "ignored"), "%", 90)
    return [*_share("with an OAuth2 token", rates, "checked", "usual", 90), checking]


def large(options: Options) -> list[Figure]:
    count = 100 * options.bindings
    with embedded() as server:
        population.fill(server.url, count)
        name = f"over {count:,} bindings"
        return _against_usual(options, name, server, population.ipv4_queries(count), 90)


def cluster(options: Options) -> list[Figure]:
    """By CPU time of the worker, since here three shards share its core."""
    queries = population.ipv4_queries(options.bindings)

    def per_cpu_second(server: NfProcess) -> float:
        (worker,) = server.workers
        before = cpu_seconds(worker)
        answered = h2load.rate(server.url, queries, options.seconds) * options.seconds
        return answered / (cpu_seconds(worker) - before)

    with contextlib.ExitStack() as stack:
        servers = {}
        with on_core(SERVER_CORE):
            for topology in ("cluster", "single"):
                url = stack.enter_context(Deployment(topology)).url
                servers[topology] = stack.enter_context(NfProcess("serve", "--redis-url", url))
        for server in servers.values():
            population.fill(server.url, options.bindings)
        sides = {name: partial(per_cpu_second, server) for name, server in servers.items()}
        rates = interleaved(options.rounds, sides)
    name = "on a 3-shard cluster, per CPU second of worker"
    return _share(name, rates, "cluster", "single", 60)


def _against_usual(
    options: Options,
    name: str,
    server: Embedded,
    queries: list[str],
    target: float | None,
    peer: str = "",
) -> list[Figure]:
    with embedded() as usual:
        population.fill(usual.url, options.bindings)
        server.rest()
        plain_queries = population.ipv4_queries(options.bindings)
        sides = {
            name: partial(h2load.rate, server.url, queries, options.seconds),
            "usual": partial(h2load.rate, usual.url, plain_queries, options.seconds),
        }
        if peer:
            sides["peer"] = partial(h2load.rate, peer, queries, options.seconds)
        rates = interleaved(options.rounds, sides)
    figures = _share(name, rates, name, "usual", target)
    if peer:
        figures.append(
            Figure(f"Discovery {name}, against the peer", rates.ratio(name, "peer"), "x", 2)
        )
    return figures


def _share(name: str, rates: Rounds, side: str, usual: str, target: float | None) -> list[Figure]:
    return [
        Figure(f"Discovery {name}", rates.median(side), "requests/s"),
        Figure(
            f"Discovery {name}, share of the usual", 100 * rates.ratio(side, usual), "%", target
        ),
    ]
