"""A consumer of one target's HTTP APIs, which turns an unwanted answer into a step's outcome."""

import contextlib
import ssl
from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import quote, urlencode

import msgspec

from nf.admin.probe.access import TOKEN_ADVICE, Access
from nf.admin.probe.dialling import Resolve, dial
from nf.admin.probe.ping import ping
from nf.admin.probe.steps import DeniedError, FailedError, SkippedError
from nf.admin.probe.targets import Port
from nf.base.words import counted
from nf.http.client import Client
from nf.pfd.model import PfdDataForApp
from nf.sbi.message import JSON_HEADERS, Response, authority_of

_MAX_REPLY_BYTES = 256 << 20
_MAX_REASON = 200


class Api(NamedTuple):
    scope: str
    nf_type: str
    section: str
    """The section of the settings that turns it on."""


BSF = Api("nbsf-management", "BSF", "bsf")
PFD = Api("nnef-pfdmanagement", "NEF", "pfd")


class NotServedError(FailedError):
    """A URL lacks an API that the settings turn on."""


class Refusal(msgspec.Struct):
    """What the body of an error says."""

    cause: str = ""
    detail: str = ""

    @classmethod
    def of(cls, reply: Response) -> "Refusal":
        with contextlib.suppress(ValueError, RecursionError):
            return msgspec.json.decode(reply.body, type=cls)
        return cls()


class _PinnedClient(Client):
    """A client that reaches every host at one address."""

    def __init__(self, tls: Callable[[], ssl.SSLContext]) -> None:
        super().__init__(tls)
        self.address = ""

    async def resolve(self, host: str) -> list[str]:
        return [self.address]


class Consumer:
    def __init__(self, port: Port, access: Access, *, is_replica: bool) -> None:
        self._port = port
        self._access = access
        self._is_replica = is_replica
        self._client = _PinnedClient(lambda: access.tls)
        self._root = ""

    async def aclose(self) -> None:
        await self._client.close()

    async def connect(self, resolve: Resolve) -> str:
        """Connects, and has an HTTP/2 PING answered. The kernel alone would accept a connection."""
        port = self._port
        stream = await dial(port, resolve, self._access.tls if port.has_tls else None)
        self._client.address = stream.address
        self._root = f"{port.scheme}://{authority_of(stream.name, port.number)}{port.prefix}"
        at = authority_of(stream.address, port.number)
        at += f" with TLS for {stream.name}" if port.has_tls else ""
        try:
            protocol = await ping(stream)
        except FailedError as error:
            advice = "if it has TLS, write https://"
            if port.has_tls:
                advice = "mutual TLS needs a certificate that it accepts, in --client-cert"
            raise FailedError(f"{at}: {error}; {advice}") from None
        if protocol != "HTTP/2":
            # Our client would fall back to that, but a peer's does not.
            raise FailedError(f"{at} answers only in {protocol}, and peers need HTTP/2")
        return f"{protocol} at {at}"

    async def ask(
        self, api: Api, method: str, path: str, wanted: Sequence[int], body: bytes = b""
    ) -> Response:
        """Sends a request, once. Raises unless the answer has one of the `wanted` statuses."""
        token = await self._access.headers(api.nf_type, api.scope)
        reply = await self._client.request(
            method,
            f"{self._root}/{api.scope}/v1{path}",
            headers=((b"user-agent", b"nf-probe"), *token, *(JSON_HEADERS if body else ())),
            body=body,
            timeout=None,
            max_reply_bytes=_MAX_REPLY_BYTES,
        )
        refusal = Refusal.of(reply) if reply.status >= 400 else Refusal()
        if refusal.cause == "RESOURCE_URI_STRUCTURE_NOT_FOUND":
            if self._is_replica:
                raise SkippedError(f"the replica does not serve {api.scope}")
            advice = f"check the URL, or set {api.section}.enabled to false"
            raise NotServedError(f"{api.scope} is not served there; {advice}")
        if reply.status in wanted:
            return reply
        said = f"{reply.status} {refusal.cause}".strip()
        said = (f"{said}: {refusal.detail}" if refusal.detail else said)[:_MAX_REASON]
        if reply.status in (401, 403):
            advice = "give another with --token-file" if token else TOKEN_ADVICE
            raise DeniedError(f"{said}; for {api.scope}, {advice}")
        raise FailedError(f"the answer is {said}")

    async def fetch_pfds(self, stored: Sequence[str]) -> str:
        """Fetches a few applications that the store has, or all if none is known."""
        query = urlencode({"application-ids": stored}, doseq=True, quote_via=quote)
        reply = await self.ask(PFD, "GET", f"/applications?{query}".rstrip("?"), [200])
        try:
            found = msgspec.json.decode(reply.body, type=list[PfdDataForApp])
        except (ValueError, RecursionError) as error:
            raise FailedError(f"the answer is no list of applications: {error}") from None
        if stored and self._is_replica and not found:
            raise FailedError("the answer lacks the applications that the store has")
        pfds = counted(sum(len(each.pfds) for each in found), "PFD")
        return f"{pfds} of {counted(len(found), 'application')}"
