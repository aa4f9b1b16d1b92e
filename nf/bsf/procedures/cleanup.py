"""The BSF's background work. One replica at a time does each chore."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.sweep import Sweep, remove_stale
from nf.bsf.store.cleanups import Cleanup, CleanupStore
from nf.store.client import Store
from nf.store.errors import StoreFullError
from nf.store.patterns.lease import LIVE_PREFIX, Lease

log = logging.getLogger(__name__)

_SWEPT = LIVE_PREFIX + b"bsf-swept"
_LEASE_SECONDS = 10
# The sweep rests this many times as long as it works.
_REST = 3


async def clean_up(store: Store, registries: Sequence[Registry[Any]]) -> NoReturn:
    cleanups, lease = CleanupStore(store), Lease(store, "bsf-cleanup")
    try:
        while True:
            for cleanup in await cleanups.pending():
                if await _carry_out(cleanup, registries, lease):
                    await cleanups.finish(cleanup)
            await asyncio.sleep(0.5)
    finally:
        await lease.release()


async def _carry_out(cleanup: Cleanup, registries: Sequence[Registry[Any]], lease: Lease) -> bool:
    """False if another replica is at it. After a crash it starts over, on what is left."""
    if not await lease.hold(_LEASE_SECONDS):
        return False
    removed = 0
    for registry in registries:
        async for batch in registry.bindings.of_pcf(cleanup.pcf_id):
            if not await lease.hold(_LEASE_SECONDS):
                return False
            removed += await remove_stale(registry, filter(cleanup.stale, batch), cleanup.reason)
    if removed:
        about = {"pcf": cleanup.pcf_id, "reason": cleanup.reason, "bindings": removed}
        log.info("stale bindings removed", extra=about)
    return True


async def keep_sweeping(store: Store, sweep: Callable[[], Sweep], interval: float) -> NoReturn:
    lease = Lease(store, "bsf-sweep")
    while True:
        finished = float(await store.read("GET", _SWEPT) or 0)
        if abs(time.time() - finished) >= interval and await lease.hold(_LEASE_SECONDS):
            passing = asyncio.create_task(sweep().run(rest=_REST))
            try:
                while not (await asyncio.wait([passing], timeout=_LEASE_SECONDS / 3))[0]:
                    await lease.hold(_LEASE_SECONDS)
                passing.result()
                with contextlib.suppress(StoreFullError):
                    await store.write("SET", _SWEPT, time.time())
            finally:
                passing.cancel()
                await lease.release()
        await asyncio.sleep(min(interval / 4, 60))
