"""A stand-in for a P-CSCF or a PCF."""

import asyncio
import contextlib
import inspect
import ssl
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, Self

from loadtest.rx import messages
from loadtest.rx.messages import CER, DPR, DWR, Received

Respond = Callable[[Received], Any]
"""Gives a result, a whole answer, or None for silence. It may be a coroutine function."""

_REMEMBERED = 2000


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer
        self.usable = False
        self.closed = asyncio.Event()
        self.waiting: dict[bytes, asyncio.Future[Received]] = {}
        self.greeting: Received | None = None
        """The CER or the CEA that came."""

    async def ask(self, data: bytes, seconds: float = 20) -> Received:
        """Raises ConnectionError or TimeoutError."""
        if self.closed.is_set() or self.writer.is_closing():
            raise ConnectionError("the connection has ended")
        answered: asyncio.Future[Received] = asyncio.get_running_loop().create_future()
        self.waiting[data[12:16]] = answered
        self.writer.write(data)
        try:
            async with asyncio.timeout(seconds):
                return await answered
        finally:
            self.waiting.pop(data[12:16], None)


class Peer:
    def __init__(self, host: str, respond: Respond | None = None) -> None:
        self.host = host
        self.respond: Respond = respond or (lambda request: 2001)
        self.product = "stand-in"
        self.state: int | None = None
        """Its Origin-State-Id."""
        self.answers_watchdogs = True
        self.takes_one_connection = False
        self.heard: deque[Received] = deque(maxlen=_REMEMBERED)
        """Every message, of either kind."""
        self.links: list[Link] = []
        self.port = 0
        self._server: asyncio.Server | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @property
    def usable(self) -> list[Link]:
        return [link for link in self.links if link.usable]

    def requests(self, command: int) -> list[Received]:
        return [m for m in self.heard if m.command == command and m.header.is_request]

    async def listen(self, address: str = "127.0.0.1", tls: ssl.SSLContext | None = None) -> Self:
        """On `port`, or else on a free one."""

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._attend(reader, writer)

        self._server = await asyncio.start_server(accept, address, self.port, ssl=tls)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def open(self, port: int, address: str = "127.0.0.1", **options: Any) -> Link:
        """Says nothing yet."""
        return self._attend(*await asyncio.open_connection(address, port, **options))

    async def connect(self, port: int, address: str = "127.0.0.1", **options: Any) -> Link:
        link = await self.open(port, address, **options)
        link.greeting = await link.ask(self.base_request(CER, *self._offer()))
        link.usable = link.greeting.result == 2001 and not link.closed.is_set()
        return link

    async def disconnect(self, link: Link) -> None:
        link.usable = False
        await link.ask(self.base_request(DPR, messages.avp("Disconnect-Cause", 0)))

    async def ask(self, data: bytes) -> Received:
        return await self.usable[-1].ask(data)

    def base_request(self, command: int, *members: Any) -> bytes:
        whole = [*messages.origin(self.host), *members]
        return messages.request(command, whole, application=0, flags=0x80)

    async def stop(self) -> None:
        """Drops its connections too. `listen` brings it back on the same port."""
        if self._server:
            self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _offer(self) -> list[Any]:
        state = messages.avps(Origin_State_Id=self.state)
        return messages.capabilities(product=self.product) + state

    def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Link:
        self.links.append(link := Link(reader, writer))
        self._spawn(self._read(link))
        return link

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _read(self, link: Link) -> None:
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, OSError):
                while head := await link.reader.readexactly(4):
                    rest = await link.reader.readexactly(int.from_bytes(head[1:]) - 4)
                    self.heard.append(message := Received(head + rest))
                    if message.header.is_request:
                        self._spawn(self._answer(link, message))
                    elif (asked := link.waiting.get(message.data[12:16])) and not asked.done():
                        asked.set_result(message)
        finally:
            link.usable = False
            link.closed.set()
            link.writer.close()
            for asked in link.waiting.values():
                if not asked.done():
                    asked.set_exception(ConnectionError("the connection has ended"))

    async def _answer(self, link: Link, request: Received) -> None:
        outcome: Any = 2001
        if request.command == CER:
            link.greeting = request
            link.usable = not (self.takes_one_connection and self.usable)
            result = 2001 if link.usable else 5012
            outcome = messages.answer(request, self.host, result, *self._offer())
        elif request.command == DPR:
            link.usable = False
        elif request.command == DWR:
            outcome = 2001 if self.answers_watchdogs else None
        elif inspect.isawaitable(outcome := self.respond(request)):
            outcome = await outcome
        if isinstance(outcome, int):
            outcome = messages.answer(request, self.host, outcome)
        if outcome and not link.writer.is_closing():
            link.writer.write(outcome)
