"""Making sure that a URI still names our application session, before that is patched or deleted.

A PCF that restarts may give its URIs out again, as Open5GS does. A restart ends every connection,
so a connection that is older than a session can only lead to the process that made the session.
A request over such a connection needs no check. Before one goes over a newer connection, we ask:

1. A GET of the session shows our callback URI, or another, or that there is no such session.
2. If the PCF serves no GET, a newer binding of the UE shows that its PDU session was made anew.
3. Otherwise a trial session without media shows whether the PCF still has that PDU session.

One session that is found to be ours vouches for all the younger ones at that PCF.
"""

import asyncio
import contextlib
import functools
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from nf.base.clock import time
from nf.base.tasks import spawn
from nf.bsf.lookup import BindingLookup
from nf.http.client import ClientError, Credentials, NewConnectionError, NotConnectedError
from nf.notifier.producer import Delivery, Exchanged
from nf.rx.model import AppSession, Proof, origin_of
from nf.rx.procedures.n5.pcfs import Pcfs
from nf.rx.rules import avps
from nf.rx.rules.n5 import answers, ownership, targets
from nf.sbi.message import Response

LISTEN_SECONDS = 300
"""How long we listen for the answer to a creation. Without its URI, nobody can delete a session."""

_MOST_RUNS = 16384
_TRIES = 3
# No PCF restarts and gives a URI out again in so short a time after a check.
_FRESH_SECONDS = 0.25
_BUSY = (408, 429, 502, 503, 504)
_GONE = Response(404, b'{"cause":"APPLICATION_SESSION_CONTEXT_NOT_FOUND"}')

Discard = Callable[[Proof, Exchanged], None]
"""Has the session deleted that a PCF has created in this answer, if any. Nobody waits for that."""


class _Run(NamedTuple):
    """At time `seen`, a PCF was found not to have restarted since time `since`."""

    since: float
    seen: float


class Ownership:
    """Sends the requests about existing sessions. A failure raises ClientError or StoreError."""

    def __init__(
        self, pcfs: Pcfs, bindings: BindingLookup, credentials: Credentials, discard: Discard
    ) -> None:
        self._pcfs = pcfs
        self._bindings = bindings
        self._discard = discard
        self._request = functools.partial(
            Delivery, credentials=functools.partial(credentials, "PCF", targets.SCOPE)
        )
        self._trials: set[asyncio.Task[Exchanged]] = set()
        self._runs: dict[str, _Run] = {}
        """By the PCF's origin, or by the URI of a session that vouches for no other."""

    async def send(self, session: AppSession, request: Delivery, seconds: float) -> Response:
        """Sends a request if the session is ours. If it is not, the result is a 404."""
        if not (proof := session.proof):
            return (await self._pcfs.exchange(request, seconds)).reply
        deadline, limit = monotonic() + seconds, self._ours_at(session.uri, proof)
        verified = 0.0
        for _ in range(_TRIES):
            tied = replace(request, connected_by=limit, spare=_ignore)
            try:
                return (await self._pcfs.exchange(tied, _left(deadline))).reply
            except NewConnectionError:
                if time() < (send_by := verified + _FRESH_SECONDS):
                    # free5GC closes a connection that is idle for a millisecond.
                    untied = replace(request, send_by=send_by)
                    with contextlib.suppress(NewConnectionError):
                        return (await self._pcfs.exchange(untied, _left(deadline))).reply
                if not await self._verify(session.uri, proof, deadline):
                    return _GONE
                limit = verified = time()
        raise ClientError("the connection to the PCF keeps ending")

    async def holds(self, session: AppSession, connected: float, seconds: float) -> bool:
        """Whether a PCF still has a session. Our connection to it was opened at `connected`."""
        if not session.proof or connected <= self._ours_at(session.uri, session.proof):
            return True
        return await self._verify(session.uri, session.proof, monotonic() + seconds)

    def _ours_at(self, uri: str, proof: Proof) -> float:
        """The last time at which the URI is known to have named our session."""
        latest = proof.since
        for run in filter(None, map(self._runs.get, (origin_of(uri), uri))):
            if run.since <= proof.since:
                latest = max(latest, run.seen)
        return latest

    async def _verify(self, uri: str, proof: Proof, deadline: float) -> bool:
        reply = await self._ask(self._request(uri, b"", method="GET", spare=_ignore), deadline)
        seen, vouches = reply.sent_at, True
        if (is_ours := ownership.shown_by(reply.reply, proof)) is None:
            found = await self._bindings.registrations(ownership.query_of(proof))
            registered = ownership.last_registered(found, uri, proof)
            is_ours = registered <= proof.since and await self._try(
                uri, proof, reply.reply.status, deadline
            )
            # Without a binding, nothing shows whether the UE has attached anew.
            vouches = bool(registered)
        if is_ours:
            if len(self._runs) >= _MOST_RUNS:
                self._runs.clear()
            self._runs[origin_of(uri) if vouches else uri] = _Run(proof.since, seen)
        return is_ours

    async def _try(self, uri: str, proof: Proof, status: int, deadline: float) -> bool:
        """Whether the PDU session has lasted, for a PCF whose `status` to a GET has not told."""
        collection = uri.rpartition("/")[0]
        proof = ownership.of_trial(proof)
        spare = functools.partial(self._discard, proof)
        for body in ownership.trials(proof):
            creation = self._request(collection, msgspec.json.encode(body), spare=spare)
            trial = await self._create(creation, deadline, spare)
            if creation.done_after(trial.reply.status):
                return await self._compare(uri, proof, status, trial, deadline)
            refusal = answers.refusal(trial.reply, creating=True)
            if refusal.result == avps.IP_CAN_SESSION_NOT_AVAILABLE:
                return False
        if trial.reply.status in (400, 403):
            # A PCF finds the UE before it judges the service.
            return True
        raise NotConnectedError(f"the PCF answered {trial.reply.status} to a trial session")

    async def _create(
        self, trial: Delivery, deadline: float, discard: Callable[[Exchanged], None]
    ) -> Exchanged:
        """Asks for a trial session. One that comes when nobody waits any more is discarded."""

        def discard_late(_: object) -> None:
            if not asking.cancelled() and not asking.exception():
                discard(asking.result())

        asking = spawn(self._ask(trial, monotonic() + LISTEN_SECONDS), self._trials)
        try:
            async with asyncio.timeout(_left(deadline)):
                return await asyncio.shield(asking)
        except (TimeoutError, asyncio.CancelledError) as error:
            asking.add_done_callback(discard_late)
            if isinstance(error, TimeoutError):
                raise NotConnectedError("the PCF did not answer a trial session in time") from None
            raise

    async def _compare(
        self, uri: str, proof: Proof, status: int, trial: Exchanged, deadline: float
    ) -> bool:
        """The PCF has the UE. Does its trial session show that it has lost ours all the same?"""
        try:
            number = targets.name_in_location(trial.reply)
            if number == uri.rpartition("/")[2]:
                return False
            if status != 404:
                return True
            read = self._request(f"{trial.uri}/{number}", b"", method="GET")
            return (await self._ask(read, deadline)).reply.status == 404
        finally:
            self._discard(proof, trial)

    async def _ask(self, request: Delivery, deadline: float) -> Exchanged:
        """Sends a question. Whatever becomes of it, the request that it is asked for is unsent."""
        try:
            exchanged = await self._pcfs.exchange(request, _left(deadline))
        except ClientError as error:
            raise NotConnectedError(str(error)) from None
        if exchanged.reply.status in _BUSY:
            raise NotConnectedError(f"the PCF answered {exchanged.reply.status}")
        return exchanged


def _left(deadline: float) -> float:
    return max(0.01, deadline - monotonic())


def _ignore(_: Exchanged) -> None:
    """Lets a request that is safe to repeat leave a half-open connection."""
