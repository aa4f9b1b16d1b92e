"""Calls to a PCF's Npcf_PolicyAuthorization.

The PCF's addresses come from peers, so the `Guard` must allow them as targets.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from time import monotonic
from urllib.parse import urljoin

import msgspec

from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.http.client import ClientError, Credentials, NotConnectedError
from nf.notifier.delivery import Poster, is_downgrade
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.producer import Delivery
from nf.rx.model import Json
from nf.rx.rules.n5 import requests as n5
from nf.sbi.message import MERGE_PATCH, Response

_UNREACHABLE_SECONDS = 60
_MOST_UNREACHABLE = 1024


class PcfClient:
    """Creates, patches and deletes application sessions. A failure raises DiameterError."""

    def __init__(self, poster: Poster, guard: Guard, credentials: Credentials) -> None:
        self._poster = poster
        self._guard = guard
        self._credentials = functools.partial(credentials, "PCF", n5.SCOPE)
        self._unreachable: dict[str, float] = {}
        """The URLs that took no connection, each with the time until which it is tried last."""

    async def create(self, collections: Sequence[str], context: Json, seconds: float) -> str:
        """Creates a session at the first of these URLs that connects, and returns its URI.

        URLs that could not be reached within the last minute are tried last.
        """
        reason = "the binding has no pcfDiamHost, pcfFqdn or pcfIpEndPoints"
        for url in sorted(collections, key=lambda url: self._unreachable.get(url, 0) > monotonic()):
            try:
                answered_at, reply = await self._send(self._request(url, context), seconds)
            except (NotConnectedError, ForbiddenTargetError) as error:
                reason = f"cannot reach the PCF: {error}"
                if len(self._unreachable) >= _MOST_UNREACHABLE:
                    self._unreachable.clear()
                self._unreachable[url] = monotonic() + _UNREACHABLE_SECONDS
                continue
            _check(reply, creating=True)
            return self._location(answered_at, reply)
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)

    async def update(self, uri: str, patch: Json, seconds: float) -> None:
        request = dataclasses.replace(self._request(uri, patch), method="PATCH", media=MERGE_PATCH)
        try:
            _, reply = await self._send(request, seconds)
        except ClientError as error:
            reason = f"cannot reach the PCF: {error}"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason) from None
        _check(reply, creating=False)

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

    async def _send(self, request: Delivery, seconds: float) -> tuple[str, Response]:
        try:
            return await self._poster.exchange(request, seconds)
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


def _check(reply: Response, *, creating: bool) -> None:
    if not 200 <= reply.status < 300:
        refusal = n5.refusal(reply.status, reply.body, creating=creating)
        # A proxy that gave up does not know what the PCF has done.
        raise UnansweredError(str(refusal)) if reply.status in (502, 504) else refusal
