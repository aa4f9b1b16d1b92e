"""Pub/sub, used only where a lost message costs no data: to wake up, and for the live trace."""

import asyncio
import contextlib
import random
from collections.abc import Callable
from typing import NoReturn

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.dial import subscribe

OnMessage = Callable[[bytes | None], None]
"""Gets each message, and None after every (re)subscription."""


async def listen(store: Store, channel: bytes, on_message: OnMessage) -> NoReturn:
    while True:
        with contextlib.suppress(StoreError):
            await listen_once(store, channel, on_message)
        await asyncio.sleep(0.5)


async def listen_once(store: Store, channel: bytes, on_message: OnMessage) -> None:
    """Until the server stops answering, or is no longer a primary."""
    await store.open()
    # A cluster passes every message to every node, so any that is alive will do.
    address = random.choice(store.topology.primaries)
    async with store.dialer.session(address) as connection:
        await subscribe(
            connection, [channel], on_message, lambda: address in store.topology.primaries
        )


async def publish(store: Store, channel: bytes, message: bytes) -> None:
    """The messages of one channel go through one server, and so keep their order."""
    await store.open()
    topology = store.topology
    await store.ask(topology.owner(channel) or topology.primaries[0], "PUBLISH", channel, message)
