"""Removing the subscriptions whose time is up. Any number of replicas may do so at once."""

import asyncio
from typing import NoReturn

from nf.bsf.rules.expiry import may_expire
from nf.bsf.rules.record import now_ms
from nf.bsf.store.subscriptions import SubscriptionStore, decode_state

_BATCH = 200


async def keep_expiring(subscriptions: SubscriptionStore) -> NoReturn:
    while True:
        await remove_expired(subscriptions)
        await asyncio.sleep(1)


async def remove_expired(subscriptions: SubscriptionStore) -> None:
    while due := await subscriptions.expiring(now_ms(), _BATCH):
        await asyncio.gather(*(_remove(subscriptions, name) for name in due))


async def _remove(subscriptions: SubscriptionStore, name: bytes) -> None:
    # The state is read first, so that a renewal either shows in the schedule or fails the save.
    stored = await subscriptions.read(name)
    if float(await subscriptions.expiry(name) or "inf") > now_ms():
        return
    state = decode_state(stored) if stored else None
    if state and not may_expire(state.subscription):
        await subscriptions.save(name, stored, state, replaced=True)
    elif await subscriptions.save(name, stored, None) and state:
        subscriptions.forget(state.subscription.supi, name)
