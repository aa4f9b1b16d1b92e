"""Sending a request over a connection that another process holds."""

import asyncio
import functools
import itertools
from collections import deque
from time import monotonic
from typing import Any, NoReturn

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, Link, Message, UnansweredError
from nf.diameter.peers import Peers
from nf.ops.component import Job
from nf.rx import metrics
from nf.rx.store.inboxes import LIFETIME_SECONDS, Inboxes, InboxMessage
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError
from nf.store.steps import Steps, Trip, advance

# A live process empties its inbox at once, so a request still there after this is taken back.
_PICK_UP_SECONDS = 0.3
_NOT_CONNECTED = -1
# A failover ends the connections over which the processes listen for the detour.
_DETOUR_TRIES = 5
_DETOUR_PAUSE_SECONDS = 0.1
_WATCH_SECONDS = 0.1
_REMEMBER_SECONDS = 4


class Handover:
    """Hands requests to other processes through their inboxes, and sends those handed to us.

    The messages of one loop tick for one process go into its inbox together. Around an outage they
    take a detour instead, and so do those that the outage may have swallowed. A request may
    therefore come twice.
    """

    def __init__(self, store: Store, peers: Peers, own_id: str) -> None:
        self._store = store
        self._inboxes = Inboxes(store)
        self._peers = peers
        self._own_id = own_id
        self._numbers = itertools.count()
        self._waiting: dict[int, tuple[Steps[None], bytes]] = {}
        """The procedure and the peer of each request that we have handed over, by its number."""
        self._unsent: dict[str, list[InboxMessage]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._outcomes: deque[tuple[float, str, list[InboxMessage]]] = deque()
        """The outcomes that we have lately put into inboxes, with the time and the worker."""
        self._taken: set[tuple[str, int]] = set()
        self._taken_before = self._taken.copy()
        self.jobs: list[Job] = [
            functools.partial(self._inboxes.receive, own_id, self._take),
            functools.partial(self._inboxes.receive_by_detour, own_id, self._take),
            self._watch,
        ]

    def request(self, worker: str, peer: bytes, data: bytes, link: int = 0) -> Trip:
        """A `Trip` that has a worker send a request.

        The procedure that yields it gets the answer, or None if the request surely was not sent.
        """
        return Trip(self._hand_over, (worker, peer, data, link))

    def _hand_over(self, request: tuple[str, bytes, bytes, int], steps: Steps[None]) -> None:
        worker, peer, data, link = request
        self._waiting[number := next(self._numbers)] = steps, peer
        self._queue(worker, InboxMessage(self._own_id, number, peer, data, 0, link))

    def _queue(self, worker: str, message: InboxMessage) -> None:
        if worker in self._unsent:
            self._unsent[worker].append(message)
        else:
            self._unsent[worker] = [message]
            asyncio.get_running_loop().call_soon(advance, self._send(worker))

    def _send(self, worker: str) -> Steps[None]:
        messages = self._unsent.pop(worker)
        if self._inboxes.is_unsettled(worker) and (yield self._by_detour(worker, messages)):
            return
        try:
            (added,) = yield self._inboxes.add(worker, messages)
        except StoreError as error:
            is_unsent = isinstance(error, OutageError) and error.unsent
            spawn(self._after_failure(worker, messages, error, is_unsent=is_unsent), self._tasks)
            return
        if outcomes := [message for message in messages if not message.peer]:
            self._outcomes.append((monotonic(), worker, outcomes))
        for message in messages[added:]:
            reason = f"too many requests wait for {message.peer.decode()}"
            self._fail(message, DiameterError(codes.TOO_BUSY, reason))
        if requests := [message for message in messages[:added] if message.peer]:
            metrics.HANDOVERS.inc(len(requests))
            look = functools.partial(self._look_after, worker, requests)
            asyncio.get_running_loop().call_later(_PICK_UP_SECONDS, look)

    def _look_after(self, worker: str, requests: list[InboxMessage]) -> None:
        for request in requests:
            if request.number in self._waiting:
                spawn(self._take_back(worker, request), self._tasks)

    async def _take_back(self, worker: str, request: InboxMessage) -> None:
        """Takes back a request that is unanswered. If the worker has it, it gets its full time."""
        try:
            if await self._inboxes.take_back(worker, request):
                advance(self._waiting.pop(request.number)[0], None)
                return
        except StoreError as error:
            await self._after_failure(worker, [request], error)
        else:
            await self._time_out([request])

    async def _after_failure(
        self,
        worker: str,
        messages: list[InboxMessage],
        error: StoreError,
        *,
        is_unsent: bool = False,
    ) -> None:
        """Tries the detour. Requests that have reached no inbox either may go to another worker."""
        for _ in range(_DETOUR_TRIES if isinstance(error, OutageError) else 0):
            if await self._by_detour(worker, messages):
                return
            await asyncio.sleep(_DETOUR_PAUSE_SECONDS)
        for message in messages:
            self._fail(message, None if is_unsent else error)

    async def _by_detour(self, worker: str, messages: list[InboxMessage]) -> bool:
        is_taken = await self._inboxes.add_by_detour(worker, messages)
        if is_taken and (requests := [message for message in messages if message.peer]):
            metrics.HANDOVERS.inc(len(requests))
            spawn(self._time_out(requests), self._tasks)
        return is_taken

    async def _time_out(self, requests: list[InboxMessage]) -> None:
        await asyncio.sleep((timeout := self._peers.settings.timeout) + _PICK_UP_SECONDS)
        for request in requests:
            reason = f"{request.peer.decode()} did not answer within {timeout:g} s"
            self._fail(request, UnansweredError(reason))

    async def _watch(self) -> NoReturn:
        """Sends again the outcomes that an outage may have swallowed, and forgets old requests."""
        forgotten = monotonic()
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            # A request that has come by the detour may also wait in an inbox that is away.
            is_unread = self._inboxes.is_unsettled(self._own_id)
            memory = 2 * LIFETIME_SECONDS if is_unread else _REMEMBER_SECONDS
            if (now := monotonic()) > forgotten + memory:
                forgotten, self._taken_before, self._taken = now, self._taken, set()
            recent = self._outcomes
            while recent and recent[0][0] < now - _REMEMBER_SECONDS:
                recent.popleft()
            if self._store.outages.current:
                self._outcomes = deque(e for e in recent if not self._inboxes.is_away(e[1]))
                for _, worker, outcomes in recent:
                    if self._inboxes.is_away(worker):
                        spawn(self._inboxes.add_by_detour(worker, outcomes), self._tasks)

    def _fail(self, message: InboxMessage, error: Exception | None) -> None:
        """Fails a request that still waits, or without an error gives it back as unsent.

        An outcome that is lost has nobody here to be told.
        """
        if message.peer and (waiting := self._waiting.pop(message.number, None)):
            advance(waiting[0], error=error)

    def _take(self, message: InboxMessage) -> None:
        if message.peer:
            if (name := (message.sender, message.number)) not in self._taken:
                self._taken.add(name)
                if name not in self._taken_before:
                    advance(self._pass_on(message))
        elif waiting := self._waiting.pop(message.number, None):
            self._take_outcome(message, *waiting)

    def _take_outcome(self, message: InboxMessage, steps: Steps[None], peer: bytes) -> None:
        if not message.failure:
            advance(steps, Message(message.data, link=Link(0, message.state, peer)))
        elif message.failure == _NOT_CONNECTED:
            advance(steps, None)
        elif message.failure == codes.UNABLE_TO_DELIVER:
            advance(steps, error=UnansweredError(message.data.decode()))
        else:
            advance(steps, error=DiameterError(message.failure, message.data.decode()))

    def _pass_on(self, request: InboxMessage) -> Steps[None]:
        """Sends another process's request to its peer, and puts the outcome in that one's inbox."""
        outcome = InboxMessage(self._own_id, request.number, b"", b"")
        preferred = request.link and self._peers.by_link(request.peer, request.link)
        if connection := preferred or self._peers.open.get(request.peer):
            try:
                answer: Message = yield connection.request(request.data)
                outcome.data, outcome.state = answer.data, answer.link.state
            except DiameterError as error:
                outcome.data, outcome.failure = str(error).encode(), error.result
        else:
            outcome.failure = _NOT_CONNECTED
        self._queue(request.sender, outcome)
