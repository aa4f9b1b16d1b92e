"""The route of each session, in a key of its own that expires.

A route is proposed, which means stored, before its first request goes out. A first request that
fails withdraws its route, but only if no copy of the request, such as a retransmission, has used
it. The key's time to live shows that: a proposal gets the session's lifetime and one margin, and
each further AAR sets the lifetime and two. The time to live also tells when the last AAR came.

While a route's primary is away, the requests of its session go on with `HeldValues`. The methods
that do so say it. The others fail until the store has the route's held writes.
"""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

import msgspec
from msgspec.structs import replace

from nf.base.clock import time
from nf.bsf.lookup import Ue
from nf.rx.model import Route
from nf.rx.store.keys import NAME_LENGTH, ROUTES
from nf.rx.store.removals import Removals
from nf.rx.store.ue_lists import MOST_LISTED, UeLists, listed, removals
from nf.store.client import Store
from nf.store.commands import Script, form, lua
from nf.store.errors import MissError, OutageError, StoreError
from nf.store.patterns.held_values import HeldValues
from nf.store.patterns.lease import Lease, LenientLease
from nf.store.patterns.scanning import scan
from nf.store.servers.pipeline import Reply
from nf.store.steps import Command, Steps, complete

_SWAP = Script(lua(__file__, "swap_route"))
_REPLACE = Script(lua(__file__, "replace_route"))
_WITHDRAW = Script(lua(__file__, "withdraw"))
_ROUTE = len(ROUTES) + NAME_LENGTH
_GET, _DEL = form("GET", _ROUTE), form("DEL", _ROUTE)
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Route).decode

PROPOSAL_SECONDS = 60
"""How long a route is kept while its AF has not been told that the session exists."""
MARGIN_SECONDS = 60
"""A route outlives its session by at least this, so that the session can be ended at its PCF."""
OWED_SECONDS = 86400
"""How long we go on trying to tell a peer that a session has ended."""


class UnstoredError(StoreError):
    """A proposal has neither been sent nor held, so nothing has to be withdrawn."""


def _route_in(stored: bytes | None) -> Route | None:
    return _decode(stored) if stored else None


class Routes:
    """Stores routes. A `name` is the digest of a Session-Id.

    Some methods are procedures of `nf.store.steps`.
    """

    def __init__(self, store: Store, lifetime: float, translated_lifetime: float = 0) -> None:
        self._store = store
        self._held = HeldValues(store, "route", OWED_SECONDS)
        self._removals = Removals(store, self._remove)
        self.jobs = self._held.listen, self._removals.repeat_after_disruptions
        self._margin = MARGIN_SECONDS * 1000
        self._first_life = int(lifetime * 1000) + self._margin
        self._life = self._first_life + self._margin
        self._translated_life = int(max(lifetime, translated_lifetime) * 1000) + 2 * self._margin
        self.by_ue = UeLists(store, self._translated_life, self._margin)
        self._touch = form("GETEX", _ROUTE, b"PX", b"%d" % self._life)

    def read(self, name: bytes) -> Steps[Route | None]:
        """Reads a route, even in an outage. One that may only be late raises MissError."""
        key, held = ROUTES + name, self._held
        try:
            if held.values:
                held.check(key)
            (stored,) = yield self._store.reads((_GET % key, key))
            if not stored:
                held.check_miss(key)
        except OutageError as outage:
            stored = yield from held.last_known(key, outage)
        return _decode(stored) if stored else None

    def read_if_known(self, name: bytes) -> Steps[Route | None]:
        """Like `read`, for a request that may well be the first of its session."""
        try:
            return (yield from self.read(name))
        except MissError:
            return None

    async def get(self, name: bytes) -> Route | None:
        """The route as the primary has it, for a judgement that can wait for that."""
        self.check_settled(name)
        return await read_route(self._store, name)

    def check_settled(self, name: bytes) -> None:
        """Raises OutageError if any process may be holding a write to this route."""
        self._held.check(key := ROUTES + name)
        self._held.check_miss(key)

    async def confirm(self, name: bytes) -> None:
        """Waits until the replicas hold what has been read from the server of this route."""
        await self._store.confirm(ROUTES + name)

    async def with_time_left(self, name: bytes) -> tuple[Route | None, float]:
        """Like `get`, but also gives the seconds until the route's key expires."""
        self.check_settled(name)
        key = ROUTES + name
        stored, left = await asyncio.gather(
            self._store.read("GET", key), self._store.read("PTTL", key)
        )
        return _route_in(stored), left / 1000

    def touch(self, name: bytes) -> Steps[Route | None]:
        """Like `read`, but it also renews the route's life. This works in a full store too."""
        key, held = ROUTES + name, self._held
        renewal = self._touch % key, key
        try:
            if held.values:
                held.check(key)
            (stored,) = yield self._store.writes(renewal)
            if not stored:
                held.check_miss(key)
        except OutageError as outage:
            if stored := (yield from held.last_known(key, outage)):
                write = functools.partial(self._store.make_writes, renewal)
                held.hold(key, stored, write, outage, len(stored))
        return _decode(stored) if stored else None

    def propose(self, name: bytes, route: Route, seconds: float = 0) -> Steps[Route | None]:
        """Stores a route, even in an outage, unless the session has one. Gives that earlier one."""
        key, held, ours = ROUTES + name, self._held, _encode(route)
        proposal = (
            "SET",
            key,
            ours,
            b"NX",
            b"GET",
            b"PX",
            b"%d" % (seconds * 1000 or self._first_life),
        )
        try:
            if held.values:
                held.check(key)
            (stored,) = yield self._store.writes(proposal)
        except OutageError as outage:
            stored = None
            with contextlib.suppress(MissError):
                stored = yield from held.last_known(key, outage)
            if stored in (None, ours):
                write = functools.partial(self._propose_late, key, ours, proposal)
                try:
                    held.hold(key, ours, write, outage, len(ours))
                except StoreError as error:
                    raise (UnstoredError(str(error)) if outage.unsent else error) from None
                return None
        return _decode(stored) if stored else None

    def _propose_late(self, key: bytes, ours: bytes, proposal: Command) -> Steps[None]:
        (stored,) = yield self._store.writes(proposal)
        if stored not in (None, ours):
            # Another process may be about to remove the route of an earlier session.
            self._held.check_miss(key)

    def adopt(self, name: bytes, earlier: Route, ue: Ue | None) -> Steps[Route]:
        """Uses the route that a copy of a request has proposed, so that it cannot be withdrawn.

        If the copy has withdrawn it already, it is stored again. Gives the route that now stands.
        """
        if not (stored := (yield from self.touch(name))):
            yield from self.put(name, earlier)
        self.by_ue.list_attempt(name, ue)
        return stored or earlier

    def withdraw(self, name: bytes, route: Route, remains: Route | None) -> Steps[bool]:
        """Removes the route of a first request that has failed. Gives False if a copy has used the
        route, which then stays. What `remains` is stored for a little while in its place.
        """
        key, ours, held = ROUTES + name, _encode(route), self._held
        kept = (_encode(remains), PROPOSAL_SECONDS * 1000) if remains else ()
        withdrawal = _WITHDRAW.command([key], [ours, self._first_life, *kept])
        try:
            held.check(key)
        except OutageError as outage:
            if held.is_known_as(key, ours):
                write = functools.partial(self._store.make_writes, withdrawal)
                held.hold(key, _encode(remains) if remains else None, write, outage)
            raise
        (is_gone,) = yield self._store.writes(withdrawal)
        return bool(is_gone)

    async def retract(self, name: bytes, route: Route) -> None:
        """Removes a route to make way for another, even if a copy has used it or it is ending."""

        def unwanted(stored: Route) -> Route | None:
            return replace(stored, ending=None) if stored.nonce == route.nonce else None

        # The caller has seen this route, so it cannot be one that is still to come.
        with contextlib.suppress(MissError):
            await self.change_or_hold(name, unwanted, 0)

    async def amend(self, name: bytes, route: Route, **members: Any) -> Route | None:
        """Sets members of a route after an AAR, unless its session has ended or been replaced."""

        def amended(stored: Route) -> Route | None:
            is_due = stored.nonce == route.nonce and not stored.ending
            return replace(stored, **members) if is_due else None

        life = self._translated_life if route.translation else self._life
        return await self.change_or_hold(name, amended, life / 1000)

    async def shorten_unless_live(self, name: bytes, seconds: float) -> None:
        """Undoes the renewal that every AAR gives its route, even an AAR that is then refused."""
        await self.change_or_hold(name, lambda route: None if route.is_live else route, seconds)

    async def add(self, name: bytes, route: Route, *, keep: bool = False) -> None:
        """Stores the route of a session that exists or has existed, even in a full store.

        With `keep`, a route that is stored already stays.
        """
        life = OWED_SECONDS * 1000 if route.ending else self._life
        arguments = (_encode(route), life, 1) if keep else (_encode(route), life)
        self._held.check(key := ROUTES + name)
        await self._store.run(_REPLACE, [key], arguments)

    def put(self, name: bytes, route: Route) -> Steps[None]:
        self._held.check(key := ROUTES + name)
        yield self._store.writes(("SET", key, _encode(route), b"PX", self._life))

    def forget(self, name: bytes, route: Route) -> None:
        """Deletes a route, even in an outage, and removes it from its UE's lists.

        Nobody waits for the reply, so `Removals` sees to a deletion that is lost.
        """
        key, store, now = ROUTES + name, self._store, time()
        unlisting = removals(name, route.ue) if route.ue else []
        if key in self._held.values or store.is_away(key):
            deletion = functools.partial(self._remove, key, now)
            with contextlib.suppress(StoreError):
                self._held.hold(key, None, deletion, OutageError("the store is away"))
            store.post(unlisting)
        else:
            store.post([(_DEL % key, key), *unlisting])
            self._removals.note((key, now, route.nonce))

    async def _remove(self, key: bytes, when: float, nonce: int | None = None) -> None:
        """Deletes a route, unless its session or its duty to the PCF is newer than this time.

        With a `nonce`, another session's route stays too, whatever its replica's clock has said.
        """

        def outdated(stored: Route) -> Route | None:
            ending = stored.ending
            since = ending.since if ending and not ending.owes_af else stored.since
            return stored if since <= when and nonce in (None, stored.nonce) else None

        await self._change(key, outdated, 0)

    async def change(
        self,
        name: bytes,
        edit: Callable[[Route], Route | None],
        seconds: float,
        likely: Route | None = None,
    ) -> Route | None:
        """Edits a route atomically, lets it live `seconds`, and gives it as it then is, or None.

        `edit` returns the new route, or None to leave the route and its life alone. A route whose
        peers must still be told of its end lives until we would give that up. If the stored route
        is the `likely` one, it need not be read first.
        """
        self._held.check(key := ROUTES + name)
        return await self._change(key, edit, seconds, likely)

    async def change_or_hold(
        self,
        name: bytes,
        edit: Callable[[Route], Route | None],
        seconds: float,
        likely: Route | None = None,
    ) -> Route | None:
        """Like `change`, but in an outage it edits the last known route, and holds the edit."""
        key, held = ROUTES + name, self._held
        try:
            held.check(key)
            return await self._change(key, edit, seconds, likely)
        except OutageError as outage:
            try:
                old = _route_in(await complete(held.last_known(key, outage)))
            except MissError:
                if not (old := likely):
                    raise
            new = old and edit(old)
            left = (new if seconds else None) if new else old
            # This is held even if it changes nothing here, since it may be made and unconfirmed.
            write = functools.partial(self._change, key, edit, seconds)
            held.hold(key, _encode(left) if left else None, write, outage)
            return new or old

    async def _change(
        self,
        key: bytes,
        edit: Callable[[Route], Route | None],
        seconds: float,
        likely: Route | None = None,
    ) -> Route | None:
        guess = likely and edit(likely)
        if guess and await self._swap(key, _encode(likely), guess, seconds):
            return guess
        while True:
            if not (old := _route_in(stored := await self._store.read("GET", key))):
                self._held.check_miss(key)
            if not (new := old and edit(old)):
                # An earlier attempt may have made this change on a primary that is cut off.
                await self._store.confirm(key)
                return old
            if await self._swap(key, stored, new, seconds):
                return new

    def _swap(self, key: bytes, stored: bytes, new: Route, seconds: float) -> Reply:
        if seconds and (ending := new.ending) and (ending.owes_af or ending.owes_pcf):
            seconds = max(1, ending.since + OWED_SECONDS - time())
        return self._store.run(_SWAP, [key], (stored, _encode(new), int(seconds * 1000)))

    def update_lease(self, name: bytes, kind: type[Lease] = Lease) -> Lease:
        """The lease that lets one request at a time change a translated session at its PCF."""
        return kind(self._store, f"rx:{name.decode()}")

    def search_lease(self, name: bytes) -> Lease:
        """The lease that lets one copy of a first AAR at a time ask `diameter.fallback`."""
        return LenientLease(self._store, f"rx-search:{name.decode()}")


async def read_route(store: Store, name: bytes) -> Route | None:
    return _route_in(await store.read("GET", ROUTES + name))


async def read_routes(store: Store, names: Iterable[bytes]) -> dict[bytes, Route]:
    """The routes of those of these sessions that have one, by name."""
    replies = {name: store.read("GET", ROUTES + name) for name in names}
    return {name: _decode(stored) for name, reply in replies.items() if (stored := await reply)}


async def routes_of(store: Store, ue_name: str) -> dict[bytes, Route]:
    """The routes of a UE, newest first. If there are too many, attempts are left out first."""
    routes = await read_routes(store, await listed(store, ue_name))
    return dict(sorted(list(routes.items())[:MOST_LISTED], key=lambda each: -each[1].since))


async def all_routes(store: Store) -> AsyncIterator[dict[bytes, Route]]:
    """Every route, in batches. This scans the store, so it must never serve a peer's request."""
    async for keys in scan(store, ROUTES + b"*"):
        yield await read_routes(store, [key.removeprefix(ROUTES) for key in keys])


async def count_routes(store: Store) -> int:
    """Counts the routes. This scans the store, so it must never serve a peer's request."""
    return sum([len(keys) async for keys in scan(store, ROUTES + b"*")])
