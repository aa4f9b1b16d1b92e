"""A peer's API on loopback."""

import contextlib
from collections.abc import AsyncIterator

from nf.http.dispatch import Dispatcher
from nf.http.server import serving
from nf.http.settings import OverloadSettings, ServerSettings
from nf.runtime.sockets import listen, url_of
from nf.sbi.routing import Api


@contextlib.asynccontextmanager
async def listening(api: Api) -> AsyncIterator[str]:
    """Gives its API root."""
    (listener,), settings = listen("127.0.0.1", 0), ServerSettings(drain_timeout=0.01)
    url, overload = url_of(listener), OverloadSettings(max_in_flight=10**5)
    async with serving(listener, Dispatcher([api], overload, settings.max_uri_bytes), settings):
        yield url
