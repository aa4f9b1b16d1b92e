"""Removing the bindings of a PCF that has restarted or left. One replica at a time does so."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from nf.bsf import metrics
from nf.bsf.procedures.registry import Registry
from nf.bsf.rules.record import Binding
from nf.bsf.rules.staleness import Cleanup, RemovalReason
from nf.bsf.store.maintenance import CleanupStore
from nf.store.client import Store
from nf.store.patterns.lease import Lease

log = logging.getLogger(__name__)

_LEASE_SECONDS = 10


async def clean_up(store: Store, registries: Sequence[Registry[Any]]) -> NoReturn:
    """The background job that carries out each clean-up that waits in the store."""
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
    """Removes one PCF's stale bindings. Returns False if another replica holds the lease.

    After a crash the clean-up starts over, on the bindings that are left.
    """
    if not await lease.hold(_LEASE_SECONDS):
        return False
    removed = 0
    for registry in registries:
        async for _, batch in registry.bindings.of_pcf(cleanup.pcf_id):
            if not await lease.hold(_LEASE_SECONDS):
                return False
            removed += await remove_stale(registry, filter(cleanup.stale, batch), cleanup.reason)
    if removed:
        about = {"pcf": cleanup.pcf_id, "reason": cleanup.reason, "bindings": removed}
        log.info("stale bindings removed", extra=about)
    return True


async def remove_stale(
    registry: Registry[Any], stale: Iterable[Binding[Any]], reason: RemovalReason
) -> int:
    if reason == "age":
        # Its age does not show that a binding's session is gone.
        removed = await registry.remove_all(stale, reason)
    else:
        removed = sum(await asyncio.gather(*(registry.remove_lost(each, reason) for each in stale)))
    metrics.REMOVED.labels(reason).inc(removed)
    return removed
