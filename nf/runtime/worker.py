"""A worker process: serves the APIs on the sockets that it inherits from the supervisor."""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import sys

import uvloop

from nf.app import application
from nf.base import logs
from nf.config import Settings
from nf.ops.exposition import snapshot
from nf.ops.jobs import running
from nf.runtime.channel import Channel


async def _work(control: socket.socket, *listeners: socket.socket) -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    channel = await Channel.over(control)
    settings, store_url = await channel.receive(tuple[Settings, str])
    logs.configure(settings.log)
    async with application(settings, store_url) as app, running(app.watchers):
        async with app.serving(*listeners):
            # Requests make many short-lived objects and hardly any cycles.
            gc.freeze()
            gc.set_threshold(20_000)
            reporter = asyncio.create_task(_report(channel))
            await stop.wait()
        reporter.cancel()


async def _report(channel: Channel) -> None:
    """Sends our metrics now, which says that we are serving, and whenever asked."""
    try:
        while True:
            channel.send(snapshot())
            await channel.receive(bool)
    except EOFError:
        # The supervisor was killed. Its successor needs the port now, and we hold nothing.
        os._exit(1)


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        uvloop.run(_work(*(socket.socket(fileno=int(number)) for number in sys.argv[1:])))
