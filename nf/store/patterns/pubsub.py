"""Redis pub/sub, which wakes other processes and carries the live trace.

A message can be lost, so pub/sub is used only where that loses no data.
"""

import asyncio
import contextlib
import random
from collections.abc import Callable
from typing import NoReturn

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.dial import subscribe

OnMessage = Callable[[bytes | None], None]
"""A callback that gets each message, and None after every (re)subscription."""


async def listen(store: Store, channel: bytes, on_message: OnMessage) -> NoReturn:
    """Listens to a channel. It resubscribes if the server goes silent or is no longer a primary."""
    while True:
        with contextlib.suppress(StoreError):
            await _listen_once(store, channel, on_message)
        await asyncio.sleep(0.5)


async def _listen_once(store: Store, channel: bytes, on_message: OnMessage) -> None:
    await store.open()
    # A cluster passes every message to every node, so any that is alive will do.
    node = random.choice(store.topology.primaries)
    async with store.dialer.session(node) as connection:
        await subscribe(connection, [channel], on_message, lambda: node in store.topology.primaries)


async def publish(store: Store, channel: bytes, message: bytes) -> None:
    """Publishes a message. Those of one channel go through one server, and so keep their order."""
    await store.open()
    topology = store.topology
    await store.ask(topology.owner(channel) or topology.primaries[0], "PUBLISH", channel, message)
