"""Keeping every process away from a store while it holds only a part of a backup."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from nf.store.client import Store
from nf.store.data_loss import note_restored
from nf.store.errors import StoreError
from nf.store.patterns.rollback import STAMP_PREFIX
from nf.store.patterns.scanning import scan
from nf.store.steps import Argument
from nf.store.usability import POLL_SECONDS, RESTORING_KEY

_BEGINNING_SECONDS = 30


@contextlib.asynccontextmanager
async def beginning_restore(store: Store, *, in_use: bool) -> AsyncIterator[None]:
    """Makes every other process stop using the store, so that a restore can begin.

    If the store is `in_use`, the block starts only when the running processes have had time to
    notice. The block may read what the restore will erase, but must erase nothing itself. That is
    because the store is served as before if the block fails or the process dies in it. After the
    block, the store stays out of service until `end_restore`.
    """
    store.disregard_restore()
    broken_off = await store.read("TTL", RESTORING_KEY) == -1
    expiry = () if broken_off else ("EX", _BEGINNING_SECONDS)
    # If the replicas are away, this fails before any request is refused.
    await store.confirm(RESTORING_KEY)
    try:
        await _stop_serving(store, expiry, wait=in_use)
        yield
        await _stop_serving(store, (), wait=in_use)
    except BaseException:
        if not broken_off:
            with contextlib.suppress(StoreError):
                await store.write_even_if_full("DEL", RESTORING_KEY)
        raise


async def _stop_serving(store: Store, expiry: Sequence[Argument], *, wait: bool) -> None:
    stopped = await store.write_even_if_full("SET", RESTORING_KEY, 1, "GET", *expiry)
    await store.confirm(RESTORING_KEY)
    if wait and not stopped:
        await asyncio.sleep(2.5 * POLL_SECONDS)


async def end_restore(store: Store) -> None:
    """Lets the store be served again, and has the notifiers learn that its data was replaced."""
    # Without its stamps (`patterns.rollback`), each notifier finds that the store has gone back.
    async for keys in scan(store, STAMP_PREFIX + b"*"):
        await asyncio.gather(*(store.write("DEL", key) for key in keys))
    await note_restored(store)
    await store.write("DEL", RESTORING_KEY)


async def is_restoring(store: Store) -> bool:
    """Whether a restore is under way or has broken off. Ask within `Store.despite_restore`."""
    return bool(await store.read("EXISTS", RESTORING_KEY))
