"""Each process has an inbox, through which the others hand it messages."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from typing import NoReturn

import msgspec

from nf.rx.store.keys import INBOXES
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import StoreError
from nf.store.patterns.detour import Detour
from nf.store.servers.pipeline import Pipeline, fail
from nf.store.steps import Trip

_ADD = Script(lua(__file__, "inbox"))
_MAX_MESSAGES = 4096
LIFETIME_SECONDS = 30
_LIFETIME_MS = 1000 * LIFETIME_SECONDS
_WAIT_SECONDS = 1


class InboxMessage(msgspec.Struct, array_like=True, gc=False):
    """A request to send to `peer`, or with no `peer` the outcome of request `number`."""

    sender: str
    number: int
    peer: bytes
    data: bytes
    """The Diameter message, or the reason for `failure`."""
    failure: int = 0
    link: int = 0
    """The id of the connection that a request should take, if that still works."""
    state: int = 0
    """The Origin-State-Id of the peer that has answered."""


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(InboxMessage).decode
_decode_all = msgspec.msgpack.Decoder(list[InboxMessage]).decode


class Inboxes:
    """Writes to and reads from the processes' inboxes.

    No write waits for the replicas of Redis, because a lost message is only an unanswered request.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._detour = Detour(store)

    def is_unsettled(self, worker: str) -> bool:
        """Whether a worker may not be reading its inbox, because of an outage."""
        return self._store.is_unsettled(_key(worker))

    def is_away(self, worker: str) -> bool:
        return self._store.is_away(_key(worker))

    async def add_by_detour(self, worker: str, messages: list[InboxMessage]) -> bool:
        """Gives a worker messages without a primary, and says whether it was listening."""
        return await self._detour.send(_key(worker), _encode(messages))

    async def receive_by_detour(
        self, worker: str, take: Callable[[InboxMessage], None]
    ) -> NoReturn:
        def take_all(data: bytes) -> None:
            for message in _decode_all(data):
                take(message)

        await self._detour.listen(_key(worker), take_all)

    def add(self, worker: str, messages: Iterable[InboxMessage]) -> Trip:
        """Puts messages into a worker's inbox. The reply says how many had room there."""
        arguments: tuple[int | bytes, ...] = (_MAX_MESSAGES, _LIFETIME_MS, *map(_encode, messages))
        return self._store.reads(_ADD.command([_key(worker)], arguments))

    async def take_back(self, worker: str, message: InboxMessage) -> bool:
        """Removes a message from a worker's inbox. Returns False if the worker has taken it."""
        return bool(await self._store.read("LREM", _key(worker), 1, _encode(message)))

    async def receive(self, worker: str, take: Callable[[InboxMessage], None]) -> NoReturn:
        while True:
            with contextlib.suppress(StoreError):
                await self._receive(_key(worker), take)
            await asyncio.sleep(0.1)

    async def _receive(self, key: bytes, take: Callable[[InboxMessage], None]) -> None:
        """Waits for messages on a Redis connection of its own, because BLMPOP blocks it."""
        store = self._store
        await store.read("EXISTS", key)  # This follows the slot, if that has moved.
        if not (address := store.topology.owner(key)):
            return
        pipeline = Pipeline(address, store.dialer, fail)
        seconds = f"{min(_WAIT_SECONDS, store.dialer.timeout / 2) + 0.001:.3f}"
        try:
            while store.topology.owner(key) == address:
                reply = await pipeline.send(("BLMPOP", seconds, 1, key, "LEFT", "COUNT", 256))
                for stored in reply[1] if reply else ():
                    take(_decode(stored))
        finally:
            pipeline.close("the inbox is no longer read here")


def _key(worker: str) -> bytes:
    return INBOXES + worker.encode()
