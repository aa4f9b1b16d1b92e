"""A connection to the ops port, which aiohttp serves and which can give way to a new one."""

import asyncio
from time import monotonic
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from nf.base.ports import Idleness
from nf.ops.requests import LIMITS


class Connection(asyncio.Protocol):
    """Passes everything on to aiohttp's protocol, which does not tell whether it is idle."""

    def __init__(self, served_by: asyncio.Protocol) -> None:
        self._served_by = served_by
        self.idle: Idleness | None = Idleness(monotonic(), False)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._served_by.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._served_by.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._served_by.data_received(data)

    def pause_writing(self) -> None:
        self._served_by.pause_writing()

    def resume_writing(self) -> None:
        self._served_by.resume_writing()

    def idleness(self) -> Idleness | None:
        # A response is sent after its handler has returned.
        is_recent = self.idle and monotonic() - self.idle.since < LIMITS.request_timeout
        return None if is_recent and self._transport.get_write_buffer_size() else self.idle

    def make_room(self) -> None:
        pass


@web.middleware
async def note_use(request: web.Request, handler: Handler) -> web.StreamResponse:
    connection = request.transport and request.transport.get_protocol()
    if not isinstance(connection, Connection):
        return await handler(request)
    connection.idle = None
    try:
        return await handler(request)
    finally:
        connection.idle = Idleness(monotonic(), True)
