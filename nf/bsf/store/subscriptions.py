"""Subscriptions in Redis, the hints that lead to them from a SUPI, and their rechecks.

`procedures.rechecks` explains rechecks.
"""

import hashlib
from collections.abc import AsyncIterator

import msgspec

from nf.bsf.model import BsfSubscription
from nf.bsf.rules import terms
from nf.bsf.rules.events import SubscriptionState
from nf.bsf.rules.record import digest, token
from nf.bsf.rules.staleness import unix_ms
from nf.bsf.store.keys import EXPIRIES, RECHECKS, SUBSCRIPTIONS, TAG, subscribers_key
from nf.bsf.store.watched import WatchedUes
from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.store.client import Store
from nf.store.commands import Script, form, lua
from nf.store.patterns.hashes import delete_if, entries, pages, swap
from nf.store.servers.pipeline import Reply
from nf.store.steps import Command

_CHANGE = Script(OUTBOX_LUA, lua(__file__, "subscription"))
_RECHECK = Script(lua(__file__, "recheck"))
_HKEYS = form("HKEYS", len(subscribers_key("")))

decode_state = msgspec.json.Decoder(SubscriptionState).decode


def read_subscribers(supi: str) -> Command:
    """The command that replies the ids of the subscriptions to a UE."""
    key = subscribers_key(supi)
    return _HKEYS % key, key


class SubscriptionStore:
    """Reads and writes subscriptions. A `name` is a subscription's id."""

    def __init__(self, store: Store) -> None:
        self.outbox = Outbox(store, TAG)
        self.watched = WatchedUes(store)
        self._store = store

    def read(self, name: bytes) -> Reply:
        """Replies a subscription's encoded state, or None."""
        return self._store.read("HGET", SUBSCRIPTIONS, name)

    async def get(self, name: bytes) -> BsfSubscription | None:
        stored = await self.read(name)
        return decode_state(stored).subscription if stored else None

    async def count(self) -> int:
        return int(await self._store.read("HLEN", SUBSCRIPTIONS))

    async def all(self) -> AsyncIterator[tuple[str, BsfSubscription]]:
        async for name, stored in entries(self._store, SUBSCRIPTIONS):
            yield name.decode(), decode_state(stored).subscription

    async def names(self) -> AsyncIterator[list[bytes]]:
        """Yields the ids of all subscriptions in pages, some perhaps twice."""
        async for page in pages(self._store, SUBSCRIPTIONS):
            yield list(page)

    def save(
        self,
        name: bytes,
        stored: bytes,
        state: SubscriptionState | None,
        moved: bool = False,
        *,
        replaced: bool = False,
    ) -> Reply:
        """Writes a state, or with None ends the subscription.

        `stored` is the state as it was read. If that has changed since, this writes nothing and
        replies 0. `moved` says that the subscription has a new URI, and `replaced` that an earlier
        expiry no longer holds.
        """
        expected = hashlib.sha1(stored, usedforsecurity=False).hexdigest() if stored else ""
        new = msgspec.json.encode(state) if state else b""
        waiting = int(bool(state and state.queue))
        expiry = "0" if replaced else ""
        if state and state.subscription.expiry:
            expiry = str(unix_ms(state.subscription.expiry))
        keys = (*self.outbox.keys, SUBSCRIPTIONS, EXPIRIES)
        return self._store.run(_CHANGE, keys, (name, expected, new, waiting, int(moved), expiry))

    def expiring(self, until: int, limit: int) -> Reply:
        """Replies the ids that are scheduled to end by this time, in Unix milliseconds."""
        return self._store.read("ZRANGEBYSCORE", EXPIRIES, "-inf", until, "LIMIT", 0, limit)

    def expiry(self, name: bytes) -> Reply:
        return self._store.read("ZSCORE", EXPIRIES, name)

    def subscribers(self, supi: str) -> Reply:
        return self._store.read("HKEYS", subscribers_key(supi))

    async def add_subscriber(self, supi: str, name: bytes, limit: int) -> bool:
        """Lists a subscription under its SUPI. Returns False if the UE has `limit` others."""
        key = subscribers_key(supi)
        added = await self._store.write("HSET", key, name, token())
        if added and await self._store.read("HLEN", key) > limit:
            await self._store.write("HDEL", key, name)
            return False
        return True

    def restore_subscriber(self, supi: str, name: bytes) -> Reply:
        return self._store.write("HSETNX", subscribers_key(supi), name, token())

    def forget(self, supi: str, name: bytes) -> None:
        """Deletes the hint and recheck of an ended subscription, without waiting for the reply.

        The sweep removes a hint that remains.
        """
        self._store.post([("HDEL", subscribers_key(supi), name), ("HDEL", RECHECKS, name)])

    def hint_version(self, supi: str, name: bytes) -> Reply:
        """Replies the version with which a subscription is listed under this SUPI, or None."""
        return self._store.read("HGET", subscribers_key(supi), name)

    def remove_subscriber(self, supi: str, name: bytes, version: bytes) -> Reply:
        """Takes a subscription off a UE's list, unless it has been listed there again."""
        return delete_if(self._store, subscribers_key(supi), name, version)

    def add_recheck(self, name: bytes, supi: str = "") -> Reply:
        """`supi` is one that the subscription is about to gain, of which `watched` must learn."""
        gained = digest(terms.supi(supi)) if supi else b""
        return self._store.run(_RECHECK, [RECHECKS], (name, token(), gained))

    def rechecks(self) -> AsyncIterator[dict[bytes, bytes]]:
        """Yields pages that map each subscription to the version of its latest recheck."""
        return pages(self._store, RECHECKS)

    def end_recheck(self, name: bytes, version: bytes) -> Reply:
        return delete_if(self._store, RECHECKS, name, version)

    async def erase_supi(self, supi: str) -> None:
        """Removes the digests of a SUPI that its ended subscriptions have left behind.

        They are in its list of subscriptions, and in the recheck of one that has left the SUPI.
        """
        for name, version in [each async for each in entries(self._store, subscribers_key(supi))]:
            if not (subscription := await self.get(name)) or subscription.supi != supi:
                await self.remove_subscriber(supi, name, version)
        gained = b"+" + digest(terms.supi(supi))
        async for name, version in entries(self._store, RECHECKS):
            while version and gained in version:
                await swap(self._store, RECHECKS, name, version, version.replace(gained, b""))
                version = await self._store.read("HGET", RECHECKS, name)
