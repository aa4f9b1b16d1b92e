"""What a core really asks: mostly writes, with TLS, tokens, subscribers and a replica to wait for.

The worker, its supervisor and the primary share one core. The replica shares the load's.
"""

import asyncio
import contextlib
import json
import os
import random
import ssl
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from pathlib import Path
from time import perf_counter
from typing import Any
from urllib.parse import urlencode

from loadtest.bench import credentials, population
from loadtest.bench.driver import Access, Answer, Request, Script, run_together
from loadtest.bench.figure import WORKER_MEGABYTES, Figure, Options
from loadtest.bench.population import IN_FLIGHT, created, encoded, expect
from loadtest.bench.rig import (
    LOAD_CORE,
    SERVER_CORE,
    Rounds,
    cpu_seconds,
    on_core,
    percentile,
    resident_megabytes,
    used_memory,
)
from loadtest.paths import BINDINGS, BSF_SUBSCRIPTIONS
from loadtest.processes import NfProcess
from loadtest.stand_in import listening
from loadtest.stores import Deployment, Server, wait_until
from nf.sbi import message
from nf.sbi.routing import Api, Route

_EVENTS = ["PCF_PDU_SESSION_BINDING_REGISTRATION", "PCF_PDU_SESSION_BINDING_DEREGISTRATION"]
_PCFS = [f"6ba7b810-9dad-41d1-80b4-00c04fd430c{number}" for number in range(4)]
# With a deregistration and a registration in each turn, that makes a tenth of the requests.
_DISCOVERIES_A_TURN = 2 / 9
_REDIS = ("appendonly yes", "min-replicas-to-write 1", "hash-max-listpack-value 1024")


def small(options: Options) -> list[Figure]:
    return _run(options, 10 * options.bindings)


def large(options: Options) -> list[Figure]:
    return _run(options, 100 * options.bindings)


def session(number: int) -> dict[str, Any]:
    return population.dual_stack(number) | {"pcfId": _PCFS[number % len(_PCFS)]}


def _run(options: Options, count: int) -> list[Figure]:
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        certificate, tls = credentials.certificate(directory)
        token, oauth2 = credentials.token(directory)
        access = Access(ssl.create_default_context(cafile=certificate), token)
        with on_core(SERVER_CORE):
            redis = stack.enter_context(Deployment("single", replicas=1, config=_REDIS))
            primary, replica = redis.servers
            settings = {**tls, **oauth2, "NF_REDIS__WAIT_REPLICAS": "1"}
            server = stack.enter_context(NfProcess("serve", "--redis-url", redis.url, env=settings))
        os.sched_setaffinity(replica.process.pid, {LOAD_CORE})
        empty = used_memory(primary)
        paths = population.fill(server.url, count, session, access)
        size = (used_memory(primary) - empty) / count
        uri, heard = stack.enter_context(_subscriber())
        _subscribe(server.url, access, uri, range(0, count, count // (options.bindings // 20)))

        (worker,) = server.workers
        processes = {
            "worker": worker,
            "supervisor": server.process.pid,
            "Redis primary": primary.process.pid,
            "Redis replica": replica.process.pid,
        }
        core, results = _Core(paths), []
        for _ in range(options.rounds):
            wait_until(lambda: all(map(_at_rest, redis.servers)), "the rewrite", 300)
            before = {name: cpu_seconds(pid) for name, pid in processes.items()}
            requests, seconds = core.run(server.url, access, 2 * options.seconds)
            used = {name: cpu_seconds(pid) - before[name] for name, pid in processes.items()}
            results.append({"rate": requests / seconds} | {n: used[n] / requests for n in used})
        busy, core.latencies = core.latencies, []
        core.run(server.url, access, 4 * options.seconds, users=1)
        wait_until(heard, "a notification")
        megabytes = resident_megabytes(worker)
    name, rounds = f"Production over {count:,} bindings", Rounds(results)
    return [
        Figure(name, rounds.median("rate"), "requests/s"),
        *(Figure(f"{name}, CPU of {part}", rounds.median(part) * 1e6, "µs") for part in processes),
        *(
            Figure(f"{name}, latency {case}, p{share}", percentile(values, share / 100) * 1e3, "ms")
            for case, values in (("alone", core.latencies), ("at full load", busy))
            for share in (50, 99)
        ),
        Figure(f"{name}, notifications", heard(), "received"),
        Figure(f"{name}, Redis memory per binding", size, "bytes"),
        Figure(f"{name}, worker memory", megabytes, "MB", at_most=WORKER_MEGABYTES),
    ]


class _Core:
    """Sessions all over the population end and begin again. No two users share a session."""

    def __init__(self, paths: list[bytes]) -> None:
        self.latencies: list[float] = []
        self._paths = paths
        self._random = random.Random(0)

    def run(
        self, url: str, access: Access, seconds: float, users: int = IN_FLIGHT
    ) -> tuple[int, float]:
        """How many requests were answered, and in what time."""
        started, before = perf_counter(), len(self.latencies)
        scripts = [self._user(first, users, started + seconds) for first in range(users)]
        run_together(url, scripts, access=access)
        return len(self.latencies) - before, perf_counter() - started

    def _user(self, first: int, users: int, until: float) -> Script:
        """Session 0 has a subscriber, so even the shortest run brings a notification."""
        number = first
        while perf_counter() < until:
            expect(204, (yield from self._timed((b"DELETE", self._paths[number], b""))))
            registration = b"POST", BINDINGS.encode(), encoded(session(number))
            self._paths[number] = created((yield from self._timed(registration)))
            if self._random.random() < _DISCOVERIES_A_TURN:
                number = self._random.randrange(first, len(self._paths), users)
                expect(200, (yield from self._timed((b"GET", self._query(number), b""))))
            number = self._random.randrange(first, len(self._paths), users)

    def _timed(self, request: Request) -> Generator[Request, Answer, Answer]:
        started = perf_counter()
        answer = yield request
        self.latencies.append(perf_counter() - started)
        return answer

    def _query(self, number: int) -> bytes:
        """By either address or by both, and always by DNN and slice."""
        held = session(number)
        addresses = {"ipv4Addr": held["ipv4Addr"], "ipv6Prefix": population.ipv6_address(number)}
        asked = self._random.sample(sorted(addresses.items()), self._random.randint(1, 2))
        filters = [("dnn", held["dnn"]), ("snssai", encoded(held["snssai"]).decode())]
        return f"{BINDINGS}?{urlencode(asked + filters)}".encode()


def _subscribe(url: str, access: Access, uri: str, numbers: range) -> None:
    def user(own: range) -> Script:
        for number in own:
            names = {"supi": session(number)["supi"], "notifCorreId": str(number)}
            body = json.dumps({"events": _EVENTS, "notifUri": uri, **names}).encode()
            expect(201, (yield b"POST", BSF_SUBSCRIPTIONS.encode(), body))

    run_together(url, [user(numbers[n::IN_FLIGHT]) for n in range(IN_FLIGHT)], access=access)


@contextlib.contextmanager
def _subscriber() -> Iterator[tuple[str, Callable[[], int]]]:
    """Its URI, and a function that counts the notifications that it has had."""
    url, stop, heard = Future[str](), threading.Event(), 0

    async def receive(_: message.Request) -> message.Response:
        nonlocal heard
        heard += 1
        return message.NO_CONTENT

    async def serve() -> None:
        api = Api("bench", "/af/v1", [Route("POST", "/events", "notify", receive)])
        async with listening(api) as root:
            url.set_result(root)
            await asyncio.to_thread(stop.wait)

    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        yield f"{url.result(10)}/af/v1/events", lambda: heard
    finally:
        stop.set()
        thread.join()


def _at_rest(server: Server) -> bool:
    return b"aof_rewrite_in_progress:0" in server.call("INFO", "persistence")
