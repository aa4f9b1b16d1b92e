"""The removal of degradations that have ended, and of policies that have outlived their use."""

import asyncio
import contextlib
import time
from typing import NoReturn

from nf.base.retries import ConflictError
from nf.bdt.store.policies import BdtStore

_POLL_SECONDS = 1.0


async def expire(store: BdtStore, retention: float) -> NoReturn:
    """The job that removes ended degradations and old policies.

    A policy is removed `retention` seconds after the end of its desired window.
    """
    while True:
        if ended := (await store.conditions.current()).ended(int(time.time())):
            await store.conditions.degrade(remove=ended)
        expired = await store.ended_before(time.time() - retention)
        if not any([await _try_delete(store, policy_id) for policy_id in expired]):
            await asyncio.sleep(_POLL_SECONDS)


async def _try_delete(store: BdtStore, policy_id: str) -> bool:
    """Whether the policy was deleted. One that changes meanwhile is left for the next round."""
    with contextlib.suppress(ConflictError):
        if stored := await store.get(policy_id):
            await store.delete(stored)
            return True
    return False
