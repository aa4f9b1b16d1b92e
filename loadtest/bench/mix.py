"""The production mix: 45% registrations, 45% deregistrations and 10% discoveries."""

import functools
import random
from collections.abc import Generator
from time import perf_counter
from typing import Any
from urllib.parse import urlencode

from loadtest.bench import population
from loadtest.bench.driver import Access, Answer, Request, Script, run_together
from loadtest.bench.population import IN_FLIGHT, Shape, created, encoded, expect
from loadtest.paths import BINDINGS

_PCFS = [f"6ba7b810-9dad-41d1-80b4-00c04fd430c{number}" for number in range(4)]
# With a deregistration and a registration in each turn, that makes a tenth of the requests.
_DISCOVERIES_A_TURN = 2 / 9
_ASKED_BY = [("ipv4Addr",), ("ipv6Prefix",), *[("ipv4Addr", "ipv6Prefix")] * 2]


def session(number: int) -> dict[str, Any]:
    return population.dual_stack(number) | {"pcfId": _PCFS[number % len(_PCFS)]}


def session_whole(number: int) -> dict[str, Any]:
    """A session whose IPv6 prefix is a /128, which is the only length that Open5GS takes."""
    return session(number) | population.ipv6_whole(number)


class Mix:
    """Sessions all over the population end and begin again. No two users share a session.

    `paths` are those of the bindings that the server holds, and are kept up to date. The choices
    are seeded, so each user sends the same requests to any server in its first run, in its second
    run, and so on.
    """

    def __init__(
        self, url: str, paths: list[bytes], shape: Shape, access: Access | None = None
    ) -> None:
        self.latencies: list[float] = []
        self._url, self._paths, self._shape, self._access = url, paths, shape, access
        self._runs = 0

    def prepare(self) -> None:
        """Writes every request beforehand, so that a fast server does not wait for the load."""
        for number in range(len(self._paths)):
            _registration(self._shape, number)
            for names in _ASKED_BY:
                _discovery(self._shape, number, names)

    def run(self, seconds: float, users: int = IN_FLIGHT) -> tuple[int, float]:
        """How many requests were answered, and in what time."""
        self._runs += 1
        choices = [random.Random(self._runs * IN_FLIGHT + first) for first in range(users)]
        started, before = perf_counter(), len(self.latencies)
        scripts = [
            self._user(range(first, len(self._paths), users), choices[first], started + seconds)
            for first in range(users)
        ]
        run_together(self._url, scripts, access=self._access)
        return len(self.latencies) - before, perf_counter() - started

    def _user(self, own: range, choices: random.Random, until: float) -> Script:
        """The first run begins with session 0, so even the shortest brings it a notification."""
        number = own[0] if self._runs == 1 else choices.choice(own)
        while perf_counter() < until:
            expect(204, (yield from self._timed((b"DELETE", self._paths[number], b""))))
            answer = yield from self._timed(_registration(self._shape, number))
            self._paths[number] = created(answer)
            if choices.random() < _DISCOVERIES_A_TURN:
                request = _discovery(self._shape, choices.choice(own), choices.choice(_ASKED_BY))
                expect(200, (yield from self._timed(request)))
            number = choices.choice(own)

    def _timed(self, request: Request) -> Generator[Request, Answer, Answer]:
        started = perf_counter()
        answer = yield request
        self.latencies.append(perf_counter() - started)
        return answer


@functools.cache
def _registration(shape: Shape, number: int) -> Request:
    return b"POST", BINDINGS.encode(), encoded(shape(number))


@functools.cache
def _discovery(shape: Shape, number: int, names: tuple[str, ...]) -> Request:
    """A discovery by the addresses with these names, and always by DNN and slice."""
    held = shape(number)
    addresses = {"ipv4Addr": held["ipv4Addr"], "ipv6Prefix": population.ipv6_address(number)}
    filters = {"dnn": held["dnn"], "snssai": encoded(held["snssai"]).decode()}
    query = urlencode({name: addresses[name] for name in names} | filters)
    return b"GET", f"{BINDINGS}?{query}".encode(), b""
