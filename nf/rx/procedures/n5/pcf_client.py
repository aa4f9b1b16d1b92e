"""Calls to a PCF's Npcf_PolicyAuthorization.

The PCF's addresses come from peers, so the `Guard` must allow them as targets.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import NamedTuple
from urllib.parse import urljoin

import msgspec

from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.http.client import ClientError, Credentials, NotConnectedError
from nf.notifier.delivery import Poster, is_downgrade
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.producer import Delivery
from nf.rx.model import Json
from nf.rx.rules import avps
from nf.rx.rules.n5 import answers, targets
from nf.sbi.message import MERGE_PATCH, Response

_UNREACHABLE_SECONDS = 60
_MOST_UNREACHABLE = 1024
_REFUSES_SERVICE = (avps.INVALID_SERVICE_INFORMATION, avps.REQUESTED_SERVICE_NOT_AUTHORIZED)


class Accepted(NamedTuple):
    """A creation or a patch that a PCF has accepted."""

    uri: str
    """The URI of the application session."""
    sent: Json
    reply: Response


class PcfClient:
    """Creates, patches and deletes application sessions. A failure raises DiameterError."""

    def __init__(self, poster: Poster, guard: Guard, credentials: Credentials) -> None:
        self._poster = poster
        self._guard = guard
        self._credentials = functools.partial(credentials, "PCF", targets.SCOPE)
        self._unreachable: dict[str, float] = {}
        """The URLs that took no connection, each with the time until which it is tried last."""

    async def create(
        self, collections: Sequence[str], contexts: Sequence[Json], seconds: float
    ) -> Accepted:
        """Creates a session with the first of these bodies that the PCF accepts."""

        async def send(context: Json, left: float) -> Accepted:
            answered_at, reply = await self._post_to_any(collections, context, left)
            return Accepted(self._location(answered_at, reply), context, reply)

        return await _first_accepted(contexts, send, seconds)

    async def update(self, uri: str, patches: Sequence[Json], seconds: float) -> Accepted:
        """Changes a session by the first of these patches that the PCF accepts."""

        async def send(patch: Json, left: float) -> Accepted:
            request = self._request(uri, patch)
            request = dataclasses.replace(request, method="PATCH", media=MERGE_PATCH)
            return Accepted(uri, patch, await self._call(request, left))

        return await _first_accepted(patches, send, seconds)

    async def delete(self, uri: str, subscription: Json, seconds: float) -> bytes:
        """Deletes a session now, and returns what the PCF reports of the subscription's events."""
        body = msgspec.json.encode(subscription) if subscription else b""
        request = dataclasses.replace(self.deletion(uri, b""), body=body)
        return (await self._call(request, seconds)).body

    async def restore(self, collections: Sequence[str], ue: Json, seconds: float) -> None:
        """Asks for a P-CSCF restoration, which has the UE register anew."""
        await self._post_to_any([f"{url}/pcscf-restoration" for url in collections], ue, seconds)

    def deletion(self, uri: str, receipt: bytes) -> Delivery:
        """The request that deletes an application session, for the caller to send.

        The answers 404 and 410 count as success, since the PCF then no longer has the session.
        """
        return Delivery(
            f"{uri}/delete", b"", receipt, credentials=self._credentials, also_done=(404, 410)
        )

    async def abandon(self, uri: str) -> None:
        """Tries once to delete a session that cannot be recorded, and ignores a failure."""
        with contextlib.suppress(ClientError):
            await self._poster.post(self.deletion(uri, b""))

    def _request(self, url: str, body: Json) -> Delivery:
        return Delivery(url, msgspec.json.encode(body), credentials=self._credentials)

    async def _post_to_any(
        self, urls: Sequence[str], body: Json, seconds: float
    ) -> tuple[str, Response]:
        """Posts to the first of these URLs that connects. Returns the URL that answered, and how.

        URLs that could not be reached within the last minute are tried last.
        """
        reason = "the binding has no pcfDiamHost, pcfFqdn or pcfIpEndPoints"
        for url in sorted(urls, key=lambda url: self._unreachable.get(url, 0) > monotonic()):
            try:
                answered_at, reply = await self._send(request := self._request(url, body), seconds)
            except (NotConnectedError, ForbiddenTargetError) as error:
                reason = f"cannot reach the PCF: {error}"
                if len(self._unreachable) >= _MOST_UNREACHABLE:
                    self._unreachable.clear()
                self._unreachable[url] = monotonic() + _UNREACHABLE_SECONDS
                continue
            _check(request, reply, creating=True)
            return answered_at, reply
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)

    async def _call(self, request: Delivery, seconds: float) -> Response:
        """Sends a request about an existing session."""
        try:
            _, reply = await self._send(request, seconds)
        except ClientError as error:
            reason = f"cannot reach the PCF: {error}"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason) from None
        _check(request, reply, creating=False)
        return reply

    async def _send(self, request: Delivery, seconds: float) -> tuple[str, Response]:
        try:
            return (await self._poster.exchange(request, seconds))[:2]
        except (NotConnectedError, ForbiddenTargetError):
            raise
        except ClientError as error:
            raise UnansweredError(f"the PCF did not answer: {error}") from None

    def _location(self, collection: str, reply: Response) -> str:
        """The new session's URI, from the Location of the PCF's answer."""
        given = (reply.header(b"location") or b"").decode(errors="replace")
        given = given.partition("#")[0].partition("?")[0].rstrip("/")
        # A session must be deleted even if we may not use its Location. We then use the collection.
        uri = f"{collection}/{given.rpartition('/')[2]}"
        with contextlib.suppress(ForbiddenTargetError, ValueError):
            self._guard.check_uri(whole := urljoin(collection, given))
            uri = uri if is_downgrade(collection, whole) else whole
        if not (given and uri.isascii() and uri.isprintable() and len(uri) <= 2048):
            raise UnansweredError("the PCF gave no usable Location")
        return uri


async def _first_accepted(
    bodies: Sequence[Json], send: Callable[[Json, float], Awaitable[Accepted]], seconds: float
) -> Accepted:
    """Sends each body in turn, for as long as the PCF refuses the service that it describes."""
    deadline, refusals = monotonic() + seconds, []
    for body in bodies:
        try:
            return await send(body, round(deadline - monotonic(), 2))
        except answers.RefusedError as refusal:
            if refusal.result not in _REFUSES_SERVICE:
                raise
            refusals.append(refusal)
    # "Not authorized" says more than "invalid", and the last body is the one that matters most.
    raise max(reversed(refusals), key=lambda refusal: refusal.result)


def _check(request: Delivery, reply: Response, *, creating: bool) -> None:
    if not request.done_after(reply.status):
        refusal = answers.refusal(reply, creating=creating)
        # A proxy that gave up does not know what the PCF has done.
        raise UnansweredError(str(refusal)) if reply.status in (502, 504) else refusal
