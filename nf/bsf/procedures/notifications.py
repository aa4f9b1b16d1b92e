"""Nbsf_Management_Notify (TS 29.521 clause 4.2.8), and correcting subscribers after a rollback.

In a rollback the store loses its latest writes, so events that were sent may no longer be true. The
store does not know what it has lost, so each notifier remembers what it has lately sent. When a
notifier detects a rollback, it stores the events sent since the lost writes as a correction to
make. Their subscribers are then told what holds now.
"""

import asyncio
import contextlib
import logging
from collections import defaultdict, deque
from collections.abc import AsyncIterator
from itertools import chain, starmap
from typing import NoReturn

import msgspec

from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.events import Json, SubscriptionState, events_between
from nf.bsf.rules.expiry import expired
from nf.bsf.rules.ue import note_mentions
from nf.bsf.store.rollback import RollbackStore
from nf.events.model import Ue
from nf.notifier.producer import Delivery, Subscriber
from nf.sbi.message import Response
from nf.sbi.problem import Problem
from nf.store.client import Store

log = logging.getLogger(__name__)

# TS 29.500 annex B: the name of the API, and that of the callback in its OpenAPI file.
_CALLBACK = "Nbsf_Management_myNotification"
_REMEMBERED = 50_000
_POLL_SECONDS = 1.0
_LEASE_SECONDS = 5


class EventNotifications:
    """The BSF's `Producer`, which gives the notifier each subscription's next notification."""

    def __init__(self, subscriptions: Subscriptions, store: Store) -> None:
        self.outbox = subscriptions.outbox
        self._subscriptions = subscriptions
        self._rollbacks = RollbackStore(store, self._on_loss)
        self._sent: deque[tuple[int, bytes, bytes]] = deque(maxlen=_REMEMBERED)
        """The stamp, the subscription and the body of each notification."""

    async def prepare(self, subscription: str) -> Delivery | None:
        name = subscription.encode()
        stamp, state = await self._rollbacks.read(name)
        if not (state and state.queue) or expired(state.subscription):
            return None
        sent = stamp, name, msgspec.json.encode(state.queue[0])
        self._sent.append(sent)
        uri, supi = state.subscription.notif_uri, state.subscription.supi
        note_mentions(ue := Ue(supi), sent[2])
        return Delivery(uri, sent[2], state.delivered, callback=_CALLBACK, sender="BSF", ue=ue)

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        name = subscription.encode()
        return await self._subscriptions.delivered(name, delivery.receipt, delivery.body)

    async def drop(self, subscription: str) -> bool:
        return bool(await self._subscriptions.delete(subscription.encode()))

    def subscribers(self) -> AsyncIterator[Subscriber]:
        stored = self._subscriptions.stored.all()
        return (Subscriber(name, each.notif_uri) async for name, each in stored)

    async def run_corrections(self) -> NoReturn:
        """The background job that looks for a rollback, and makes the stored corrections."""
        while True:
            if self._sent:
                await self._rollbacks.read(b"")
            if await self._rollbacks.any_corrections():
                await self._correct()
            await asyncio.sleep(_POLL_SECONDS)

    async def prepare_corrections(self) -> None:
        """Asks for a correction of all that subscribers were told. Call it around a restore."""
        async for states in self._rollbacks.states():
            known = {name: _known(state) for name, state in states.items()}
            await asyncio.gather(*starmap(self._rollbacks.add_correction, known.items()))

    async def _on_loss(self, survived: int) -> None:
        """Stores corrections for the events that were read from the lost part of the store.

        `survived` is the last stamp of the `RollbackDetector` that the store still has.
        """
        lost: dict[bytes, list[Json]] = defaultdict(list)
        for name, body in {(name, body) for stamp, name, body in self._sent if stamp > survived}:
            lost[name] += msgspec.json.decode(body)["eventNotifs"]
        await asyncio.gather(*starmap(self._rollbacks.add_correction, lost.items()))

    async def _correct(self) -> None:
        lease, corrected = self._rollbacks.lease, 0
        if not await lease.hold(_LEASE_SECONDS):
            return
        for name, by_field in (await self._rollbacks.corrections()).items():
            if not await lease.hold(_LEASE_SECONDS):
                break
            # A subscription with too many notifications waiting is left for a later round.
            with contextlib.suppress(Problem):
                corrected += await self._subscriptions.correct(name, [*chain(*by_field.values())])
                await self._rollbacks.end_corrections(by_field)
        if corrected:
            message = "the store has gone back in time; BSF subscribers are told what holds now"
            log.warning(message, extra={"subscriptions": corrected})


def _known(state: SubscriptionState) -> list[Json]:
    """The events that a subscriber has been told of, or is about to be."""
    queued = (event for notification in state.queue for event in notification["eventNotifs"])
    return [*events_between({}, state.told), *queued]
