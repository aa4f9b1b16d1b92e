"""How long a BDT create takes while 10,000 policies are booked.

The bookings are the hard kind: their windows start and stop at arbitrary seconds of one week, so
nearly each adds two steps to the ledger of the one area that all the measured requests use.
"""

import asyncio
import json
import random
import ssl
import statistics
import time
from collections.abc import Iterator

import uvloop

from loadtest.bench.figure import Figure, Options
from loadtest.paths import POLICIES
from loadtest.processes import NfProcess
from loadtest.stores import Deployment
from nf.bdt.model.timeline import DAY, Window
from nf.http.client import Client
from nf.sbi.message import JSON_HEADERS, MERGE_PATCH, Response
from nf.sbi.types import format_time

_TARGET_MS = 20
_LOADERS = 16


def run(options: Options) -> list[Figure]:
    booked, samples = (200, 30) if options.quick else (10_000, 500)
    with Deployment("single") as redis, NfProcess("serve", "--redis-url", redis.url) as server:
        figures = uvloop.run(_measure(server.url, booked, samples))
        if server.metric("nf_bdt_booked_peak_ratio") <= 0:
            raise RuntimeError("nothing was booked")
    return figures


class _Consumer:
    def __init__(self, url: str) -> None:
        self.client = Client(ssl.create_default_context)
        self._url = url + POLICIES
        self._random = random.Random(29554)
        self._tomorrow = int(time.time()) + DAY
        self._count = 0

    def window(self, shortest: int, longest: int) -> Window:
        seconds = self._random.randint(shortest, longest)
        start = self._tomorrow + self._random.randint(0, 7 * DAY - seconds)
        return Window(start, start + seconds)

    async def create(self, window: Window) -> Response:
        self._count += 1
        start, stop = map(format_time, window)
        request = {
            "aspId": f"asp-{self._count}",
            "desTimeInt": {"startTime": start, "stopTime": stop},
            "numOfUes": self._random.randint(1, 100),
            "volPerUe": {"downlinkVolume": 10**6, "uplinkVolume": 10**5},
        }
        reply = await self.client.request(
            "POST", self._url, headers=JSON_HEADERS, body=json.dumps(request).encode(), timeout=30
        )
        return _expect(201, reply)

    async def book(self, turns: Iterator[int]) -> None:
        for _ in turns:
            created = await self.create(self.window(600, 8 * 3600))
            offer = self._random.choice(json.loads(created.body)["bdtPolData"]["transfPolicies"])
            patch = {"bdtPolData": {"selTransPolicyId": offer["transPolicyId"]}}
            reply = await self.client.request(
                "PATCH",
                (created.header(b"location") or b"").decode(),
                headers=((b"content-type", MERGE_PATCH),),
                body=json.dumps(patch).encode(),
                timeout=30,
            )
            _expect(200, reply)


async def _measure(url: str, booked: int, samples: int) -> list[Figure]:
    consumer, turns = _Consumer(url), iter(range(booked))
    kinds = {
        "a window of up to a day": (3600, DAY),
        "the whole booked week": (7 * DAY, 7 * DAY),
        "a single offer, booked at once": (300, 600),
    }
    figures = []
    try:
        await asyncio.gather(*(consumer.book(turns) for _ in range(_LOADERS)))
        for kind, lengths in kinds.items():
            times = []
            for _ in range(samples):
                started = time.perf_counter()
                await consumer.create(consumer.window(*lengths))
                times.append((time.perf_counter() - started) * 1000)
            percentiles = statistics.quantiles(times, n=100, method="inclusive")
            for p in (50, 99):
                name = f"BDT create with {booked:,} booked, {kind}, p{p}"
                figures.append(Figure(name, percentiles[p - 1], "ms", at_most=_TARGET_MS))
    finally:
        await consumer.client.close()
    return figures


def _expect(status: int, reply: Response) -> Response:
    if reply.status != status:
        raise RuntimeError(f"expected status {status}, got {reply.status}: {reply.body!r}")
    return reply
