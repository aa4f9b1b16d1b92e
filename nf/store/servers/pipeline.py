"""One held connection to one Redis node, on which each loop tick's commands go out as one write.

redis-py opens the connection. Its client then costs several coroutine calls per reply, so this
takes over the transport and hands replies from hiredis straight to the waiting futures.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, cast

import hiredis
from redis.asyncio.connection import AbstractConnection

from nf.store import metrics
from nf.store.errors import NotReplicatedError, ReplyError, StoreError
from nf.store.script import Script, lua
from nf.store.servers.dial import Dialer
from nf.store.servers.url import Address

Argument = bytes | str | int | float
Command = tuple[Argument, ...]
Reply = asyncio.Future[Any]
OnError = Callable[[Reply, Command, StoreError], None]

_pack = cast(Callable[[Command], bytes], hiredis.pack_command)

# Time-outs count watchdog beats rather than seconds: a stalled event loop is not a stalled Redis.
_BEATS = 10
_VALUES = frozenset((bytes, int, list, type(None)))

_TOUCH = Script(lua(__file__, "touch"))


def key_of(command: Command) -> bytes:
    return cast(bytes, command[3 if command[0] in ("EVAL", "EVALSHA") else 1])


@dataclass(slots=True)
class _Batch:
    commands: list[Command]
    futures: list[Reply]
    beat: int
    sent: float = 0.0


class _SharedReply(asyncio.Future[Any]):
    """One of its many waiters giving up must not take it from the others."""

    def cancel(self, msg: Any = None) -> bool:
        return False


class Pipeline(asyncio.Protocol):
    """With `replicas`, each batch ends in WAIT and succeeds only if that many hold it.

    WAIT blocks the connection for a round trip to the replicas, so the next batch goes on gathering
    until then. A batch for each tick would queue up without end.
    """

    def __init__(
        self, address: Address, dialer: Dialer, timeout: float, replicas: int, on_error: OnError
    ) -> None:
        self.address = address
        self._dialer = dialer
        self._timeout = timeout
        self._replicas = replicas
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._commands: list[Command] = []
        self._futures: list[Reply] = []
        self._shared: dict[Command, Reply] = {}
        self._batches: deque[_Batch] = deque()
        self._replies: list[Any] = []
        self._reader = hiredis.Reader(replyError=ReplyError)
        self._connection: AbstractConnection | None = None
        self._transport: asyncio.Transport | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._watchdog: asyncio.TimerHandle | None = None
        self._beat = 0

    def send(self, command: Command) -> Reply:
        if not self._commands:
            self._loop.call_soon(self._flush)
        future = self._loop.create_future()
        self._commands.append(command)
        self._futures.append(future)
        return future

    @property
    def last_reply(self) -> list[Reply]:
        """The last one outstanding, if any is."""
        return self._futures[-1:] or (self._batches[-1].futures[-1:] if self._batches else [])

    def share(self, command: Command) -> Reply:
        """Like `send`, unless the batch being gathered has this command already."""
        if (reply := self._shared.get(command)) is None:
            self.send(command)
            reply = self._futures[-1] = self._shared[command] = _SharedReply()
        return reply

    def close(self, reason: str) -> None:
        """Fails whatever is outstanding. A later command connects again."""
        if self._connecting:
            self._connecting.cancel()
        if self._transport:
            self._transport.set_protocol(asyncio.Protocol())
            self._transport.abort()
        if self._connection:
            self._connection._close()  # type: ignore[no-untyped-call]
        self._connecting = self._transport = self._connection = None
        self._reader = hiredis.Reader(replyError=ReplyError)
        self._replies = []
        batches, self._batches = self._batches, deque()
        if self._replicas:
            batches.append(self._take_batch())
        for batch in batches:
            self._settle(batch, [StoreError(reason) for _ in batch.futures])

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        take, replies, batches = self._reader.gets, self._replies, self._batches
        try:
            while (reply := take()) is not False:
                replies.append(reply)
        except hiredis.ProtocolError:
            self.close("the server does not speak the Redis protocol")
            return
        while batches and len(replies) >= (count := len(batches[0].commands)):
            batch = batches.popleft()
            metrics.LATENCY.observe(monotonic() - batch.sent)
            answers = replies[:count]
            del replies[:count]
            if self._replicas:
                self._settle(batch, self._replicated(answers))
                self._loop.call_soon(self._flush)
            else:
                self._settle(batch, answers)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the connection to Redis was lost")

    def _take_batch(self) -> _Batch:
        batch = _Batch(self._commands, self._futures, self._beat)
        self._commands, self._futures = [], []
        self._shared.clear()
        return batch

    def _flush(self) -> None:
        if self._replicas and (self._batches or not self._commands):
            return
        batch = self._take_batch()
        metrics.BATCH_SIZE.observe(len(batch.commands))
        if self._replicas:
            batch.commands.append((b"EVAL", _TOUCH.source, 1, key_of(batch.commands[-1])))
            batch.commands.append((b"WAIT", self._replicas, int(self._timeout * 600)))
        self._batches.append(batch)
        if self._transport and self._transport.is_closing():
            self.connection_lost(None)
        elif self._transport:
            self._write(self._transport, batch)
        elif not self._connecting:
            self._connecting = self._loop.create_task(self._connect())
        if not self._watchdog:
            self._watchdog = self._loop.call_later(self._timeout / _BEATS, self._watch)

    def _write(self, transport: asyncio.Transport, batch: _Batch) -> None:
        batch.sent = monotonic()
        transport.write(b"".join(map(_pack, batch.commands)))

    async def _connect(self) -> None:
        try:
            self._connection = await self._dialer.connect(self.address)
        except StoreError as error:
            self._connecting = None
            self.close(str(error))
            return
        self._connecting = None
        writer = cast(asyncio.StreamWriter, self._connection._writer)
        self._transport = transport = cast(asyncio.Transport, writer.transport)
        transport.set_protocol(self)
        if transport.is_closing():
            self.connection_lost(None)
        for batch in self._batches:
            self._write(transport, batch)

    def _watch(self) -> None:
        self._beat += 1
        self._watchdog = None
        if not self._batches:
            return
        if self._beat - self._batches[0].beat >= _BEATS:
            self.close(f"Redis did not answer within {self._timeout:g} s")
        else:
            self._watchdog = self._loop.call_later(self._timeout / _BEATS, self._watch)

    def _replicated(self, answers: list[Any]) -> list[Any]:
        *answers, _, held = answers
        if isinstance(held, int) and held >= self._replicas:
            return answers
        reason = f"fewer than {self._replicas} replicas confirmed the write"
        return [a if isinstance(a, ReplyError) else NotReplicatedError(reason) for a in answers]

    def _settle(self, batch: _Batch, answers: list[Any]) -> None:
        for future, command, answer in zip(batch.futures, batch.commands, answers, strict=False):
            if future.done():
                continue
            if type(answer) in _VALUES:
                future.set_result(answer)
            else:
                self._on_error(future, command, answer)
