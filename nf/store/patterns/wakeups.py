"""Pub/sub, used only to wake up: a lost message costs delay, never data."""

import asyncio
import contextlib
import random
from typing import NoReturn

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.dial import subscribe


async def listen(store: Store, channel: bytes, wake: asyncio.Event) -> NoReturn:
    """Sets `wake` on every message, and after every (re)subscription."""
    while True:
        with contextlib.suppress(StoreError):
            await store.open()
            await _listen_once(store, channel, wake)
        await asyncio.sleep(0.5)


async def _listen_once(store: Store, channel: bytes, wake: asyncio.Event) -> None:
    # A cluster passes every message to every node, so any that is alive will do.
    address = random.choice(store.topology.primaries)
    async with store.dialer.session(address) as connection:
        await subscribe(connection, [channel], wake, lambda: address in store.topology.primaries)
