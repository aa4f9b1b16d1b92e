"""A peer's process as the network sees it, which can crash, hang or lose its connections."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator, Callable, Coroutine
from time import monotonic
from typing import Any, Self, cast

LOOPBACK = "127.0.0.1"


class Connection(asyncio.Protocol):
    """A TCP connection of a `Host`. A subclass hears of it only while the host runs."""

    _transport: asyncio.Transport

    def __init__(self, host: "Host") -> None:
        self.open = True
        """True until the host has closed the connection, or has learnt of its end."""
        self.half_open = False
        """True if it carries nothing in either direction, not even its own end."""
        self.dropped_at: float | None = None
        """When the socket was closed, whether or not the host knows of that."""
        self._host = host
        self._held: list[Callable[[], None]] = []

    def opened(self) -> None:
        """Is called when the connection has been made."""

    def received(self, data: bytes) -> None:
        """Is called with each piece of data."""

    def ended(self) -> None:
        """Is called once, whichever side has closed the connection."""

    @property
    def remote_ip(self) -> str:
        return str((self._transport.get_extra_info("peername") or [""])[0])

    def write(self, data: bytes) -> None:
        if self.open and not (self.half_open or self._transport.is_closing()):
            self._transport.write(data)

    def close(self) -> None:
        if self.open:
            self.open = False
            if not self.half_open:
                self._transport.close()
            self.ended()

    def abort(self) -> None:
        """Closes the socket, even that of a half-open connection."""
        self._transport.abort()

    def catch_up(self) -> None:
        """Handles all that has arrived while the host hung."""
        while self._held and self.open:
            self._held.pop(0)()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._host.sockets.append(self)
        self._deliver(self.opened)

    def data_received(self, data: bytes) -> None:
        self._deliver(functools.partial(self.received, data))

    def connection_lost(self, exc: Exception | None) -> None:
        self.dropped_at = monotonic()
        self._deliver(self.close)

    def _deliver(self, event: Callable[[], None]) -> None:
        if not self.half_open:
            self._held.append(event)
            if not self._host.hangs:
                self.catch_up()


class Host:
    """A process with connections, a clock that stands still while it hangs, and perhaps a port."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.ip = LOOPBACK
        self.nf_ip = LOOPBACK
        """Where the replicas are that it sends its requests to."""
        self.port = 0
        self.starts = 1
        self.hangs = False
        self.sockets: list[Connection] = []
        """Every connection that it has had."""
        self._running = asyncio.Event()
        self._hung_seconds = 0.0
        self._accept: Callable[[], Connection] | None = None
        self._server: asyncio.Server | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def runs(self) -> bool:
        return self._running.is_set()

    def forget(self) -> None:
        """Loses all that a crash loses."""

    @contextlib.asynccontextmanager
    async def started(self) -> AsyncIterator[Self]:
        if self._accept:
            await self._listen(reserved_port(0, self.ip), self._accept)
        self._running.set()
        try:
            yield self
        finally:
            for task in self._tasks:
                task.cancel()
            self._stop()
            for connection in self.sockets:
                connection.abort()

    async def restart(self, seconds: float) -> None:
        """Crashes, refuses connections for so long, and starts again with nothing."""
        self.forget()
        self._stop()
        self.starts += 1
        listener = reserved_port(self.port, self.ip) if self._accept else None
        await asyncio.sleep(seconds)
        if listener and self._accept:
            await self._listen(listener, self._accept)
        self._running.set()

    async def hang(self, seconds: float) -> None:
        """Stops as after SIGSTOP, and then reads what has come, one connection after another."""
        self.hangs, since = True, monotonic()
        self._running.clear()
        await asyncio.sleep(seconds)
        self._hung_seconds += monotonic() - since
        self.hangs = False
        self._running.set()
        for connection in self.sockets:
            connection.catch_up()

    def half_open(self) -> None:
        """Leaves the present connections open, but has them carry nothing. New ones work."""
        for connection in self.sockets:
            connection.half_open = True

    def now(self) -> float:
        """The time by its own clock, which may be read only while it runs."""
        return monotonic() - self._hung_seconds

    async def sleep(self, seconds: float) -> None:
        """Waits for so long by its own clock, and returns only while it runs."""
        await self._running.wait()
        due = self.now() + seconds
        while (left := due - self.now()) > 0 or not self.runs:
            await asyncio.sleep(max(left, 0.001))
            await self._running.wait()

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        async def wait_and_act() -> None:
            await self.sleep(seconds)
            action()

        self.spawn(wait_and_act())

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def dial(self, port: int, connection: Connection) -> None:
        """Raises OSError if nobody listens at this port of `nf_ip`."""
        await asyncio.get_running_loop().create_connection(lambda: connection, self.nf_ip, port)

    async def _listen(self, listener: socket.socket, accept: Callable[[], Connection]) -> None:
        self.port = listener.getsockname()[1]
        self._server = await asyncio.get_running_loop().create_server(accept, sock=listener)

    def _stop(self) -> None:
        self._running.clear()
        if self._server:
            self._server.close()
        for connection in self.sockets:
            connection.close()


def reserved_port(port: int = 0, ip: str = LOOPBACK) -> socket.socket:
    """A socket that holds a port, and refuses connections until it listens."""
    reserved = socket.socket()
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind((ip, port))
    return reserved
