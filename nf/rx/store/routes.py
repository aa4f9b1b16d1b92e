"""The route of each session, in a key of its own that expires.

A route is proposed for a short while before its first request goes out, and kept for long once the
PCF has agreed. Only a proposal can be withdrawn, so two copies of a request cannot undo each other.
"""

from collections.abc import Callable

import msgspec

from nf.rx.model import Route
from nf.rx.store.keys import ROUTES
from nf.store.client import Store
from nf.store.patterns.lease import Lease
from nf.store.patterns.scanning import scan
from nf.store.script import Script, lua
from nf.store.steps import Steps

_SWAP = Script(lua(__file__, "swap_route"))
_WITHDRAW = Script(lua(__file__, "withdraw"))
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Route).decode

PROPOSAL_SECONDS = 60


class Routes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def get(self, name: bytes) -> Steps[Route | None]:
        (stored,) = yield self._store.reads(("GET", ROUTES + name))
        return _decode(stored) if stored else None

    def propose(self, name: bytes, route: Route) -> Steps[Route]:
        """The route that stands: this one, unless another request was first."""
        command = ("SET", ROUTES + name, _encode(route), b"NX", b"GET", b"EX", PROPOSAL_SECONDS)
        (earlier,) = yield self._store.writes(command)
        return _decode(earlier) if earlier else route

    def keep(self, name: bytes, route: Route, seconds: float) -> Steps[None]:
        """For one that is unchanged. This works in a full store too."""
        (found,) = yield self._store.writes(("PEXPIRE", ROUTES + name, int(seconds * 1000)))
        if not found:
            yield from self.put(name, route, seconds)

    def put(self, name: bytes, route: Route, seconds: float) -> Steps[None]:
        yield self._store.writes(("SET", ROUTES + name, _encode(route), b"PX", int(seconds * 1000)))

    def withdraw(self, name: bytes) -> Steps[None]:
        """For a proposal that the PCF has refused."""
        yield self._store.writes(_WITHDRAW.command([ROUTES + name], [PROPOSAL_SECONDS * 1000]))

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

    def delete(self, name: bytes) -> Steps[None]:
        yield self._store.writes(("DEL", ROUTES + name))

    def turn(self, name: bytes) -> Lease:
        """For the one request at a time that may change a translated session at its PCF."""
        return Lease(self._store, f"rx:{name.decode()}")

    async def count(self) -> int:
        """By scanning: never for a peer's request."""
        return sum([len(keys) async for keys in scan(self._store, ROUTES + b"*")])
