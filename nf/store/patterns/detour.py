"""A way from one process to another that needs no primary: publishing works on any server."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NoReturn

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.servers.dial import subscribe
from nf.store.servers.url import Address, format_address

_SENT_TO = 3
_LISTENED_AT = 5
_RETRY_SECONDS = 0.05
_LOOK_SECONDS = 0.25
_LONGEST_REST = 1.0


class Detour:
    """Carries messages by way of several servers at once, so each may come several times."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def send(self, name: bytes, message: bytes) -> bool:
        """Sends a message, and says whether some server has given it to a listener of that name."""
        ask, away = self._store.standby.ask, self._store.outages.current
        nodes = [n for n in self._servers(_SENT_TO) if not (n in away and away[n].stops_reads)]
        for reply in asyncio.as_completed(
            [ask(node, "PUBLISH", _channel(name, node), message) for node in nodes]
        ):
            with contextlib.suppress(StoreError):
                if await reply:
                    return True
        return False

    async def listen(self, name: bytes, take: Callable[[bytes], None]) -> NoReturn:
        listening: dict[Address, asyncio.Task[NoReturn]] = {}
        try:
            while True:
                servers = self._servers(_LISTENED_AT)
                for node in listening.keys() - servers:
                    listening.pop(node).cancel()
                for node in set(servers).difference(listening):
                    listening[node] = asyncio.create_task(self._listen_at(node, name, take))
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            for task in listening.values():
                task.cancel()
            await asyncio.gather(*listening.values(), return_exceptions=True)

    def _servers(self, count: int) -> list[Address]:
        """The first servers that answer, in an order on which all processes agree."""
        servers, silent = self._store.topology.servers, self._store.standby.silent
        ordered = sorted(servers, key=lambda node: (node in silent, node))
        return ordered[:count] if len(servers) > 1 else []

    async def _listen_at(
        self, node: Address, name: bytes, take: Callable[[bytes], None]
    ) -> NoReturn:
        rest = _RETRY_SECONDS

        def on_message(message: bytes | None) -> None:
            nonlocal rest
            rest = _RETRY_SECONDS
            if message:
                take(message)

        while True:
            with contextlib.suppress(StoreError):
                async with self._store.dialer.session(node) as connection:
                    await subscribe(connection, [_channel(name, node)], on_message)
            await asyncio.sleep(rest)
            rest = min(2 * rest, _LONGEST_REST)


def _channel(name: bytes, node: Address) -> bytes:
    """Each server has a channel of its own, or it would also deliver what the others pass on."""
    return b"%b@%b" % (name, format_address(node).encode())
