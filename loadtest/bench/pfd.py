"""How fast a PFD change reaches its subscribers, and what fetching all does to discovery.

Every fetch follows a change, so none is answered from the worker's encoded copy.
"""

import asyncio
import contextlib
import json
import ssl
import statistics
import time
from collections.abc import AsyncIterator
from typing import Any

import uvloop

from loadtest.bench.figure import Figure, Options
from loadtest.paths import BINDINGS, PFD, transactions_of
from loadtest.processes import NfProcess
from loadtest.stand_in import listening
from loadtest.stores import Deployment
from nf.http.client import Client
from nf.sbi.message import JSON_HEADERS, NO_CONTENT, Request, Response
from nf.sbi.routing import Api, Route

_TRANSACTIONS = transactions_of("bench")
_RECEIVER_PORTS = 20
_BATCH = 500
_STALL_MS = 50


def run(options: Options) -> list[Figure]:
    subscriptions, applications, rounds = (50, 500, 3) if options.quick else (1000, 10_000, 15)
    figures = []
    for measure, size in ((_fan_out, subscriptions), (_fetch_all, applications)):
        with Deployment("single") as redis, NfProcess("serve", "--redis-url", redis.url) as server:
            figures += uvloop.run(measure(server.url, size, rounds))
    return figures


class _Caller:
    def __init__(self, url: str) -> None:
        self._url = url
        self._client = Client(ssl.create_default_context)
        self._changing = ""

    async def aclose(self) -> None:
        await self._client.close()

    async def call(self, method: str, path: str, body: Any = None) -> Response:
        reply = await self._client.request(
            method,
            self._url + path,
            headers=JSON_HEADERS if body else (),
            body=json.dumps(body).encode() if body else b"",
            timeout=30,
            max_reply_bytes=64 << 20,
        )
        if reply.status not in (200, 201):
            raise RuntimeError(f"{method} {path}: {reply.status} {reply.body[:200]!r}")
        return reply

    async def provision(self, count: int) -> None:
        """The last transaction holds only the application that `change` changes."""
        starts = range(1, count, _BATCH)
        for numbers in (*(range(n, min(n + _BATCH, count)) for n in starts), range(1)):
            datas = {f"app{number}": _application(number, "first") for number in numbers}
            created = await self.call("POST", _TRANSACTIONS, {"pfdDatas": datas})
        self._changing = json.loads(created.body)["self"].removeprefix(self._url)

    async def change(self, mark: str) -> None:
        await self.call("PUT", f"{self._changing}/applications/app0", _application(0, mark))


class _Subscribers:
    def __init__(self) -> None:
        self.mark = b""
        self.waiting: set[str] = set()
        self.all_told = asyncio.Event()

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[list[str]]:
        api = Api("bench", "/smf/v1", [Route("POST", "/{number}", "notify", self._receive)])
        async with contextlib.AsyncExitStack() as stack:
            enter = stack.enter_async_context
            yield [await enter(listening(api)) + api.root for _ in range(_RECEIVER_PORTS)]

    async def _receive(self, request: Request) -> Response:
        if self.mark in request.body:
            self.waiting.discard(request.params[0])
            if not self.waiting:
                self.all_told.set()
        return NO_CONTENT


async def _fan_out(url: str, count: int, rounds: int) -> list[Figure]:
    subscribers, seconds = _Subscribers(), []
    async with contextlib.aclosing(_Caller(url)) as caller, subscribers.listening() as urls:
        await caller.provision(1)
        for number in range(count):
            uri = f"{urls[number % len(urls)]}/{number}"
            body = {"notifyUri": uri, "supportedFeatures": str(number % 2)}
            await caller.call("POST", f"{PFD}/subscriptions", body)
        for turn in range(rounds):
            subscribers.mark = b"turn%03d" % turn
            subscribers.waiting = set(map(str, range(count)))
            subscribers.all_told.clear()
            started = time.perf_counter()
            await caller.change(subscribers.mark.decode())
            await asyncio.wait_for(subscribers.all_told.wait(), 60)
            seconds.append(time.perf_counter() - started)
            await asyncio.sleep(0.2)
    name = f"PFD change to {count:,} subscriptions"
    return [
        Figure(f"{name}, median", statistics.median(seconds) * 1000, "ms", at_most=1000),
        Figure(f"{name}, slowest", max(seconds) * 1000, "ms", at_most=1000),
    ]


async def _fetch_all(url: str, count: int, rounds: int) -> list[Figure]:
    fetches: list[float] = []
    discoveries: list[float] = []
    async with contextlib.aclosing(_Caller(url)) as smf, contextlib.aclosing(_Caller(url)) as af:

        async def fetch() -> bytes:
            for turn in range(rounds):
                await smf.change(f"turn{turn}")
                started = time.perf_counter()
                reply = await smf.call("GET", f"{PFD}/applications")
                fetches.append(time.perf_counter() - started)
            return reply.body

        await smf.provision(count)
        binding = {"ipv4Addr": "10.45.0.2", "dnn": "internet", "snssai": {"sst": 1}}
        await af.call("POST", BINDINGS, {**binding, "pcfFqdn": "pcf.example.org"})
        fetching = asyncio.create_task(fetch())
        while not fetching.done():
            started = time.perf_counter()
            await af.call("GET", f"{BINDINGS}?ipv4Addr={binding['ipv4Addr']}")
            discoveries.append(time.perf_counter() - started)
    if (fetched := len(json.loads(fetching.result()))) != count:
        raise RuntimeError(f"fetched {fetched} applications of {count}")
    name = "Discovery on the same worker meanwhile"
    return [
        Figure(f"Fetch of {count:,} applications, median", statistics.median(fetches) * 1000, "ms"),
        Figure(f"{name}, median", statistics.median(discoveries) * 1000, "ms"),
        Figure(f"{name}, slowest", max(discoveries) * 1000, "ms", at_most=_STALL_MS),
    ]


def _application(number: int, mark: str) -> dict[str, Any]:
    rule = f"permit out 6 from 10.{number // 256}.{number % 256}.0/24 80,443 to assigned"
    pfds = [
        {"pfdId": "servers", "flowDescriptions": [rule]},
        {"pfdId": "names", "domainNames": [f"{mark}.app{number}.example.com"]},
    ]
    return {"externalAppId": f"app{number}", "pfds": {pfd["pfdId"]: pfd for pfd in pfds}}
