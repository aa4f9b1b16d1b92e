"""A peer's API on loopback."""

import contextlib
import itertools
from collections.abc import AsyncIterator

from loadtest.paths import APP_SESSIONS, N5
from nf.http.dispatch import Dispatcher
from nf.http.server import serving
from nf.http.settings import OverloadSettings, ServerSettings
from nf.runtime.sockets import listen, url_of
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.routing import Api, Route


@contextlib.asynccontextmanager
async def listening(api: Api) -> AsyncIterator[str]:
    """Serves an API on a free port, and gives its API root."""
    (listener,), settings = listen("127.0.0.1", 0), ServerSettings(drain_timeout=0.01)
    url, overload = url_of(listener), OverloadSettings(max_in_flight=10**5)
    async with serving(listener, Dispatcher([api], overload, settings.max_uri_bytes), settings):
        yield url


def granting_pcf() -> Api:
    """The N5 of a PCF that grants and deletes every application session at once."""
    numbers = itertools.count(1)

    async def create(request: Request) -> Response:
        location = f"{request.api_root}{APP_SESSIONS}/{next(numbers)}"
        return json_response(request.body, 201, location=location)

    async def delete(_: Request) -> Response:
        return NO_CONTENT

    routes = [
        Route("POST", "/app-sessions", "create", create),
        Route("POST", "/app-sessions/{id}/delete", "delete", delete, consumes=()),
    ]
    return Api("pcf", N5, routes)
