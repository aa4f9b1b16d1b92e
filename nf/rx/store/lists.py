"""Lists of sessions by peer, each session with the time at which it next needs a look.

An AF and a PCF have a list of their live sessions. Each peer also has a list of the ended sessions
of which it must still be told, so a peer that does not answer holds up no other. The live
sessions that are calls are named once more beside their list, only so that they can be counted.

A session's route is the truth, and a list only points to it. No request waits for a write to a
list. An entry that was lost, or that an older release never made, is put back by the next sweep.
"""

from collections.abc import AsyncIterator, Sequence
from time import monotonic
from typing import NamedTuple

from nf.base.clock import time
from nf.rx.store.keys import CALLS, LIST, LISTS, NAME_LENGTH, name_for
from nf.store.client import Store
from nf.store.commands import form
from nf.store.patterns.hashes import pages
from nf.store.patterns.members import MemberChanges
from nf.store.servers.pipeline import Reply

_REGISTER_SECONDS = 5
_EMPTY_SECONDS = 3600
_MOST_REMEMBERED = 4096
_ADD = form("ZADD", len(LIST) + NAME_LENGTH, 14, NAME_LENGTH)


class Between(NamedTuple):
    """Names a list. With only one of the two peers, it is the list of what that peer is owed."""

    af: bytes
    pcf: bytes

    @property
    def member(self) -> bytes:
        return b"%s %s" % self

    @property
    def key(self) -> bytes:
        return LIST + name_for(self.member)

    @property
    def calls_key(self) -> bytes:
        return CALLS + name_for(self.member)


_Known = tuple[bytes, bytes, float]
"""A list's key, the key of its calls, and when it is next to be named in the list of lists."""
_UNKNOWN: _Known = b"", b"", 0


class SessionLists:
    """Adds to and reads the lists. A `name` is the digest of a Session-Id."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._members = MemberChanges(store)
        self._known: dict[tuple[bytes, bytes], _Known] = {}

    def post(self, af: bytes, pcf: bytes, name: bytes, due: float, is_call: bool) -> None:
        """Lists a session, or changes its time. Nobody waits for this."""
        key, calls, register_at = self._known.get((af, pcf), _UNKNOWN)
        if monotonic() > register_at:
            key, calls, _ = self._remember(between := Between(af, pcf))
            self._store.post([("ZADD", LISTS, int(time()), between.member)])
        # This is not gathered, so that it goes in the same batch as a new route.
        self._store.post([(_ADD % (key, b"%014d" % (due * 1000), name), key)])
        self._members.cancel(key, name)
        if is_call:
            self._members.change(calls, name, True)

    def drop(self, af: bytes, pcf: bytes, name: bytes, is_call: bool = False) -> None:
        """Takes a session off a list. Nobody waits for this."""
        key, calls, _ = self._known.get((af, pcf), _UNKNOWN)
        if not key:
            key, calls = (between := Between(af, pcf)).key, between.calls_key
        self._members.change(key, name, False)
        if is_call:
            self._members.change(calls, name, False)

    async def add(self, between: Between, name: bytes, due: float, *, keep: bool = False) -> None:
        """Lists a session, even in a full store. With `keep`, a listed session keeps its time."""
        write = self._store.write_even_if_full
        if is_new := monotonic() > self._known.get(between, _UNKNOWN)[2]:
            await write("ZADD", LISTS, int(time()), between.member)
        self._members.cancel(between.key, name)
        await write("ZADD", between.key, *["NX"] * keep, int(due * 1000), name)
        # These come last, so that a shard without a replica keeps no session off its list.
        await self._store.confirm(between.key)
        if is_new:
            await self._store.confirm(LISTS)
            self._remember(between)

    async def add_call(self, between: Between, name: bytes) -> None:
        """Counts a live session among the calls, even in a full store."""
        if await self._store.read("ZSCORE", between.calls_key, name) is None:
            await self._store.write_even_if_full("ZADD", between.calls_key, 0, name)

    def postpone(self, between: Between, name: bytes, due: float) -> Reply:
        """Changes a session's time, unless it has left the list."""
        return self._store.write_even_if_full("ZADD", between.key, "XX", int(due * 1000), name)

    def has(self, between: Between, name: bytes) -> Reply:
        return self._store.read("ZSCORE", between.key, name)

    def remove(self, between: Between, name: bytes) -> Reply:
        if all(between):
            self._members.change(between.calls_key, name, False)
        return self._store.write("ZREM", between.key, name)

    def remove_call(self, between: Between, name: bytes) -> Reply:
        return self._store.write("ZREM", between.calls_key, name)

    async def all(self) -> list[Between]:
        """The lists that have sessions, or had some within the last hour."""
        members = await self._store.read("ZRANGE", LISTS, 0, -1)
        return [Between(*member.split(b" ", 1)) for member in members]

    def exist(self) -> Reply:
        return self._store.share("EXISTS", LISTS)

    def due(self, between: Between, most: int) -> Reply:
        """The names of the sessions whose time has come, the earliest first."""
        now = int(time() * 1000)
        return self._store.read("ZRANGEBYSCORE", between.key, "-inf", now, "LIMIT", 0, most)

    def first(self, between: Between) -> Reply:
        return self._store.read("ZRANGE", between.key, 0, 0)

    def size(self, between: Between) -> Reply:
        return self._store.read("ZCARD", between.key)

    async def names(self, between: Between) -> AsyncIterator[Sequence[bytes]]:
        """A list's sessions, in batches. A name may come twice."""
        async for page in pages(self._store, between.key, command="ZSCAN"):
            yield list(page)

    async def calls(self, between: Between) -> AsyncIterator[Sequence[bytes]]:
        """Like `names`, for the calls alone."""
        async for page in pages(self._store, between.calls_key, command="ZSCAN"):
            yield list(page)

    async def forget_empty(self) -> None:
        """Takes the lists that have long been empty off the list of lists."""
        for between in await self.all():
            if await self.size(between):
                await self._store.write_even_if_full("ZADD", LISTS, int(time()), between.member)
        await self._store.write("ZREMRANGEBYSCORE", LISTS, "-inf", int(time()) - _EMPTY_SECONDS)

    def _remember(self, between: Between) -> _Known:
        if len(self._known) >= _MOST_REMEMBERED:
            self._known.clear()
        self._known[between] = between.key, between.calls_key, monotonic() + _REGISTER_SECONDS
        return self._known[between]
