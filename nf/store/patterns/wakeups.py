"""Pub/sub, used only to wake up: a lost message costs delay, never data."""

import asyncio
import contextlib
from typing import NoReturn

from redis.exceptions import RedisError

from nf.store.client import Store
from nf.store.errors import StoreError

_PING_INTERVAL = 5.0


async def listen(store: Store, channel: bytes, wake: asyncio.Event) -> NoReturn:
    """Sets `wake` on every message, and after every (re)subscription."""
    while True:
        with contextlib.suppress(StoreError, RedisError, OSError):
            await store.open()
            await _listen_once(store, channel, wake)
        await asyncio.sleep(0.5)


async def _listen_once(store: Store, channel: bytes, wake: asyncio.Event) -> None:
    # A cluster passes every message to every node, so any will do.
    address = store.topology.primaries[0]
    connection = await store.dialer.connect(address)
    try:
        await connection.send_command("SUBSCRIBE", channel)
        pinged = False
        while address in store.topology.primaries:
            message = await connection.read_response(timeout=_PING_INTERVAL)
            if message is None:
                if pinged:
                    return
                await connection.send_command("PING")
            elif message[0] != b"pong":
                wake.set()
            pinged = message is None
    finally:
        await connection.disconnect(nowait=True)
