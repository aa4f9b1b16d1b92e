"""A TCP relay on loopback. With several backends it stands in for a Kubernetes Service."""

import asyncio
import contextlib
import itertools
import time
from typing import Self

_TIMER_GRAIN = 0.002
_CHUNKS_UNDER_WAY = 1024


class Relay:
    """Gives each new connection to the next of `backends`, a list of ports that may change."""

    def __init__(self, *backends: int) -> None:
        self.backends = list(backends)
        self._turns = itertools.count()
        self._tasks: set[asyncio.Task[None]] = set()
        self._era = 0

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port: int = self._server.sockets[0].getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def forget_connections(self) -> None:
        """As a restarted firewall does: they stay open, and carry nothing. New ones work."""
        self._era += 1

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._relay(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        port = self.backends[next(self._turns) % len(self.backends)]
        with contextlib.closing(writer), contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            with contextlib.closing(far_writer):
                await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        era = self._era
        while data := await reader.read(1 << 16):
            if era == self._era and not writer.is_closing():
                writer.write(data)
                await writer.drain()
        if not writer.is_closing():
            writer.write_eof()


class DelayingRelay(Relay):
    """Stands in for a long network path: what is sent arrives late, and in order.

    `round_trip` is in seconds, half for each direction, and may change. Data does not wait for the
    data before it to arrive, so requests that are pipelined share one delay.
    """

    round_trip = 0.0

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        under_way = asyncio.Queue[tuple[float, bytes]](_CHUNKS_UNDER_WAY)
        late = asyncio.StreamReader()

        async def take() -> None:
            with contextlib.suppress(OSError):
                while data := await reader.read(1 << 16):
                    await under_way.put((time.monotonic() + self.round_trip / 2, data))
            await under_way.put((0, b""))

        async def deliver() -> None:
            while (chunk := await under_way.get())[1]:
                await _sleep_until(chunk[0])
                late.feed_data(chunk[1])
            late.feed_eof()

        tasks = [asyncio.create_task(take()), asyncio.create_task(deliver())]
        try:
            await super()._copy(late, writer)
        finally:
            for task in tasks:
                task.cancel()


async def _sleep_until(due: float) -> None:
    """Spins through the end of the wait, because the loop's timers fire a millisecond late."""
    while (left := due - time.monotonic()) > 0:
        await asyncio.sleep(max(0, left - _TIMER_GRAIN))
