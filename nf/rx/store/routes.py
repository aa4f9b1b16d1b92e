"""The route of each session, in a key of its own that expires.

A route is stored before its first request goes out, with a little more than its lifetime. Each
further AAR sets that to exactly the lifetime. So a first request that fails can tell whether a copy
of it has used the route, and withdraws only one that none has.
"""

from collections.abc import Callable

import msgspec

from nf.rx.model import Route
from nf.rx.store.keys import ROUTES
from nf.store.client import Store
from nf.store.patterns.lease import Lease
from nf.store.patterns.scanning import scan
from nf.store.script import Script, lua
from nf.store.steps import Trip

_SWAP = Script(lua(__file__, "swap_route"))
_WITHDRAW = Script(lua(__file__, "withdraw"))
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Route).decode

PROPOSAL_SECONDS = 60
"""How long a session is kept of which the AF has not been told that it exists."""


def decoded(replies: list[bytes | None]) -> Route | None:
    """The outcome of `read`, `touch` or `propose`."""
    return _decode(replies[0]) if replies[0] else None


class Routes:
    def __init__(self, store: Store, lifetime: float) -> None:
        self._store = store
        self._life = int(lifetime * 1000)
        self._first_life = self._life + min(PROPOSAL_SECONDS * 1000, self._life // 4)

    def read(self, name: bytes) -> Trip:
        return self._store.reads(("GET", ROUTES + name))

    async def get(self, name: bytes) -> Route | None:
        return decoded([await self._store.read("GET", ROUTES + name)])

    def touch(self, name: bytes) -> Trip:
        """Like `read`, and renews its life. This works in a full store too."""
        return self._store.writes(("GETEX", ROUTES + name, b"PX", self._life))

    def propose(self, name: bytes, route: Route, seconds: float = 0) -> Trip:
        """Replies the route of another request, if that was first."""
        life = int(seconds * 1000) or self._first_life
        return self._store.writes(
            ("SET", ROUTES + name, _encode(route), b"NX", b"GET", b"PX", life)
        )

    def withdraw(self, name: bytes, route: Route, *, maybe_open: bool) -> None:
        """For a first request that has failed. If the PCF may have the session, an STR may come."""
        left = min(PROPOSAL_SECONDS * 1000, self._life) if maybe_open else 0
        self._store.run(
            _WITHDRAW, [ROUTES + name], [_encode(route), self._life, self._first_life, left]
        )

    def put(self, name: bytes, route: Route) -> Trip:
        return self._store.writes(("SET", ROUTES + name, _encode(route), b"PX", self._life))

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

    def turn(self, name: bytes) -> Lease:
        """For the one request at a time that may change a translated session at its PCF."""
        return Lease(self._store, f"rx:{name.decode()}")


async def count_routes(store: Store) -> int:
    """By scanning: never for a peer's request."""
    return sum([len(keys) async for keys in scan(store, ROUTES + b"*")])
