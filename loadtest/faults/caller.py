"""The harness's consumer: sends over both protocols, and counts what gets no answer."""

import asyncio
import contextlib
import json
import random
import ssl
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from time import monotonic
from typing import Any

import aiohttp

from nf.http.client import Client, ClientError
from nf.sbi.message import JSON, MERGE_PATCH

_TIMEOUT = 15


class UnansweredError(Exception):
    """503, or no response at all. A write may have happened or not."""


@dataclass(frozen=True, slots=True)
class Answer:
    status: int
    json: Any
    location: str


class Caller:
    def __init__(self, url: str, http2: Client, http1: aiohttp.ClientSession) -> None:
        self.phase = "start"
        """What requests and failures are now counted under."""
        self.sent: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        self.last_failure = 0.0
        self.last_answered = 0.0
        """When the latest request that got an answer was sent."""
        self.only_http2 = False
        self._url = url
        self._http2 = http2
        self._http1 = http1

    async def call(self, method: str, target: str, body: Any = None) -> Answer:
        """`target` is a path, or a Location. Raises UnansweredError."""
        url = self._url + target if target.startswith("/") else target
        content = b"" if body is None else json.dumps(body).encode()
        media = MERGE_PATCH if method == "PATCH" else JSON
        send = self._over_http2 if self.only_http2 or random.random() < 0.5 else self._over_http1
        sent = monotonic()
        try:
            status, reply, location = await send(method, url, content, media)
        except (ClientError, aiohttp.ClientError, TimeoutError) as error:
            status, reply = 503, repr(error.__cause__ or error).encode()
        self.note(sent, answered=status != 503)
        if status == 503:
            raise UnansweredError(reply.decode(errors="replace"))
        return Answer(status, json.loads(reply or "null"), location)

    def note(self, sent: float, *, answered: bool) -> None:
        """Counts a request that was sent at this time."""
        self.sent[self.phase] += 1
        if answered:
            self.last_answered = max(self.last_answered, sent)
        else:
            self.failed[self.phase] += 1
            self.last_failure = monotonic()

    async def calm(self, seconds: float) -> None:
        """Returns once no request has failed for so long."""
        async with asyncio.timeout(60):
            await asyncio.sleep(seconds)
            while monotonic() - self.last_failure < seconds:
                await asyncio.sleep(0.05)

    async def _over_http2(
        self, method: str, url: str, body: bytes, media: bytes
    ) -> tuple[int, bytes, str]:
        reply = await self._http2.request(
            method, url, headers=((b"content-type", media),), body=body, timeout=_TIMEOUT
        )
        return reply.status, reply.body, (reply.header(b"location") or b"").decode()

    async def _over_http1(
        self, method: str, url: str, body: bytes, media: bytes
    ) -> tuple[int, bytes, str]:
        headers = {"content-type": media.decode()}
        async with self._http1.request(
            method, url, headers=headers, data=body or None, allow_redirects=False
        ) as reply:
            return reply.status, await reply.read(), reply.headers.get("location", "")


async def _only_once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would repeat a GET, PUT or DELETE on a broken connection, and hide the failure."""
    try:
        return await send(request)
    except aiohttp.ClientConnectionError as error:
        raise aiohttp.ClientError from error


@contextlib.asynccontextmanager
async def calling(url: str) -> AsyncIterator[Caller]:
    http2 = Client(ssl.create_default_context)
    try:
        timeout = aiohttp.ClientTimeout(_TIMEOUT)
        async with aiohttp.ClientSession(timeout=timeout, middlewares=[_only_once]) as http1:
            yield Caller(url, http2, http1)
    finally:
        await http2.close()
