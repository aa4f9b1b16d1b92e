"""From settings to an open store."""

import contextlib
from collections.abc import AsyncIterator

from nf.base.errors import UserError
from nf.store.client import Store
from nf.store.servers.embedded import DirectoryInUseError, embedded_server, holds_store, running_url
from nf.store.settings import RedisSettings


@contextlib.asynccontextmanager
async def own_store_url(settings: RedisSettings) -> AsyncIterator[str]:
    """The configured URL, or that of an embedded server which this process runs."""
    if settings.url:
        yield settings.url
    else:
        async with embedded_server(settings, shared=True) as url:
            yield url


@contextlib.asynccontextmanager
async def visit_store_url(settings: RedisSettings, *, create: bool) -> AsyncIterator[str]:
    """Like `own_store_url`, but joins the embedded server of a running `nf serve`."""
    if not (settings.url or create or holds_store(settings.data_path)):
        raise UserError(f"no store in {settings.data_path}: give --redis-url or --data-dir")
    async with contextlib.AsyncExitStack() as stack:
        try:
            url = settings.url or await stack.enter_async_context(
                embedded_server(settings, shared=False)
            )
        except DirectoryInUseError:
            url = running_url(settings.data_path)
        yield url


@contextlib.asynccontextmanager
async def connected(url: str, settings: RedisSettings) -> AsyncIterator[Store]:
    store = Store(url, settings)
    try:
        yield store
    finally:
        await store.close()
