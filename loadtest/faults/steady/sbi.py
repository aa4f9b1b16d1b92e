"""The steady peers' HTTP client, which sends each request once and says how long it will wait."""

import contextlib
import json
import ssl
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import format_datetime
from time import monotonic
from typing import Any

import aiohttp

from loadtest.faults.caller import Answer, UnansweredError
from loadtest.faults.steady.history import Exchange, Request
from nf.http.client import Client, ClientError
from nf.sbi.message import JSON

SBI_SECONDS = 10
"""How long Open5GS waits."""
# So that a finding can say by how much an answer was late.
_GRACE_SECONDS = 2
# That of the chart's readiness probe.
_PROBE_SECONDS = 4


@dataclass(frozen=True, slots=True)
class Replica:
    """A replica of nf, as its peers reach it."""

    name: str
    site: str
    url: str
    ops_url: str
    diameter_port: int


class Sbi:
    def __init__(self, http2: Client, probes: aiohttp.ClientSession) -> None:
        self._http2 = http2
        self._probes = probes

    async def call(self, method: str, target: str, body: Any = None) -> Answer:
        """`target` is a URL. Raises UnansweredError if no response at all comes."""
        headers = [
            (b"3gpp-sbi-max-rsp-time", b"%d" % (1000 * SBI_SECONDS)),
            (b"3gpp-sbi-sender-timestamp", _timestamp()),
            *([(b"content-type", JSON)] if body else []),
        ]
        content = json.dumps(body).encode() if body else b""
        try:
            reply = await self._http2.request(
                method,
                target,
                headers=tuple(headers),
                body=content,
                timeout=SBI_SECONDS + _GRACE_SECONDS,
            )
        except ClientError as error:
            raise UnansweredError(str(error)) from error
        location = (reply.header(b"location") or b"").decode()
        return Answer(reply.status, json.loads(reply.body or "null"), location)

    async def ask(
        self, request: Request, replica: Replica, subject: str, path: str, body: Any = None
    ) -> tuple[Exchange, str]:
        """Returns the record of a request, and the Location of its answer."""
        method = {"registration": "POST", "DELETE": "DELETE"}.get(request, "GET")
        exchange, location = _begin(request, replica, subject, SBI_SECONDS), ""
        try:
            answer = await self.call(method, replica.url + path, body)
            exchange.status, exchange.answer, location = answer.status, answer.json, answer.location
        except UnansweredError as error:
            exchange.answer = str(error)
        exchange.waited = monotonic() - exchange.sent
        return exchange, location

    async def probe(self, replica: Replica) -> Exchange:
        exchange = _begin("readiness", replica, "", _PROBE_SECONDS)
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with self._probes.get(f"{replica.ops_url}/readyz") as reply:
                exchange.answer, exchange.status = (await reply.text()).strip(), reply.status
        exchange.waited = monotonic() - exchange.sent
        return exchange


@contextlib.asynccontextmanager
async def connected() -> AsyncIterator[Sbi]:
    http2 = Client(ssl.create_default_context)
    try:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_PROBE_SECONDS)) as probes:
            yield Sbi(http2, probes)
    finally:
        await http2.close()


def at_site(replicas: Iterable[Replica], site: str) -> list[Replica]:
    return [replica for replica in replicas if replica.site == site]


def _begin(request: Request, replica: Replica, subject: str, patience: float) -> Exchange:
    return Exchange(request, replica.site, replica.name, subject, monotonic(), 0, patience, None)


def _timestamp() -> bytes:
    now = datetime.now(UTC)
    whole = format_datetime(now, usegmt=True)
    return whole.replace(" GMT", f".{now.microsecond // 1000:03} GMT").encode()
