"""Requests to the NRF, directly or through an SCP (TS 29.500 clause 6.10)."""

from typing import TypeVar

import msgspec

from nf.http.client import Client, ClientError
from nf.nrf import metrics
from nf.nrf.settings import NrfSettings
from nf.nrf.state import Identity
from nf.sbi.message import Headers, Response

T = TypeVar("T")

MANAGEMENT = "nnrf-nfm"

_MAX_REASON = 200


class NrfError(ClientError):
    """A call to the NRF has failed. `status` is the HTTP status, or 0 if no usable answer came."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class _Refusal(msgspec.Struct):
    """The body of an NRF's error: a ProblemDetails, or the token endpoint's AccessTokenErr."""

    title: str = ""
    detail: str = ""
    error: str = ""


class NrfClient:
    """Sends requests to the NRF under our name, and counts their outcomes."""

    def __init__(self, settings: NrfSettings, client: Client, identity: Identity) -> None:
        self.identity = identity
        self._client = client
        self._timeout = settings.timeout
        self._root = (settings.scp_uri or settings.uri).rstrip("/")
        self._routing: Headers = ()
        if settings.scp_uri and settings.uri:
            self._routing = ((b"3gpp-sbi-target-apiroot", settings.uri.rstrip("/").encode()),)
        elif settings.scp_uri:
            self._routing = (
                (b"3gpp-sbi-discovery-target-nf-type", b"NRF"),
                (b"3gpp-sbi-discovery-service-names", MANAGEMENT.encode()),
            )

    async def send(
        self, operation: str, sender: str, method: str, path: str, headers: Headers, body: bytes
    ) -> Response:
        """Sends a request as the NF type `sender`. Raises NrfError for anything but a 2xx."""
        # An SCP refuses a request whose User-Agent does not begin with an NF type.
        agent = f"{sender}-{await self.identity.of(sender)}".encode()
        headers = ((b"user-agent", agent), *self._routing, *headers)
        try:
            response = await self._client.request(
                method, self._root + path, headers=headers, body=body, timeout=self._timeout
            )
        except ClientError as error:
            metrics.REQUESTS.labels(operation, "unreachable").inc()
            raise NrfError(f"{operation} at {self._root}: {error}") from None
        status = response.status
        outcome = "ok" if status < 300 else "not_found" if status == 404 else "refused"
        metrics.REQUESTS.labels(operation, outcome).inc()
        if outcome != "ok":
            raise NrfError(f"{operation}: status {status}{_reason(response)}", status)
        return response


def parse(response: Response, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(response.body or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise NrfError(f"the NRF's answer cannot be read: {error}") from None


def _reason(response: Response) -> str:
    try:
        refusal = parse(response, _Refusal)
    except NrfError:
        return ""
    parts = filter(None, (refusal.error, refusal.title, refusal.detail))
    return "".join(f": {part}" for part in parts)[:_MAX_REASON]
