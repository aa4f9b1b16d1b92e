"""Calls to a PCF's Npcf_PolicyAuthorization.

The PCF's addresses come from peers, so the `Guard` must allow them as targets.
"""

import contextlib
import functools
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from urllib.parse import urljoin

import msgspec

from nf.bsf.lookup import BindingLookup
from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.http.client import ClientError, Credentials, NotConnectedError
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.poster import is_downgrade
from nf.notifier.producer import Delivery, Exchanged
from nf.rx.model import AppSession, Json, Proof
from nf.rx.procedures.n5.ownership import Ownership
from nf.rx.procedures.n5.pcfs import Pcfs
from nf.rx.rules import avps
from nf.rx.rules.n5 import answers, requests, targets
from nf.sbi.message import MERGE_PATCH, Response

_UNREACHABLE_SECONDS = 60
_MOST_UNREACHABLE = 1024
_NOT_SENT = (NotConnectedError, ForbiddenTargetError)
_REFUSES_SERVICE = (avps.INVALID_SERVICE_INFORMATION, avps.REQUESTED_SERVICE_NOT_AUTHORIZED)
_GONE = (404, 410)
"""These answers to a deletion count as success, since the PCF then lacks the session."""
_encode = msgspec.json.Encoder().encode


class Accepted(msgspec.Struct, frozen=True):
    """A creation or a patch that a PCF has accepted."""

    uri: str
    """The URI of the application session."""
    sent: Json
    reply: Response
    sent_at: float = 0
    """When a creation went out, in Unix time."""

    @property
    def proof(self) -> Proof:
        """The proof of a session that has been created."""
        return _proof(self.sent, self.sent_at)


class PcfClient:
    """Creates, patches and deletes application sessions. A failure raises DiameterError."""

    def __init__(
        self,
        pcfs: Pcfs,
        guard: Guard,
        credentials: Credentials,
        bindings: BindingLookup,
        unwanted: Callable[[str, Proof], None],
    ) -> None:
        """`unwanted` has a session deleted that was created, though no Rx session needs it."""
        self.ownership = Ownership(pcfs, bindings, credentials, self._discard)
        self._pcfs = pcfs
        self._unwanted = unwanted
        self._guard = guard
        self._request = functools.partial(
            Delivery, credentials=functools.partial(credentials, "PCF", targets.SCOPE)
        )
        self._unreachable: dict[str, float] = {}
        """The URLs that took no connection, each with the time until which it is tried last."""

    async def create(
        self, collections: Sequence[str], contexts: Sequence[Json], seconds: float
    ) -> Accepted:
        """Creates a session with the first of these bodies that the PCF accepts."""

        async def send(context: Json, left: float) -> Accepted:
            spare = functools.partial(self._discard_copy, context)
            found = await self._post_to_any(collections, context, left, spare)
            return Accepted(self._location(found), context, found.reply, found.sent_at)

        return await _first_accepted(contexts, send, seconds)

    async def update(
        self, session: AppSession, patches: Sequence[Json], seconds: float
    ) -> Accepted:
        """Changes a session by the first of these patches that the PCF accepts."""

        async def send(patch: Json, left: float) -> Accepted:
            request = self._request(session.uri, _encode(patch), method="PATCH", media=MERGE_PATCH)
            return Accepted(session.uri, patch, await self._call(session, request, left))

        return await _first_accepted(patches, send, seconds)

    async def delete(self, session: AppSession, subscription: Json, seconds: float) -> Response:
        """Deletes a session now, and returns the PCF's report of the subscription's events."""
        body = _encode(subscription) if subscription else b""
        request = self._request(f"{session.uri}/delete", body, also_done=_GONE)
        return await self._call(session, request, seconds)

    async def restore(self, collections: Sequence[str], ue: Json, seconds: float) -> int:
        """Asks for a P-CSCF restoration, which has the UE register anew. Gives the status."""
        urls = [f"{url}/pcscf-restoration" for url in collections]
        return (await self._post_to_any(urls, ue, seconds, None)).reply.status

    def first_of(self, urls: Sequence[str]) -> str:
        """The URL that a creation tries first."""
        return self._in_order(urls)[0] if urls else ""

    def deletion(self, session: AppSession, receipt: bytes, seconds: float) -> Delivery:
        """The request by which the notifier deletes an application session, if it is still ours."""
        send = functools.partial(self.ownership.send, session, seconds=seconds)
        uri = f"{session.uri}/delete"
        # A callback's URI ends with its session's name and a secret.
        name = session.proof.callback.split("/")[-2].encode() if session.proof else b""
        return self._request(
            uri, b"", also_done=_GONE, receipt=receipt, send=send, session_name=name
        )

    def _discard(self, like: Proof, creation: Exchanged) -> None:
        """Has the session deleted that a trial has made, or the second copy of a creation."""
        if 200 <= creation.reply.status < 300:
            proof = Proof(like.callback, creation.sent_at, like.ue)
            with contextlib.suppress(UnansweredError):
                self._unwanted(self._location(creation), proof)

    def _discard_copy(self, context: Json, creation: Exchanged) -> None:
        self._discard(_proof(context, 0), creation)

    async def _post_to_any(
        self,
        urls: Sequence[str],
        body: Json,
        seconds: float,
        spare: Callable[[Exchanged], None] | None,
    ) -> Exchanged:
        """Posts to the first of these URLs that connects. `spare` is as in `Delivery`."""
        reason = "the binding has no pcfDiamHost, pcfFqdn or pcfIpEndPoints"
        for url in self._in_order(urls):
            request = self._request(url, _encode(body), spare=spare)
            try:
                found = await self._pcfs.exchange(request, seconds)
            except _NOT_SENT as error:
                reason = f"cannot reach the PCF: {error}"
                if len(self._unreachable) >= _MOST_UNREACHABLE:
                    self._unreachable.clear()
                self._unreachable[url] = monotonic() + _UNREACHABLE_SECONDS
                continue
            except ClientError as error:
                raise _unanswered(error) from None
            _check(request, found.reply, creating=True)
            return found
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)

    def _in_order(self, urls: Sequence[str]) -> Sequence[str]:
        """URLs that could not be reached within the last minute are tried last."""
        if not self._unreachable:
            return urls
        return sorted(urls, key=lambda url: self._unreachable.get(url, 0) > monotonic())

    async def _call(self, session: AppSession, request: Delivery, seconds: float) -> Response:
        """Sends a request about an existing session, if that is still ours."""
        try:
            reply = await self.ownership.send(session, request, seconds)
        except _NOT_SENT as error:
            reason = f"cannot reach the PCF: {error}"
            raise DiameterError(codes.UNABLE_TO_DELIVER, reason) from None
        except ClientError as error:
            raise _unanswered(error) from None
        _check(request, reply, creating=False)
        return reply

    def _location(self, creation: Exchanged) -> str:
        """The new session's URI, from the Location of the PCF's answer."""
        collection, given = creation.uri, targets.location_in(creation.reply)
        # A session must be deleted even if we may not use its Location. We then use the collection.
        uri = f"{collection}/{given.rpartition('/')[2]}"
        if uri != given:
            with contextlib.suppress(ForbiddenTargetError, ValueError):
                self._guard.check_uri(whole := urljoin(collection, given))
                uri = uri if is_downgrade(collection, whole) else whole
        if not (given and uri.isascii() and uri.isprintable() and len(uri) <= 2048):
            raise UnansweredError("the PCF gave no usable Location")
        return uri


def _proof(creation: Json, sent_at: float) -> Proof:
    return Proof(creation["ascReqData"]["notifUri"], sent_at, requests.origin(creation))


def _unanswered(error: ClientError) -> UnansweredError:
    return UnansweredError(f"the PCF did not answer: {error}")


async def _first_accepted(
    bodies: Sequence[Json], send: Callable[[Json, float], Awaitable[Accepted]], seconds: float
) -> Accepted:
    """Sends each body in turn, for as long as the PCF refuses the service that it describes."""
    deadline, refusals = monotonic() + seconds, []
    for body in bodies:
        try:
            return await send(body, deadline - monotonic())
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
