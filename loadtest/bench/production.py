"""What a core really asks: mostly writes, with TLS, tokens, subscribers and a replica to wait for.

The worker, its supervisor and the primary share one core. The replica shares the load's.

After each of our rounds, the benchmark pauses, and waits for any rewrite of Redis's log. Our CPU
times include that pause. Memory is the growth of `used_memory` as the bindings are stored.
"""

import contextlib
import os
import ssl
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from loadtest.bench import credentials, population
from loadtest.bench.background import background
from loadtest.bench.driver import Access
from loadtest.bench.figure import WORKER_MEGABYTES, Figure, Options
from loadtest.bench.mix import Mix, session, session_whole
from loadtest.bench.population import Shape
from loadtest.bench.rig import (
    LOAD_CORE,
    REST_SECONDS,
    SERVER_CORE,
    Rounds,
    cpu_seconds,
    embedded,
    idle_seconds,
    on_core,
    percentile,
    resident_megabytes,
    used_memory,
)
from loadtest.bench.speed import OURS, PEER
from loadtest.bench.subscriber import Subscriber
from loadtest.processes import NfProcess
from loadtest.stores import Deployment, Server, wait_until

ADVISED_REDIS = ("appendonly yes", "min-replicas-to-write 1", "hash-max-listpack-value 1024")

_BINDING_BYTES = 958
_UES_A_SUBSCRIPTION = 200


@dataclass(frozen=True, slots=True)
class _Side:
    """A server with its load."""

    mix: Mix
    processes: dict[str, int]
    """The ids of the processes whose CPU time is reported, by their names."""
    rest: Callable[[], None] = lambda: None
    """Waits for what the server does after its last answer, which must not slow another side."""

    def measure(self, seconds: float) -> dict[str, float]:
        """The rate, the server core's busy share, and each process's CPU time per request."""
        before = {name: cpu_seconds(pid) for name, pid in self.processes.items()}
        idle = idle_seconds(SERVER_CORE)
        requests, taken = self.mix.run(seconds)
        busy = 1 - (idle_seconds(SERVER_CORE) - idle) / taken
        self.rest()
        used = {name: cpu_seconds(pid) - before[name] for name, pid in self.processes.items()}
        return {"rate": requests / taken, "busy": busy} | {n: used[n] / requests for n in used}

    def costs(self, name: str, rounds: Rounds) -> list[Figure]:
        return [
            Figure(f"{name}, CPU of {part}", rounds.median(part) * 1e6, "µs")
            for part in self.processes
        ]

    def memory(self, name: str) -> Figure:
        megabytes = resident_megabytes(self.processes["worker"])
        return Figure(f"{name}, worker memory", megabytes, "MB", at_most=WORKER_MEGABYTES)


def small(options: Options) -> list[Figure]:
    return _alone(options, 10 * options.bindings, options.bindings // 20)


def large(options: Options) -> list[Figure]:
    return _alone(options, 100 * options.bindings, options.bindings // 20)


def against_peer(options: Options) -> list[Figure]:
    """The peer gets the same requests, but has no TLS, tokens, subscribers or replica."""
    name, count = "Production mix", options.bindings
    with _advised(count, count // _UES_A_SUBSCRIPTION, session_whole) as (ours, subscriber, _):
        return [*_compared(options, name, ours, 0.8), _notifications(name, subscriber)]


def cost_of_history(options: Options) -> list[Figure]:
    """Two servers take turns, one with the history and one without."""
    given = options.bindings, options.bindings // _UES_A_SUBSCRIPTION, session
    with (
        _advised(*given) as (kept, _, _),
        _advised(*given, NF_HISTORY__ENABLED="false") as (plain, _, _),
    ):
        kept.mix.prepare()
        kept.rest()
        turns = []
        for number in range(2 * options.rounds):
            order = [("on", kept), ("off", plain)][:: 1 if number % 2 else -1]
            turns.append({name: side.measure(options.seconds) for name, side in order})
    rates = Rounds([{name: turn[name]["rate"] for name in turn} for turn in turns])
    used = Rounds([{n: sum(turn[n][p] for p in kept.processes) for n in turn} for turn in turns])
    return [
        Figure(
            "Production mix, rate lost to the history",
            100 - 100 * rates.ratio("on", "off"),
            "%",
            at_most=5,
        ),
        Figure(
            "Production mix, CPU added by the history", 100 * used.ratio("on", "off") - 100, "%"
        ),
    ]


def embedded_against_peer(options: Options) -> list[Figure]:
    with embedded() as server:
        paths = population.fill(server.url, options.bindings, session_whole)
        processes = {"worker": server.worker, "Redis": server.store}
        ours = _Side(Mix(server.url, paths, session_whole), processes, server.rest)
        return _compared(options, "Mix on the embedded store", ours, 1.3)


def _alone(options: Options, count: int, subscriptions: int) -> list[Figure]:
    name = f"Production over {count:,} bindings"
    with _advised(count, subscriptions, session) as (ours, subscriber, size):
        ours.rest()
        rounds = Rounds([ours.measure(2 * options.seconds) for _ in range(options.rounds)])
        busy, ours.mix.latencies = ours.mix.latencies, []
        ours.mix.run(4 * options.seconds, users=1)
        latencies = [
            Figure(f"{name}, latency {case}, p{share}", percentile(values, share / 100) * 1e3, "ms")
            for case, values in (("alone", ours.mix.latencies), ("at full load", busy))
            for share in (50, 99)
        ]
        return [
            Figure(name, rounds.median("rate"), "requests/s"),
            *ours.costs(name, rounds),
            *latencies,
            _notifications(name, subscriber),
            Figure(f"{name}, Redis memory per binding", size, "bytes", at_most=_BINDING_BYTES),
            ours.memory(name),
        ]


def _compared(options: Options, name: str, ours: _Side, target: float) -> list[Figure]:
    """Our side and the peer take turns. A side whose core is not busy was held back by the load."""
    with contextlib.ExitStack() as stack:
        sides = {OURS: ours}
        if url := options.peer:
            paths = stack.enter_context(population.borrowed(url, options.bindings, session_whole))
            sides[PEER] = _Side(Mix(url, paths, session_whole), {})
        ours.mix.prepare()
        ours.rest()
        turns = [
            {who: side.measure(options.seconds) for who, side in sides.items()}
            for _ in range(options.rounds)
        ]
    rates = Rounds([{who: turn[who]["rate"] for who in sides} for turn in turns])
    own = {who: Rounds([turn[who] for turn in turns]) for who in sides}
    figures = [Figure(f"{name}, {who}", rates.median(who), "requests/s") for who in sides]
    if PEER in sides:
        figures.append(Figure(f"{name} against the peer", rates.ratio(OURS, PEER), "x", target))
    figures += [
        Figure(f"{name}, server core busy, {who}", 100 * own[who].median("busy"), "%")
        for who in sides
    ]
    return [*figures, *ours.costs(name, own[OURS]), ours.memory(name)]


def _notifications(name: str, subscriber: Subscriber) -> Figure:
    wait_until(lambda: subscriber.notifications, "a notification")
    return Figure(f"{name}, notifications", subscriber.notifications, "received")


@contextlib.contextmanager
def _advised(
    count: int, subscriptions: int, shape: Shape, **more: str
) -> Iterator[tuple[_Side, Subscriber, int]]:
    """`nf` with the advised settings, its subscriber, and the bytes that a binding took."""
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        certificate, tls = credentials.certificate(directory)
        token, oauth2 = credentials.token(directory)
        access = Access(ssl.create_default_context(cafile=certificate), token)
        subscriber = Subscriber(stack.enter_context(background()))
        with on_core(SERVER_CORE):
            redis = stack.enter_context(Deployment("single", replicas=1, config=ADVISED_REDIS))
            primary, replica = redis.servers
            settings = {**tls, **oauth2, "NF_REDIS__WAIT_REPLICAS": "1", **more}
            server = stack.enter_context(NfProcess("serve", "--redis-url", redis.url, env=settings))
        os.sched_setaffinity(replica.process.pid, {LOAD_CORE})
        empty = used_memory(primary)
        paths = population.fill(server.url, count, shape, access)
        size = round((used_memory(primary) - empty) / count)
        subscriber.subscribe(server.url, range(0, count, count // subscriptions), access)

        def rest() -> None:
            time.sleep(REST_SECONDS)
            wait_until(lambda: all(map(_at_rest, redis.servers)), "the rewrite", 300)

        (worker,) = server.workers
        processes = {
            "worker": worker,
            "supervisor": server.process.pid,
            "Redis primary": primary.process.pid,
            "Redis replica": replica.process.pid,
        }
        yield _Side(Mix(server.url, paths, shape, access), processes, rest), subscriber, size


def _at_rest(server: Server) -> bool:
    return b"aof_rewrite_in_progress:0" in server.call("INFO", "persistence")
