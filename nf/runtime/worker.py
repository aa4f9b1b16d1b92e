"""A worker process, and its channel to the supervisor.

A worker serves the APIs on the sockets that it inherits from the supervisor.
"""

import asyncio
import contextlib
import os
import signal
import socket
import sys
from typing import Any, TypeVar

import msgspec
import uvloop

from nf.app import App
from nf.base import logs
from nf.config import Settings
from nf.ops.component import running
from nf.ops.exposition import snapshot
from nf.runtime.changes import Values, with_values
from nf.runtime.garbage import collect_garbage_seldom
from nf.services import open_services

T = TypeVar("T")
_Order: Any = Values | bool


class Channel:
    """One end of the socket pair on which the supervisor and a worker exchange JSON messages."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> "Channel":
        return cls(*await asyncio.open_unix_connection(sock=end))

    def send(self, message: Any) -> None:
        if not self._writer.is_closing():
            data = msgspec.json.encode(message)
            self._writer.write(len(data).to_bytes(4) + data)

    async def receive(self, kind: type[T]) -> T:
        """Waits for the next message. Raises EOFError once the other process is gone."""
        try:
            length = int.from_bytes(await self._reader.readexactly(4))
            return msgspec.json.decode(await self._reader.readexactly(length), type=kind)
        except ConnectionError:
            raise EOFError from None

    def close(self) -> None:
        self._writer.close()


async def _work(control: socket.socket, *listeners: socket.socket) -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    channel = await Channel.over(control)
    settings, store_url = await channel.receive(tuple[Settings, str])
    logs.configure(settings.log)
    async with (
        open_services(settings, store_url) as services,
        running((app := App(services)).common_jobs),
    ):
        async with app.serving(*listeners):
            collect_garbage_seldom()
            reporter = asyncio.create_task(_report(channel, app))
            await stop.wait()
        reporter.cancel()


async def _report(channel: Channel, app: App) -> None:
    """Sends this worker's metrics to the supervisor, at once and then whenever asked.

    The first report tells the supervisor that the worker is serving. Between two reports, the
    supervisor may send settings that it has reloaded.
    """
    try:
        while True:
            channel.send(snapshot())
            while isinstance(message := await channel.receive(_Order), dict):
                app.reconfigure(with_values(app.settings, message))
    except EOFError:
        # The supervisor was killed. Its successor needs the port now, and we hold nothing.
        os._exit(1)


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        uvloop.run(_work(*(socket.socket(fileno=int(number)) for number in sys.argv[1:])))
