"""Removing degradations that have ended, and policies that have outlived their retention."""

import asyncio
import contextlib
import time
from typing import NoReturn

from nf.base.retries import ConflictError
from nf.bdt.store.policies import BdtStore

_POLL_SECONDS = 1.0


async def expire(store: BdtStore, retention: float) -> NoReturn:
    while True:
        if ended := (await store.conditions.current()).ended(int(time.time())):
            await store.conditions.degrade(remove=ended)
        expired = await store.ended_before(time.time() - retention)
        if not any([await _delete(store, policy_id) for policy_id in expired]):
            await asyncio.sleep(_POLL_SECONDS)


async def _delete(store: BdtStore, policy_id: str) -> bool:
    """One that changes under us is left for the next round."""
    with contextlib.suppress(ConflictError):
        if stored := await store.get(policy_id):
            await store.delete(stored)
            return True
    return False
