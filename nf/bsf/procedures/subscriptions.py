"""Subscriptions to binding events, and the notifications that wait for each.

A subscription remembers which of its UE's bindings it has been told of. Bringing it up to date
compares that with the store and queues the difference, in one step with the outbox entry. A worker
does so around each change. Bindings live in other slots, so it also leaves a recheck beforehand,
which stands in for it if it dies.
"""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from time import monotonic
from typing import NoReturn

import msgspec

from nf.bsf.model import BsfSubscription, PcfBinding, PcfForUeBinding
from nf.bsf.rules import events, terms
from nf.bsf.rules.record import BUCKETS, SETTLE_SECONDS, digest, token
from nf.bsf.store.bindings import BindingStore
from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.notifier.producer import Delivery
from nf.sbi.message import Response
from nf.sbi.problem import Problem, busy
from nf.store.client import Store
from nf.store.errors import StoreError, StoreFullError
from nf.store.patterns.hashes import delete_if, entries, pages
from nf.store.script import Script, lua
from nf.store.servers.pipeline import Reply

WATCHERS = BUCKETS + b"sub:"
"""Buckets of hints: the subscriptions to each SUPI."""

MAX_PER_UE = 64
MAX_QUEUE = 128
"""Past this many waiting notifications, further changes coalesce into one."""

_STATES = b"nf:{bsf}:subscriptions"
_RECHECKS = b"nf:{bsf}:rechecks"
_CHANGE = Script(OUTBOX_LUA, lua(__file__, "subscription"))
_RECHECK = Script(lua(__file__, "recheck"))
_ATTEMPTS = 200


class State(msgspec.Struct):
    subscription: BsfSubscription
    told: events.View
    queue: list[events.Json] = []
    delivered: int = 0

    def advance(self, current: events.View) -> None:
        if notification := events.notification(self.subscription, self.told, current):
            self.queue.append(notification)
        self.told = current


_decode = msgspec.json.Decoder(State).decode


def watchers_key(supi: str) -> bytes:
    return WATCHERS + digest(terms.supi(supi))


class Subscriptions:
    def __init__(
        self,
        store: Store,
        sessions: BindingStore[PcfBinding],
        ue_bindings: BindingStore[PcfForUeBinding],
    ) -> None:
        self.outbox = Outbox(store, "bsf")
        self._store = store
        self._sessions = sessions
        self._ue_bindings = ue_bindings

    async def create(self, subscription: BsfSubscription) -> tuple[str, events.View]:
        """Its id, and the bindings that already exist."""
        name = token() + token()
        await self._enrol(name, subscription)
        state = State(
            subscription, events.view(subscription, *await self._bindings(subscription.supi))
        )
        await self._save(name, b"", state)
        return name.decode(), state.told

    async def replace(self, name: bytes, subscription: BsfSubscription) -> events.View | None:
        """What was waiting under the old terms is still delivered, to the new URI."""

        async def change(state: State) -> None:
            await self._enrol(name, subscription)
            if len(state.queue) >= 2 * MAX_QUEUE:
                raise busy("too many notifications are waiting for this subscription")
            # One reading serves the old terms and the new, so that no change falls between them.
            bindings = await self._bindings(state.subscription.supi)
            state.advance(events.view(state.subscription, *bindings))
            if subscription.supi != state.subscription.supi:
                bindings = await self._bindings(subscription.supi)
            state.subscription, state.told = subscription, events.view(subscription, *bindings)

        state = await self._change(name, change)
        await self.outbox.confirm()
        return state.told if state else None

    async def delete(self, name: bytes) -> bool:
        while stored := await self._store.read("HGET", _STATES, name):
            if await self._save(name, stored, None):
                self._store.write("HDEL", watchers_key(_decode(stored).subscription.supi), name)
                self._store.write("HDEL", _RECHECKS, name)
                return True
        await self.outbox.confirm()
        return False

    async def get(self, name: bytes) -> BsfSubscription | None:
        stored = await self._store.read("HGET", _STATES, name)
        return _decode(stored).subscription if stored else None

    async def count(self) -> int:
        return int(await self._store.read("HLEN", _STATES))

    async def all(self) -> AsyncIterator[tuple[str, BsfSubscription]]:
        async for name, stored in entries(self._store, _STATES):
            yield name.decode(), _decode(stored).subscription

    def any_exist(self) -> Reply:
        """Most cores never subscribe, and one read per batch spares them `watchers`."""
        return self._store.share("EXISTS", _STATES)

    def watchers(self, supi: str) -> Reply:
        """Replies the ids of the subscriptions to a UE."""
        return self._store.read("HKEYS", watchers_key(supi))

    async def expect_change(self, names: Iterable[bytes]) -> None:
        """Call before changing a watched binding. A binding about to go is reported first."""
        await asyncio.gather(*(self._recheck(name) for name in names))
        await self.update(names)

    async def report_change(self, names: Iterable[bytes]) -> None:
        """Call after the change. It has happened, so a failure here is left to the recheck."""
        with contextlib.suppress(StoreError, Problem):
            await self.update(names)

    async def update(self, names: Iterable[bytes]) -> None:
        await asyncio.gather(*(self._change(name, self._catch_up) for name in names))

    async def run_rechecks(self) -> NoReturn:
        """A recheck is done once it has stood for longer than any change can take."""
        first_seen: dict[tuple[bytes, bytes], float] = {}
        while True:
            await asyncio.sleep(1)
            now, waiting = monotonic(), {}
            async for page in pages(self._store, _RECHECKS):
                waiting.update(
                    {entry: first_seen.get(entry, monotonic()) for entry in page.items()}
                )
                due = [entry for entry in page.items() if now - waiting[entry] > SETTLE_SECONDS]
                await self.update(name for name, _ in due)
                await asyncio.gather(*(delete_if(self._store, _RECHECKS, *entry) for entry in due))
            first_seen = waiting

    async def repair(self) -> None:
        """For the sweep: makes up for whatever a failover of the store has lost."""
        async for name, subscription in self.all():
            with contextlib.suppress(StoreFullError):
                await self._store.write("HSETNX", watchers_key(subscription.supi), name, token())
            await self.update([name.encode()])

    async def prepare(self, subscription: str) -> Delivery | None:
        stored = await self._store.read("HGET", _STATES, subscription)
        if not (stored and (state := _decode(stored)).queue):
            return None
        body = msgspec.json.encode(state.queue[0])
        return Delivery(state.subscription.notif_uri, body, state.delivered)

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        async def change(state: State) -> None:
            if state.delivered == delivery.receipt:
                state.delivered += 1
                del state.queue[0]
                if len(state.queue) >= MAX_QUEUE - 1:
                    await self._catch_up(state)

        state = await self._change(subscription.encode(), change)
        return bool(state and state.queue)

    async def drop(self, subscription: str) -> None:
        await self.delete(subscription.encode())

    async def _enrol(self, name: bytes, subscription: BsfSubscription) -> None:
        key = watchers_key(subscription.supi)
        added = await self._store.write("HSET", key, name, token())
        if added and await self._store.read("HLEN", key) > MAX_PER_UE:
            await self._store.write("HDEL", key, name)
            detail = f"this UE has reached the limit of {MAX_PER_UE} subscriptions"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        # A change under way may have looked for subscriptions just before.
        await self._recheck(name)

    def _recheck(self, name: bytes) -> Reply:
        return self._store.run(_RECHECK, [_RECHECKS], (name, token()))

    async def _bindings(
        self, supi: str
    ) -> tuple[dict[str, PcfBinding], dict[str, PcfForUeBinding]]:
        term = terms.supi(supi)
        sessions, ues = await asyncio.gather(
            self._sessions.find(term), self._ue_bindings.find(term)
        )
        return {b.id.decode(): b.model for b in sessions}, {b.id.decode(): b.model for b in ues}

    async def _catch_up(self, state: State) -> None:
        if len(state.queue) < MAX_QUEUE:
            bindings = await self._bindings(state.subscription.supi)
            state.advance(events.view(state.subscription, *bindings))

    async def _change(
        self, name: bytes, change: Callable[[State], Awaitable[None]]
    ) -> State | None:
        """The state is read before the bindings are, so a view never replaces a newer one."""
        for _ in range(_ATTEMPTS):
            if not (stored := await self._store.read("HGET", _STATES, name)):
                return None
            state = _decode(stored)
            uri = state.subscription.notif_uri
            await change(state)
            moved = state.subscription.notif_uri != uri
            if msgspec.json.encode(state) == stored or await self._save(name, stored, state, moved):
                return state
        raise busy("a subscription is changing too fast")

    def _save(self, name: bytes, stored: bytes, state: State | None, moved: bool = False) -> Reply:
        expected = hashlib.sha1(stored, usedforsecurity=False).hexdigest() if stored else ""
        new = msgspec.json.encode(state) if state else b""
        waiting = int(bool(state and state.queue))
        return self._store.run(
            _CHANGE, (*self.outbox.keys, _STATES), (name, expected, new, waiting, int(moved))
        )
