"""The page of the live trace, and the stream of rows that its script adds to the table."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import msgspec
from aiohttp import web

from nf.base.errors import UserError
from nf.base.words import counted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.console.rendering import render
from nf.console.request import SAFE_HEADERS, PageRequest
from nf.history.documents import EventDocument
from nf.ops.access import check_same_site
from nf.store.errors import StoreError
from nf.trace.client import TraceClient, follow

_MINUTES = 15
# An idle stream is written to this often, because only a write shows that the browser has gone.
_KEEP_ALIVE_SECONDS = 1.0

_Write = Callable[[str], Awaitable[None]]


async def show(request: PageRequest) -> web.Response:
    return request.page("trace")


async def events(request: PageRequest) -> web.StreamResponse:
    """Streams JSON objects with a `row`, a `status` or, last, an `end`.

    A browser opens six HTTP connections to a host at most, so the script asks for a WebSocket,
    which does not count. Server-sent events remain for a proxy that passes no WebSocket.
    """
    check_same_site(request.incoming)
    wanted = Criteria(**{name: request[name] or None for name in ("address", "supi", "gpsi")})
    socket = web.WebSocketResponse(timeout=1, max_msg_size=1024, compress=False)
    if socket.can_prepare(request.incoming):
        await socket.prepare(request.incoming)
        tracing = asyncio.create_task(_trace(request, wanted, socket.send_str))
        # The browser sends nothing but its close.
        closing = asyncio.create_task(socket.receive())
        try:
            await asyncio.wait((tracing, closing), return_when=asyncio.FIRST_COMPLETED)
        finally:
            tracing.cancel()
            closing.cancel()
            await asyncio.wait((tracing, closing))
        return socket
    stream = web.StreamResponse(headers={**SAFE_HEADERS, "content-type": "text/event-stream"})
    stream.force_close()
    with contextlib.suppress(ConnectionError):
        await stream.prepare(request.incoming)
        await _trace(request, wanted, lambda text: stream.write(f"data: {text}\n\n".encode()))
    return stream


async def _trace(request: PageRequest, wanted: Criteria, write: _Write) -> None:
    services, end = request.services, f"The trace has ended after {_MINUTES} minutes."
    with contextlib.suppress(ConnectionError):
        try:
            async with (
                follow(
                    services.store, services.bsf.search, wanted, errors=bool(request["errors"])
                ) as client,
                asyncio.timeout(60 * _MINUTES),
            ):
                await _relay(client, write)
        except TimeoutError:
            pass
        except (UserError, StoreError) as error:
            end = f"The trace cannot run: {error}."
        await _send(write, end=end)


async def _relay(client: TraceClient, write: _Write) -> None:
    await _send(write, status=f"Listening in {counted(client.processes, 'process', 'processes')}.")
    while True:
        if not (message := await client.next(_KEEP_ALIVE_SECONDS)):
            await _send(write)
        elif isinstance(message, EventDocument):
            await _send(write, row=render("event", event=message))
        else:
            await _send(write, status=f"Listening; {message.text}.")


async def _send(write: _Write, **members: str) -> None:
    await write(msgspec.json.encode(members).decode())
