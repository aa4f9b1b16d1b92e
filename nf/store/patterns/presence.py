"""A list of the running processes, each with a description of itself that it keeps renewing."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from typing import Generic, NoReturn, TypeVar

import msgspec

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX

T = TypeVar("T")

_SCRIPT = Script(lua(__file__, "presence"))
_INTERVAL = 3
_LIFETIME = 10
_RETRY_SECONDS = 0.25


class Presence(Generic[T]):
    """The running processes of one group, whose descriptions are of type `kind`."""

    def __init__(self, store: Store, group: str, kind: type[T], lifetime: int = _LIFETIME) -> None:
        """A description is listed for `lifetime` seconds after it was last stored."""
        self._store = store
        self._lifetime = lifetime
        self._keys = [LIVE_PREFIX + f"{{{group}}}:{part}".encode() for part in ("until", "about")]
        self._decode = msgspec.json.Decoder(kind).decode

    async def announce(
        self,
        describe: Callable[[], T],
        changed: asyncio.Event | None = None,
        farewell: Callable[[], T] | None = None,
    ) -> NoReturn:
        """Stores this process's description every few seconds, and whenever `changed` is set.

        At the end the process leaves the list, unless `farewell` gives a last description.
        """
        name, changed = secrets.token_hex(8), changed or asyncio.Event()

        async def say(seconds: int, describe: Callable[[], T] = describe) -> bool:
            with contextlib.suppress(StoreError):
                args = (name, msgspec.json.encode(describe()), seconds)
                await self._store.run(_SCRIPT, self._keys, args, write=False)
                return True
            return False

        try:
            while True:
                changed.clear()
                pause = _INTERVAL if await say(self._lifetime) else _RETRY_SECONDS
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await changed.wait()
        finally:
            await (say(self._lifetime, farewell) if farewell else say(-1))

    async def last_known(self) -> list[T]:
        """The descriptions at the primary or a replica, with those that have lately run out."""
        return list(map(self._decode, await self._store.standby.read("HVALS", self._keys[1])))

    async def stored(self) -> list[T]:
        """The descriptions at the primary. Only a write removes those that have run out."""
        return list(map(self._decode, await self._store.read("HVALS", self._keys[1])))

    def is_unsettled(self) -> bool:
        """Whether a running process may be missing from `live`, because of an outage."""
        return self._store.is_unsettled(self._keys[0])

    async def live(self) -> list[T]:
        entries = await self._store.run(_SCRIPT, self._keys, write=False)
        return [self._decode(entry) for entry in entries if entry]
