"""From settings to an open store: finding its URL, and running the embedded server if need be."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator

from nf.base.errors import UserError
from nf.store.client import Store
from nf.store.errors import ReplyError, StoreError
from nf.store.files.manifest import holds_store
from nf.store.servers.embedded import DirectoryInUseError, embedded_server, running_url
from nf.store.servers.url import Address
from nf.store.servers.valkey import Warn
from nf.store.settings import RedisSettings
from nf.store.usability import FORMAT_KEY


def is_missing(settings: RedisSettings) -> bool:
    """Whether these settings name an embedded store that is yet to be made."""
    return not (settings.url or holds_store(settings.data_path))


async def is_new(settings: RedisSettings) -> bool:
    """Whether the store has never been used. A Redis that fails or is slow counts as used."""
    if not settings.url:
        return is_missing(settings)
    with contextlib.suppress(StoreError, TimeoutError):
        async with connected(settings.url, settings) as store, asyncio.timeout(1):
            return await is_blank(store)
    return False


async def is_blank(store: Store) -> bool:
    """Whether nf has never used this Redis.

    Call this before `Store.open`, which writes the format version and so makes it used.
    """
    await store.topology.discover()
    owner = store.topology.owner(FORMAT_KEY)
    try:
        if not owner or await store.ask(owner, "EXISTS", FORMAT_KEY):
            return False
        # A Redis that was emptied is filled again a moment before its format is recorded again.
        return not any([await _has_keys(store, node) for node in store.topology.primaries])
    except ReplyError:
        return False


async def _has_keys(store: Store, node: Address) -> bool:
    cursor = keys = None
    while cursor != b"0" and not keys:
        cursor, keys = await store.ask(node, "SCAN", cursor or 0, "MATCH", "nf:*", "COUNT", 1000)
    return bool(keys)


@contextlib.asynccontextmanager
async def own_store_url(settings: RedisSettings) -> AsyncIterator[str]:
    """The configured URL, or that of an embedded server which this process runs."""
    if settings.url:
        yield settings.url
    else:
        async with embedded_server(settings, shared=True) as url:
            yield url


@contextlib.asynccontextmanager
async def visit_store_url(
    settings: RedisSettings, *, create: bool, warn: Warn
) -> AsyncIterator[str]:
    """Gives the store's URL to a short-lived command.

    Without a configured URL, the command shares the embedded server of a running `nf serve`, or
    else runs one for the length of the block. A missing store is a UserError, unless `create`.
    """
    if is_missing(settings) and not create:
        advice = "start nf serve, or name your store with --config, --redis-url or --data-dir"
        raise UserError(f"no store in {settings.data_path}: {advice}")
    async with contextlib.AsyncExitStack() as stack:
        try:
            url = settings.url or await stack.enter_async_context(
                embedded_server(settings, shared=False, warn=warn)
            )
        except DirectoryInUseError:
            url = running_url(settings.data_path)
        yield url


@contextlib.asynccontextmanager
async def scratch_url(program: str) -> AsyncIterator[str]:
    """Gives the URL of an empty embedded store that leaves nothing behind."""
    with tempfile.TemporaryDirectory(prefix="nf-") as directory:
        settings = RedisSettings(data_dir=directory, program=program)
        async with embedded_server(settings, shared=False) as url:
            yield url


@contextlib.asynccontextmanager
async def connected(
    url: str, settings: RedisSettings, *, record_format: bool = True
) -> AsyncIterator[Store]:
    """Gives a Store, and closes it. Without `record_format`, opening it writes nothing."""
    store = Store(url, settings, record_format=record_format)
    try:
        yield store
    finally:
        await store.close()
