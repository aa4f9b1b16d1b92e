"""One held connection to one Redis node, on which each loop tick's commands go out as one write.

redis-py opens the connection. Its client then costs several coroutine calls per reply, so this
takes over the transport and hands replies from hiredis straight to whoever waits for them.
"""

import asyncio
import contextlib
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from socket import SO_LINGER, SOL_SOCKET
from time import monotonic
from types import GeneratorType
from typing import Any, cast

import hiredis
from redis.asyncio.connection import AbstractConnection

from nf.base.tasks import overlook_failure
from nf.store import metrics
from nf.store.errors import NotPrimaryError, OutageError, ReplyError, StoreError, unsent
from nf.store.servers.dial import Dialer
from nf.store.servers.hello import ServerIdentity, says_primary
from nf.store.servers.url import Address, format_address
from nf.store.steps import Command, Steps, advance, advance_after, all_replies

Reply = asyncio.Future[Any]
Waiter = Reply | Steps[None] | None
OnError = Callable[[Reply, Command, StoreError], None]

_pack = cast(Callable[[Command], bytes], hiredis.pack_command)

# Time-outs count watchdog beats rather than seconds: a stalled event loop is not a stalled Redis.
_BEATS = 10
# A server that is a replica is not called again at the rate of the requests.
_REDIAL_SECONDS = 0.05
_POST_SECONDS = 0.005
_NO_LINGER = struct.pack("ii", 1, 0)
_VALUES = frozenset((bytes, int, list, type(None)))


def key_of(command: Command) -> bytes:
    return cast(bytes, command[3 if command[0] in ("EVAL", "EVALSHA") else 1])


def _discard_unsent(transport: asyncio.Transport) -> None:
    """Has closing reset the connection. Otherwise the kernel would go on sending its commands, and
    Redis could run them long after we have given them up.
    """
    with contextlib.suppress(OSError, AttributeError):
        transport.get_extra_info("socket").setsockopt(SOL_SOCKET, SO_LINGER, _NO_LINGER)


@dataclass(slots=True)
class Batch:
    """The commands that go out in one write, and who waits for their replies."""

    commands: list[Command]
    waiters: list[tuple[Waiter, int]]
    """Each waiter, in order, with the number of its commands."""
    beat: int
    """The watchdog's count when the batch was made."""
    sent: float = 0.0
    awaited: int = 0
    """How many replies are due: those to the commands, and to the checks that follow them."""

    @property
    def only_posts(self) -> bool:
        """Whether nobody waits for any of its commands."""
        return all(waiter is None for waiter, _ in self.waiters)


class _SharedReply(asyncio.Future[Any]):
    """A reply with many waiters. It cannot be cancelled, so one that gives up harms no other."""

    def cancel(self, msg: Any = None) -> bool:
        return False


class Pipeline(asyncio.Protocol):
    """Sends batches of commands to one server, and hands each reply to whoever waits for it.

    Each batch ends by asking for the server's role, so that no reply from a replica is ever used. A
    cluster's node is not asked, because a replica there redirects commands to its primary. Nor is
    the embedded server, which nobody else can make a replica.
    """

    def __init__(self, address: Address, dialer: Dialer, on_error: OnError) -> None:
        self.address = address
        self.measured = False
        """Whether the batches count in the metrics."""
        self.on_loss: Callable[[], None] | None = None
        """Called when a connection that worked has ended."""
        self._dialer = dialer
        self._timeout = dialer.timeout
        self._on_error = on_error
        self._in_cluster = False
        self._role_check: tuple[Command, ...] = ()
        self._redial_at = 0.0
        self._loop = asyncio.get_running_loop()
        self._commands: list[Command] = []
        self._waiters: list[tuple[Waiter, int]] = []
        self._shared: dict[Command, Reply] = {}
        self._batches: deque[Batch] = deque()
        self._replies: list[Any] = []
        self._reader = hiredis.Reader(replyError=ReplyError)
        self._connection: AbstractConnection | None = None
        self._transport: asyncio.Transport | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._watchdog: asyncio.TimerHandle | None = None
        self._beat = 0
        self._flush_due = False
        self._post_timer: asyncio.TimerHandle | None = None

    def enqueue(self, commands: Sequence[Command], waiter: Reply | Steps[None]) -> None:
        """Adds commands to this loop tick's batch.

        `waiter` is a future for a single command's reply, or a procedure that gets all the replies.
        """
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush)
        self._commands += commands
        self._waiters.append((waiter, len(commands)))

    def post(self, commands: Sequence[Command]) -> None:
        """Adds commands for which nobody waits. They go with the next batch, if that comes soon."""
        if not self._post_timer:
            self._post_timer = self._loop.call_later(_POST_SECONDS, self._flush_posts)
        self._commands += commands
        self._waiters.append((None, len(commands)))

    def send(self, command: Command) -> Reply:
        self.enqueue((command,), reply := self._loop.create_future())
        return reply

    def share(self, command: Command) -> Reply:
        """Like `send`, but if the next batch already shares this command, returns that reply."""
        if (reply := self._shared.get(command)) is None:
            reply = self._shared[command] = _SharedReply()
            self.enqueue((command,), reply)
        return reply

    @property
    def busy(self) -> bool:
        return bool(self._waiters or self._batches)

    def close(self, reason: str, kind: type[StoreError] = OutageError) -> None:
        """Fails whatever is outstanding. A later command connects again."""
        if self._connecting:
            self._connecting.cancel()
        if self._transport:
            self._transport.set_protocol(asyncio.Protocol())
            _discard_unsent(self._transport)
            self._transport.abort()
            if self.on_loss:
                self.on_loss()
        if self._connection:
            self._connection._close()  # type: ignore[no-untyped-call]
        self._connecting = self._transport = self._connection = None
        self._reader = hiredis.Reader(replyError=ReplyError)
        self._replies = []
        batches, self._batches = self._batches, deque()
        for batch in batches:
            errors = [kind(reason) for _ in batch.commands]
            if not batch.sent:
                errors = [unsent(e) if isinstance(e, OutageError) else e for e in errors]
            self._settle(batch, errors)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        take, replies, batches = self._reader.gets, self._replies, self._batches
        try:
            while (reply := take()) is not False:
                replies.append(reply)
        except hiredis.ProtocolError:
            self.close("the server does not speak the Redis protocol")
            return
        while batches is self._batches and batches and len(replies) >= batches[0].awaited:
            batch = batches.popleft()
            if self.measured:
                metrics.LATENCY.observe(monotonic() - batch.sent)
            answers = replies[: batch.awaited]
            del replies[: batch.awaited]
            self._answered(batch, answers)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the connection to Redis was lost")

    def _checks(self, batch: Batch) -> Sequence[Command]:
        """The commands that follow a batch's own, to show that their replies can be trusted."""
        return self._role_check

    def _answered(self, batch: Batch, answers: list[Any]) -> None:
        if not self._role_check or says_primary(answers[-1]):
            self._settle(batch, answers)
        else:
            self._batches.appendleft(batch)
            self._leave_replica()

    def _leave_replica(self) -> None:
        """Disconnects from a replica. Its host name may lead to the new primary next time."""
        self._redial_at = monotonic() + _REDIAL_SECONDS
        reason = f"Redis at {format_address(self.address)} is a READONLY replica, not a primary"
        self.close(reason, NotPrimaryError)

    def _take_batch(self) -> Batch:
        batch = Batch(self._commands, self._waiters, self._beat)
        self._commands, self._waiters = [], []
        self._shared.clear()
        if self._post_timer:
            self._post_timer.cancel()
            self._post_timer = None
        return batch

    def _flush_posts(self) -> None:
        self._post_timer = None
        self._flush()

    def _flush(self) -> None:
        self._flush_due = False
        if self._waiters:
            self._send_batch()

    def _send_batch(self) -> None:
        batch = self._take_batch()
        if self.measured:
            metrics.BATCH_SIZE.observe(len(batch.commands))
        self._batches.append(batch)
        if self._transport and self._transport.is_closing():
            self.connection_lost(None)
        elif self._transport:
            self._write(self._transport, batch)
        elif not self._connecting:
            self._connecting = self._loop.create_task(self._connect())
        if not self._watchdog:
            self._watchdog = self._loop.call_later(self._timeout / _BEATS, self._watch)

    def _write(self, transport: asyncio.Transport, batch: Batch) -> None:
        self._transmit(transport, batch, [*batch.commands, *self._checks(batch)])

    def _transmit(
        self, transport: asyncio.Transport, batch: Batch, commands: list[Command]
    ) -> None:
        batch.sent, batch.awaited = monotonic(), len(commands)
        packed = [each[0] if type(each[0]) is bytes else _pack(each) for each in commands]
        transport.write(b"".join(packed))

    async def _connect(self) -> None:
        await asyncio.sleep(max(0, self._redial_at - monotonic()))
        try:
            self._connection, identity = await self._dialer.connect(self.address)
        except StoreError as error:
            self._connecting = None
            self.close(str(error))
            return
        self._connecting = None
        if not self._accept(identity):
            self._leave_replica()
            return
        writer = cast(asyncio.StreamWriter, self._connection._writer)
        self._transport = transport = cast(asyncio.Transport, writer.transport)
        transport.set_protocol(self)
        if transport.is_closing():
            self.connection_lost(None)
        for batch in self._batches:
            self._write(transport, batch)

    def _accept(self, identity: ServerIdentity) -> bool:
        """Prepares for a server that has just been connected to, and says whether it will do."""
        self._in_cluster = identity.cluster
        trusted = identity.cluster or self._dialer.embedded
        self._role_check = () if trusted else (identity.role_command,)
        return identity.primary or identity.cluster

    def _watch(self) -> None:
        self._beat += 1
        self._watchdog = None
        if not self._batches:
            return
        if self._beat - self._batches[0].beat >= _BEATS:
            self.close(f"Redis did not answer within {self._timeout:g} s")
        else:
            self._watchdog = self._loop.call_later(self._timeout / _BEATS, self._watch)

    def _settle(self, batch: Batch, answers: list[Any]) -> None:
        flawless, end = _VALUES.issuperset(map(type, answers)), 0
        for waiter, count in batch.waiters:
            start, end = end, end + count
            if flawless and type(waiter) is GeneratorType:
                advance(waiter, answers[start:end])
            elif isinstance(waiter, asyncio.Future):
                self._resolve(waiter, batch.commands[start], answers[start])
            elif not flawless:
                # A command may be sent again elsewhere, so each gets a future.
                replies = [self._loop.create_future() for _ in range(count)]
                for at, reply in enumerate(replies, start):
                    self._resolve(reply, batch.commands[at], answers[at])
                if waiter:
                    advance_after(all_replies(replies), waiter)

    def _resolve(self, reply: Reply, command: Command, answer: Any) -> None:
        if reply.done():
            return
        if type(answer) in _VALUES:
            reply.set_result(answer)
        else:
            self._on_error(reply, command, answer)


def fail(reply: Reply, _: Command, error: StoreError) -> None:
    """The `OnError` that retries nothing."""
    reply.set_exception(error)
    overlook_failure(reply)


class AnyRolePipeline(Pipeline):
    """A pipeline that also reads from a replica."""

    def __init__(self, address: Address, dialer: Dialer) -> None:
        super().__init__(address, dialer, fail)

    def _accept(self, identity: ServerIdentity) -> bool:
        if identity.cluster:
            self._batches.appendleft(Batch([("READONLY",)], [(None, 1)], self._beat))
        return True
