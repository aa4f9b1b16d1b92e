"""The route of each session, in a key of its own that expires.

A route is proposed for a short while before its first request goes out, and kept for long once the
PCF has agreed. Only a proposal can be withdrawn, so two copies of a request cannot undo each other.
"""

import contextlib
from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from nf.rx.model import Route
from nf.rx.store.keys import ROUTES
from nf.store.client import Store
from nf.store.errors import StoreFullError
from nf.store.patterns.lease import Lease
from nf.store.patterns.scanning import scan
from nf.store.script import Script, lua
from nf.store.steps import Steps, Trip

_SWAP = Script(lua(__file__, "swap_route"))
_WITHDRAW = Script(lua(__file__, "withdraw"))
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Route).decode

PROPOSAL_SECONDS = 60


def decoded(replies: list[bytes | None]) -> Route | None:
    """The outcome of `read` or `propose`."""
    return _decode(replies[0]) if replies[0] else None


class Routes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def read(self, name: bytes) -> Trip:
        return self._store.reads(("GET", ROUTES + name))

    async def get(self, name: bytes) -> Route | None:
        return decoded([await self._store.read("GET", ROUTES + name)])

    def propose(self, name: bytes, route: Route) -> Trip:
        """Replies the route of another request, if that was first."""
        command = ("SET", ROUTES + name, _encode(route), b"NX", b"GET", b"EX", PROPOSAL_SECONDS)
        return self._store.writes(command)

    def keep(self, name: bytes, route: Route, seconds: float, via: bytes = b"") -> Steps[None]:
        """`via` is where its requests come from now. In a full store, that stays as it was."""
        key, life = ROUTES + name, int(seconds * 1000)
        (found,) = yield self._store.writes(("PEXPIRE", key, life))
        if not found or via not in (b"", route.via):
            stored = _encode(replace(route, via=via or route.via))
            with contextlib.suppress(*([StoreFullError] if found else [])):
                yield self._store.writes(("SET", key, stored, b"PX", life))

    def withdraw(self, name: bytes) -> Trip:
        """For a proposal that the PCF has refused."""
        return self._store.writes(_WITHDRAW.command([ROUTES + name], [PROPOSAL_SECONDS * 1000]))

    def forget(self, name: bytes) -> None:
        """Nobody need wait: what is left expires."""
        self._store.post([("DEL", ROUTES + name)])

    async def change(
        self, name: bytes, edit: Callable[[Route], Route | None], seconds: float
    ) -> Route | None:
        """Gives the route as it then is, if there is one. `edit` gives None to leave it alone."""
        while stored := await self._store.read("GET", ROUTES + name):
            if not (new := edit(old := _decode(stored))):
                return old
            arguments = (stored, _encode(new), int(seconds * 1000))
            if await self._store.run(_SWAP, [ROUTES + name], arguments):
                return new
        return None

    async def delete(self, name: bytes) -> None:
        await self._store.write("DEL", ROUTES + name)

    def turn(self, name: bytes) -> Lease:
        """For the one request at a time that may change a translated session at its PCF."""
        return Lease(self._store, f"rx:{name.decode()}")

    async def count(self) -> int:
        """By scanning: never for a peer's request."""
        return sum([len(keys) async for keys in scan(self._store, ROUTES + b"*")])
