"""The bindings that the benchmarks store, shaped like those of Open5GS's PCF, and their users."""

import contextlib
import json
import random
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from time import perf_counter
from typing import Any
from urllib.parse import quote, urlsplit

from loadtest.bench.driver import Access, Answer, Script, run_together
from loadtest.paths import BINDINGS

IN_FLIGHT = 128

Shape = Callable[[int], dict[str, Any]]


def ipv4(number: int) -> dict[str, Any]:
    return {
        "supi": f"imsi-00101{number:010}",
        "gpsi": f"msisdn-1555{number:07}",
        "ipv4Addr": str(IPv4Address(0x0A000001 + number)),
        "dnn": "internet",
        "snssai": {"sst": 1, "sd": "000001"},
        "pcfIpEndPoints": [{"ipv4Address": "127.0.0.13", "port": 7777}],
        "suppFeat": "2",
    }


def ipv6(number: int, lengths: tuple[int, ...] = (56, *[64] * 9)) -> dict[str, Any]:
    """By default nine in ten hold a /64, and the rest a delegated /56."""
    body = ipv4(number)
    del body["ipv4Addr"]
    length = lengths[number % len(lengths)]
    return body | {"ipv6Prefix": f"{_network(number)}::{'1' * (length == 128)}/{length}"}


def ipv6_mixed(number: int) -> dict[str, Any]:
    """With /128s in use too, every query has two lengths to probe."""
    return ipv6(number, (56, 128, *[64] * 8))


def dual_stack(number: int) -> dict[str, Any]:
    return ipv4(number) | ipv6(number)


def ipv6_whole(number: int) -> dict[str, Any]:
    """Open5GS registers a UE's address as a /128, and its BSF takes no other length."""
    return ipv6(number, (128,))


def dual_stack_whole(number: int) -> dict[str, Any]:
    return ipv4(number) | ipv6_whole(number)


def with_pcf_id(number: int) -> dict[str, Any]:
    return ipv4(number) | {"pcfId": "6ba7b810-9dad-41d1-80b4-00c04fd430c8"}


def ipv6_address(number: int) -> str:
    return f"{_network(number)}::1/128"


def ipv4_queries(count: int) -> list[str]:
    return [f"{BINDINGS}?ipv4Addr={IPv4Address(0x0A000001 + n)}" for n in _sample(count)]


def ipv6_queries(count: int) -> list[str]:
    return [f"{BINDINGS}?ipv6Prefix={quote(ipv6_address(n), '')}" for n in _sample(count)]


def fill(url: str, count: int, shape: Shape = ipv4, access: Access | None = None) -> list[bytes]:
    """Registers `count` bindings, and returns their paths."""
    paths = [b""] * count

    def user(first: int) -> Script:
        for number in range(first, count, IN_FLIGHT):
            paths[number] = created((yield b"POST", BINDINGS.encode(), encoded(shape(number))))

    run_together(url, [user(first) for first in range(IN_FLIGHT)], access=access)
    return paths


@contextlib.contextmanager
def borrowed(url: str, count: int, shape: Shape = ipv4) -> Iterator[list[bytes]]:
    """Fills a BSF that is not ours, and leaves it as it was.

    Gives the paths of the bindings. Whoever replaces a binding puts its new path there.
    """
    paths = fill(url, count, shape)

    def user() -> Script:
        while paths:
            expect(204, (yield b"DELETE", paths.pop(), b""))

    try:
        yield paths
    finally:
        run_together(url, [user() for _ in range(IN_FLIGHT)])


def churn(url: str, seconds: float, first: int) -> float:
    """Requests a second, as sessions from number `first` on are registered and deregistered."""
    bodies = [encoded(ipv4(first + n)) for n in range(IN_FLIGHT * 64)]
    started, done = perf_counter(), 0

    def user(own: list[bytes]) -> Script:
        nonlocal done
        while perf_counter() < started + seconds:
            path = created((yield b"POST", BINDINGS.encode(), own[done % len(own)]))
            expect(204, (yield b"DELETE", path, b""))
            done += 1

    run_together(url, [user(bodies[n::IN_FLIGHT]) for n in range(IN_FLIGHT)])
    return 2 * done / (perf_counter() - started)


def timed(paths: list[str], latencies: list[float]) -> Script:
    for path in paths:
        started = perf_counter()
        expect(200, (yield b"GET", path.encode(), b""))
        latencies.append(perf_counter() - started)


def _sample(count: int) -> list[int]:
    return random.Random(count).sample(range(count), min(count, 200_000))


def _network(number: int) -> str:
    return f"2001:db8:{number // 255 + 1:x}:{number % 255 + 1:x}00"


def encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def created(answer: Answer) -> bytes:
    expect(201, answer)
    return urlsplit(answer[1]).path


def expect(status: int, answer: Answer) -> None:
    if answer[0] != status:
        raise RuntimeError(f"got status {answer[0]} in place of {status}")
