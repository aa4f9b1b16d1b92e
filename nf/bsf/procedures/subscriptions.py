"""Subscriptions to binding events: their life, their waiting notifications and their expiry.

A subscription remembers which of its UE's bindings it has been told of. An update compares those
with the store and queues the difference. The same atomic write adds the outbox entry that wakes a
notifier. A worker updates a UE's subscriptions after it has changed a binding, and `rechecks` makes
up for a worker that does not get that far.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Container, Iterable, Sequence
from typing import NoReturn

import msgspec

from nf.bsf.model import BsfSubscription, PcfBinding, PcfForUeBinding
from nf.bsf.rules import events, terms
from nf.bsf.rules.events import SubscriptionState
from nf.bsf.rules.expiry import expired, may_expire, wall_ms
from nf.bsf.rules.record import token
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.subscriptions import SubscriptionStore, decode_state
from nf.bsf.store.watched import wait_for_workers
from nf.sbi.problem import Problem, busy
from nf.store.errors import StoreError, StoreFullError

MAX_PER_UE = 64
MAX_QUEUE = 128
"""Past this many waiting notifications, further changes coalesce into one."""

_ATTEMPTS = 200
_EXPIRY_BATCH = 200


class Subscriptions:
    """Creates, replaces and deletes subscriptions, and queues their notifications."""

    def __init__(
        self,
        stored: SubscriptionStore,
        sessions: BindingStore[PcfBinding],
        ue_bindings: BindingStore[PcfForUeBinding],
    ) -> None:
        self.stored = stored
        self.outbox = stored.outbox
        self._sessions = sessions
        self._ue_bindings = ue_bindings

    async def create(self, subscription: BsfSubscription) -> tuple[str, events.View]:
        """Stores a subscription. Returns its id, and the bindings that already exist."""
        name = token() + token()
        await self._index(name, subscription)
        state = SubscriptionState(subscription, await self._view(subscription))
        await self.stored.save(name, b"", state)
        await self._announce(name, subscription.supi)
        return name.decode(), state.told

    async def replace(self, name: bytes, subscription: BsfSubscription) -> events.View | None:
        """Replaces a subscription, and returns the bindings that exist, or None if it has ended.

        Notifications that were waiting are still delivered, to the new URI.
        """
        former: tuple[str, bytes | None] = "", None

        async def change(state: SubscriptionState) -> None:
            nonlocal former
            _check_room(state)
            await self._index(name, subscription)
            former = (
                state.subscription.supi,
                await self.stored.hint_version(state.subscription.supi, name),
            )
            # One reading serves the old subscription and the new, so no change falls between them.
            bindings = await self._bindings(state.subscription.supi)
            state.advance(events.view(state.subscription, *bindings, state.told))
            if subscription.supi != state.subscription.supi:
                bindings = await self._bindings(subscription.supi)
            state.subscription, state.told = subscription, events.view(subscription, *bindings)

        state = await self._change(name, change, replaced=True)
        supi, version = former
        if not state:
            self.stored.forget(subscription.supi, name)
        elif supi != subscription.supi:
            if version:
                await self.stored.remove_subscriber(supi, name, version)
            await self._announce(name, subscription.supi)
        await self.outbox.confirm()
        return state.told if state else None

    async def delete(self, name: bytes) -> BsfSubscription | None:
        """Ends a subscription and returns it, or None if it was unknown or had expired."""
        while stored := await self.stored.read(name):
            if await self.stored.save(name, stored, None):
                subscription = decode_state(stored).subscription
                self.stored.forget(subscription.supi, name)
                return None if expired(subscription) else subscription
        await self.outbox.confirm()
        return None

    async def expect_change(self, names: Iterable[bytes]) -> None:
        """Stores rechecks and updates the subscriptions, before one of their bindings changes.

        The update ensures that a binding's registration is reported before its removal is.
        """
        await asyncio.gather(*(self.stored.add_recheck(name) for name in names))
        await self.update(names)

    async def report_change(self, names: Iterable[bytes]) -> None:
        """Updates subscriptions after a committed change. A failure here is left to the recheck."""
        with contextlib.suppress(StoreError, Problem):
            await self.update(names)

    async def update(self, names: Iterable[bytes]) -> None:
        """Queues for each subscription whatever has changed since it was last told."""
        await asyncio.gather(*(self._change(name, self._catch_up) for name in names))

    async def report_registration(self, name: bytes, *, replacing: bool) -> None:
        """Updates a subscription after a registration for which it has no recheck.

        Unless the new binding is `replacing` another, those that have gone are reported first.
        """

        async def change(state: SubscriptionState) -> None:
            current = await self._view(state.subscription, state.told)
            for gone in [] if replacing else [each for each in state.told if each not in current]:
                _advance(state, events.without(state.told, gone))
            if not _advance(state, current):
                await self.stored.add_recheck(name)

        await self._change(name, change)

    async def report_removals(self, name: bytes, binding_ids: Sequence[str]) -> None:
        """Updates a subscription after removals for which it has no recheck, one by one.

        If its queue is full it gets a recheck, since the notifier may be catching up just now.
        """

        async def change(state: SubscriptionState) -> None:
            for gone in binding_ids:
                if not _advance(state, events.without(state.told, gone)):
                    await self.stored.add_recheck(name)

        await self._change(name, change)

    async def repair(self) -> None:
        """Restores each subscription's hint and updates the subscription.

        A failover may have lost the hint, or the last update.
        """
        async for name, subscription in self.stored.all():
            with contextlib.suppress(StoreFullError):
                await self.stored.restore_subscriber(subscription.supi, name.encode())
            await self.update([name.encode()])

    async def delivered(self, name: bytes, number: int, body: bytes) -> bool:
        """Takes a notification off the queue if it is still there. Returns whether more wait."""

        async def change(state: SubscriptionState) -> None:
            if state.delivered == number and state.queue[:1] == [msgspec.json.decode(body)]:
                state.delivered += 1
                del state.queue[0]
                if len(state.queue) >= MAX_QUEUE - 1:
                    await self._catch_up(state)

        state = await self._change(name, change)
        return bool(state and state.queue)

    async def correct(self, name: bytes, lost: Sequence[events.Json]) -> bool:
        """Queues what holds now, for a subscriber told of events that the store may have lost.

        Returns False if the subscription has ended.
        """

        async def change(state: SubscriptionState) -> None:
            _check_room(state)
            state.advance(await self._view(state.subscription, state.told))
            state.queue += events.corrections(state.subscription, lost, state.told)

        return bool(await self._change(name, change))

    async def _index(self, name: bytes, subscription: BsfSubscription) -> None:
        """Lists a subscription under its SUPI, or refuses it if the UE has too many."""
        if not await self.stored.add_subscriber(subscription.supi, name, MAX_PER_UE):
            detail = f"this UE has reached the limit of {MAX_PER_UE} subscriptions"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        # A change under way may have looked for subscriptions just before.
        await self.stored.add_recheck(name, subscription.supi)

    async def _announce(self, name: bytes, supi: str) -> None:
        """Waits until each worker heeds a subscription's new SUPI, and reports what came before."""
        # If saving was slow, the recheck of `_index` has ended. If this fails, it seldom has.
        with contextlib.suppress(StoreError):
            await self.stored.add_recheck(name, supi)
        await wait_for_workers()
        await self.report_change([name])

    async def _bindings(
        self, supi: str
    ) -> tuple[dict[str, PcfBinding], dict[str, PcfForUeBinding]]:
        term = terms.supi(supi)
        sessions, ues = await asyncio.gather(
            self._sessions.find(term), self._ue_bindings.find(term)
        )
        return {b.id.decode(): b.model for b in sessions}, {b.id.decode(): b.model for b in ues}

    async def _view(self, subscription: BsfSubscription, told: Container[str] = ()) -> events.View:
        return events.view(subscription, *await self._bindings(subscription.supi), told)

    async def _catch_up(self, state: SubscriptionState) -> None:
        if len(state.queue) < MAX_QUEUE:
            state.advance(await self._view(state.subscription, state.told))

    async def _change(
        self,
        name: bytes,
        change: Callable[[SubscriptionState], Awaitable[None]],
        *,
        replaced: bool = False,
    ) -> SubscriptionState | None:
        """Changes a subscription's state, retrying after a race. Returns None if it has ended.

        The state is read before the bindings are, so an older reading of the bindings never
        overwrites a newer one.
        """
        for _ in range(_ATTEMPTS):
            if not (stored := await self.stored.read(name)):
                return None
            state = decode_state(stored)
            if expired(state.subscription):
                return None
            uri = state.subscription.notif_uri
            await change(state)
            moved = state.subscription.notif_uri != uri
            unchanged = not replaced and msgspec.json.encode(state) == stored
            if unchanged or await self.stored.save(name, stored, state, moved, replaced=replaced):
                return state
        raise busy("a subscription is changing too fast")


def _advance(state: SubscriptionState, view: events.View) -> bool:
    """Brings a subscriber to this view, or returns False if too many notifications are waiting."""
    if has_room := len(state.queue) < MAX_QUEUE:
        state.advance(view)
    return has_room


def _check_room(state: SubscriptionState) -> None:
    if len(state.queue) >= 2 * MAX_QUEUE:
        raise busy("too many notifications are waiting for this subscription")


async def keep_expiring(subscriptions: SubscriptionStore) -> NoReturn:
    """The background job that removes expired subscriptions. Replicas may all run it at once."""
    while True:
        await remove_expired(subscriptions)
        await asyncio.sleep(1)


async def remove_expired(subscriptions: SubscriptionStore) -> None:
    while due := await subscriptions.expiring(wall_ms(), _EXPIRY_BATCH):
        await asyncio.gather(*(_remove_if_expired(subscriptions, name) for name in due))


async def _remove_if_expired(subscriptions: SubscriptionStore, name: bytes) -> None:
    # The state is read first, so that a renewal either shows in the schedule or fails the save.
    stored = await subscriptions.read(name)
    if float(await subscriptions.expiry(name) or "inf") > wall_ms():
        return
    state = decode_state(stored) if stored else None
    if state and not may_expire(state.subscription):
        await subscriptions.save(name, stored, state, replaced=True)
    elif await subscriptions.save(name, stored, None) and state:
        subscriptions.forget(state.subscription.supi, name)
