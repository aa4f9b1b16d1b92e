"""Sending a request over a connection that another process holds."""

import asyncio
import contextlib
import itertools
import logging
from typing import NoReturn

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, Link, Message, UnansweredError
from nf.diameter.peers import Peers
from nf.rx import metrics
from nf.rx.store.inboxes import Inboxes, InboxMessage
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

# A live process empties its inbox at once, so a request still there after this is taken back.
_PICK_UP_SECONDS = 0.3
_NOT_CONNECTED = -1


class Handover:
    """Hands requests to other processes through their inboxes, and sends those handed to us."""

    def __init__(self, store: Store, peers: Peers, own_id: str) -> None:
        self._inboxes = Inboxes(store)
        self._peers = peers
        self._own_id = own_id
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[InboxMessage]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def receive(self) -> NoReturn:
        await self._inboxes.receive(self._own_id, self._take)

    async def send(self, worker: str, peer: bytes, data: bytes, link: int = 0) -> Message | None:
        """Has that worker send the request. Gives the answer, or None if it surely was not sent."""
        message = InboxMessage(self._own_id, next(self._numbers), peer, data, link=link)
        outcome = self._waiting[message.number] = asyncio.get_running_loop().create_future()
        timeout = self._peers.settings.timeout
        try:
            if not await self._inboxes.add(worker, message):
                raise DiameterError(codes.TOO_BUSY, f"too many requests wait for {peer.decode()}")
            metrics.HANDOVERS.inc()
            await asyncio.wait([outcome], timeout=_PICK_UP_SECONDS)
            if not outcome.done():
                if await self._inboxes.take_back(worker, message):
                    return None
                await asyncio.wait([outcome], timeout=timeout)
        finally:
            del self._waiting[message.number]
        if not outcome.done():
            raise UnansweredError(f"{peer.decode()} did not answer within {timeout:g} s")
        reply = outcome.result()
        if reply.failure == codes.UNABLE_TO_DELIVER:
            raise UnansweredError(reply.data.decode())
        if reply.failure > 0:
            raise DiameterError(reply.failure, reply.data.decode())
        if reply.failure == _NOT_CONNECTED:
            return None
        return Message(reply.data, link=Link(state=reply.state))

    def _take(self, message: InboxMessage) -> None:
        if message.peer:
            spawn(self._pass_on(message), self._tasks)
        elif (outcome := self._waiting.get(message.number)) and not outcome.done():
            outcome.set_result(message)

    async def _pass_on(self, message: InboxMessage) -> None:
        """Sends another process's request to its peer, and puts the outcome in that one's inbox."""
        try:
            data, failure, state = await self._ask(message)
            reply = InboxMessage(self._own_id, message.number, b"", data, failure, state=state)
            with contextlib.suppress(StoreError):
                await self._inboxes.add(message.sender, reply)
        except Exception:
            log.exception("a request of another process could not be passed on")

    async def _ask(self, message: InboxMessage) -> tuple[bytes, int, int]:
        peers = self._peers
        if not (
            connection := peers.by_link(message.peer, message.link) or peers.open.get(message.peer)
        ):
            return b"", _NOT_CONNECTED, 0
        try:
            answer = await connection.ask(message.data)
        except DiameterError as error:
            return str(error).encode(), error.result, 0
        return answer.data, 0, answer.link.state
