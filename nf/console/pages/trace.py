"""The page of the live trace, and the stream of rows that its script adds to the table."""

import asyncio
import contextlib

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


async def show(request: PageRequest) -> web.Response:
    return request.page("trace")


async def events(request: PageRequest) -> web.StreamResponse:
    """Streams server-sent events: JSON objects with a `row`, a `status` or, last, an `end`."""
    check_same_site(request.incoming)
    wanted = Criteria(**{name: request[name] or None for name in ("address", "supi", "gpsi")})
    stream = web.StreamResponse(headers={**SAFE_HEADERS, "content-type": "text/event-stream"})
    stream.force_close()
    services, end = request.services, f"The trace has ended after {_MINUTES} minutes."
    with contextlib.suppress(ConnectionError):
        await stream.prepare(request.incoming)
        try:
            async with (
                follow(
                    services.store, services.bsf.search, wanted, errors=bool(request["errors"])
                ) as client,
                asyncio.timeout(60 * _MINUTES),
            ):
                await _relay(client, stream)
        except TimeoutError:
            pass
        except (UserError, StoreError) as error:
            end = f"The trace cannot run: {error}."
        await _send(stream, end=end)
    return stream


async def _relay(client: TraceClient, stream: web.StreamResponse) -> None:
    await _send(stream, status=f"Listening in {counted(client.processes, 'process', 'processes')}.")
    while True:
        if not (message := await client.next(_KEEP_ALIVE_SECONDS)):
            await stream.write(b":\n\n")
        elif isinstance(message, EventDocument):
            await _send(stream, row=render("event", event=message))
        else:
            await _send(stream, status=f"Listening; {message.text}.")


async def _send(stream: web.StreamResponse, **members: str) -> None:
    await stream.write(b"data: %b\n\n" % msgspec.json.encode(members))
