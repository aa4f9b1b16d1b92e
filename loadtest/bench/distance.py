"""What a lone request costs when Redis is far away, as it is in another zone.

Delaying relays stand between `nf` and the primary, and between the primary and its replica. Each
write waits for the replica, and other UEs have subscribers. A request is sent as soon as the one
before it is answered, so it also pays for any write that its predecessor has left under way.

There is no TLS and no token, and the PCFs are stand-ins that answer at once.
"""

import contextlib
import json
import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any
from urllib.parse import urlsplit

import redis

from loadtest.bench import population
from loadtest.bench.background import Background, background
from loadtest.bench.driver import Script, run_together
from loadtest.bench.figure import Figure, Options
from loadtest.bench.mix import session
from loadtest.bench.population import created, encoded, expect
from loadtest.bench.production import ADVISED_REDIS
from loadtest.bench.rig import SERVER_CORE, on_core
from loadtest.bench.subscriber import Subscriber
from loadtest.paths import BINDINGS
from loadtest.processes import NfProcess
from loadtest.relay import DelayingRelay
from loadtest.rx import messages
from loadtest.rx.peer import Peer
from loadtest.stand_in import listening
from loadtest.stores import Deployment, wait_until
from nf.admin.stand_ins.pcf import Pcf

_ROUND_TRIP = 0.02
# So long that the time of a request is almost all round trips.
_COUNTED_ROUND_TRIP = 0.1
_PCF = "pcf.5gc.test"
_STORED = 200
"""The UEs below this number have a binding from the start, and the others get theirs later."""
_SUBSCRIBED = range(_STORED // 2, _STORED)


@dataclass(frozen=True, slots=True)
class _Site:
    server: NfProcess
    to_primary: DelayingRelay
    to_replica: DelayingRelay


def trips(options: Options) -> list[Figure]:
    """Counts the round trips that a request waits for, by how much a known delay slows it."""
    numbers = range(_STORED, _STORED + _samples(options))
    with background() as peers, _site(peers, {}) as site:
        population.fill(site.server.url, _STORED, session)
        near = _writes(site.server.url, numbers)
        site.to_primary.round_trip = _COUNTED_ROUND_TRIP
        far = _writes(site.server.url, numbers)
    counts = {name: round((far[name] - near[name]) / _COUNTED_ROUND_TRIP, 1) for name in far}
    return [
        Figure(f"Round trips to Redis for a {name}", count, "trips", at_most=1)
        for name, count in counts.items()
    ]


def latencies(options: Options) -> list[Figure]:
    count = _samples(options)
    with background() as peers:
        pcf = peers.run(peers.enter(Peer(_PCF)).listen())
        n5_port = urlsplit(peers.enter(listening(Pcf(lambda line: None).api))).port
        settings = {
            "NF_DIAMETER__ENABLED": "true",
            "NF_DIAMETER__ORIGIN_HOST": messages.BSF,
            "NF_DIAMETER__PCFS": json.dumps({_PCF: f"127.0.0.1:{pcf.port}"}),
            "NF_DIAMETER__N5": "true",
        }

        def binding(number: int) -> dict[str, Any]:
            """The first UEs have a PCF with Diameter, and the rest have one with only N5."""
            diameter = {"pcfDiamHost": _PCF, "pcfDiamRealm": "5gc.test"} if number < count else {}
            n5 = {"pcfIpEndPoints": [{"ipv4Address": "127.0.0.1", "port": n5_port}]}
            return session(number) | n5 | diameter

        with _site(peers, settings) as site:
            population.fill(site.server.url, _STORED, binding)
            pcscf = peers.enter(Peer(messages.PCSCF))
            peers.run(pcscf.connect(site.server.diameter_port))
            wait_until(lambda: pcf.usable, "the connection to the PCF")
            site.to_primary.round_trip = site.to_replica.round_trip = _ROUND_TRIP
            floor = _bare_write(site.to_primary.port, count)
            writes = _writes(site.server.url, range(_STORED, _STORED + count))
            proxied = peers.run(_first_aars(pcscf, range(count)))
            translated = peers.run(_first_aars(pcscf, range(count, 2 * count)))
    where = f"With {_ROUND_TRIP * 1e3:g} ms to Redis and on to its replica"
    return [
        Figure(f"{where}, {name}", seconds * 1e3, "ms", at_most=target)
        for name, seconds, target in [
            ("a bare SET and WAIT", floor, None),
            ("a registration", writes["registration"], 50),
            ("a deregistration", writes["deregistration"], None),
            ("a proxied AAR", proxied, 70),
            ("a translated AAR", translated, 130),
        ]
    ]


def _samples(options: Options) -> int:
    return 3 if options.quick else 21


@contextlib.contextmanager
def _site(peers: Background, settings: Mapping[str, str]) -> Iterator[_Site]:
    """`nf` and a replicated Redis, joined by relays that have no delay yet."""
    with contextlib.ExitStack() as stack:
        with on_core(SERVER_CORE):
            store = stack.enter_context(Deployment("single", replicas=1, config=ADVISED_REDIS))
        primary, replica = store.servers
        to_primary, to_replica = (peers.enter(DelayingRelay(primary.port)) for _ in range(2))
        replica.call("REPLICAOF", "127.0.0.1", to_replica.port)
        wait_until(lambda: replica.is_synced_replica, "replication through the relay")
        url = f"redis://127.0.0.1:{to_primary.port}"
        settings = {**settings, "NF_REDIS__WAIT_REPLICAS": "1"}
        with on_core(SERVER_CORE):
            server = stack.enter_context(NfProcess("serve", "--redis-url", url, env=settings))
        Subscriber(peers).subscribe(server.url, _SUBSCRIBED)
        yield _Site(server, to_primary, to_replica)
        to_primary.round_trip = to_replica.round_trip = 0


@contextlib.contextmanager
def _timed(times: list[float]) -> Iterator[None]:
    started = perf_counter()
    yield
    times.append(perf_counter() - started)


def _writes(url: str, numbers: range) -> dict[str, float]:
    """The median seconds of each kind, as these sessions are registered and then deregistered."""
    times: dict[str, list[float]] = {"registration": [], "deregistration": []}

    def user() -> Script:
        paths = []
        for body in [encoded(session(number)) for number in numbers]:
            with _timed(times["registration"]):
                paths.append(created((yield b"POST", BINDINGS.encode(), body)))
        for path in paths:
            with _timed(times["deregistration"]):
                expect(204, (yield b"DELETE", path, b""))

    run_together(url, [user()], connections=1)
    return {name: statistics.median(values) for name, values in times.items()}


def _bare_write(port: int, count: int) -> float:
    """The median seconds of one write that the replica confirms, which no request can beat."""
    times: list[float] = []
    with redis.Redis("127.0.0.1", port) as client:
        for _ in range(count):
            trip = client.pipeline(transaction=False).set("bench", 1)
            trip.wait(1, 1000)
            with _timed(times):
                trip.execute()
    return statistics.median(times)


async def _first_aars(pcscf: Peer, numbers: range) -> float:
    """The median seconds of the AAR that begins a call, over one call of each of these UEs."""
    times: list[float] = []
    addresses = [session(number)["ipv4Addr"] for number in numbers]
    actions = [messages.avp("Specific-Action", n) for n in (1, 2, 3, 4, 5, 6, 12)]
    for request in [
        messages.aar(f"{messages.PCSCF};{ue}", ue, messages.voice(ue), *actions) for ue in addresses
    ]:
        with _timed(times):
            answer = await pcscf.ask(request)
        if answer.result != 2001:
            raise RuntimeError(f"got {answer.result} in place of 2001")
    return statistics.median(times)
