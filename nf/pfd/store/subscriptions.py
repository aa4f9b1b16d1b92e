"""Subscriptions to PFD changes in Redis, and how far each subscriber has been told."""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import msgspec

from nf.notifier.outbox import Outbox
from nf.pfd.model import PfdSubscription
from nf.pfd.store.keys import KEY, KEYS, TAG, script
from nf.sbi.types import Model
from nf.store.client import Store
from nf.store.patterns.hashes import entries

_SUBSCRIBE, _UNSUBSCRIBE, _POSITION, _ADVANCE = map(
    script, ("subscribe", "unsubscribe", "position", "advance")
)


class _Record(Model):
    since: int
    subscription: PfdSubscription


class Progress(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """What a subscriber has acknowledged, which decides whether it can get a partial update."""

    seen: int = 0
    """The revision at which the subscriber last had everything."""
    trusted_after: int = 0
    """The subscriber may have failed to apply any version up to this revision."""
    failed: tuple[str, ...] = ()
    """The applications that it could not apply."""
    resend_id: str = msgspec.field(default="", name="rewind")
    """Set anew by each resend after a rollback, so that no earlier delivery counts as progress."""


@dataclass(frozen=True, slots=True)
class Position:
    """How far a subscriber with waiting changes has been told, and what it subscribed to.

    Subscribers at equal positions get the same notification. So the members that do not affect the
    notification are left out of the comparison.
    """

    head: int
    """The store's last revision."""
    cursor: int
    """The revision up to which the subscriber has been told."""
    since: int
    """The revision at which the subscription was made or last replaced."""
    progress: Progress
    supported_features: str
    application_ids: tuple[str, ...]
    notify_uri: str = field(compare=False)
    stored: tuple[bytes, int, bytes] = field(compare=False)
    """The record, cursor and progress as they were read, to detect a concurrent change."""


_decode_record = msgspec.json.Decoder(_Record).decode
_decode_progress = msgspec.json.Decoder(Progress).decode


class SubscriptionStore:
    """Keeps the subscriptions, and how far each subscriber has been told of the changes."""

    def __init__(self, store: Store) -> None:
        self.outbox = Outbox(store, TAG)
        self._store = store

    async def count(self) -> int:
        return int(await self._store.read("HLEN", KEY["subscriptions"]))

    async def all(self) -> AsyncIterator[tuple[str, PfdSubscription]]:
        """Each subscription with its id. This scans, so no request of a peer may use it."""
        async for name, record in entries(self._store, KEY["subscriptions"]):
            yield name.decode(), _decode_record(record).subscription

    async def get(self, name: str) -> PfdSubscription | None:
        record = await self._store.read("HGET", KEY["subscriptions"], name)
        return _decode_record(record).subscription if record else None

    async def add(self, subscription: PfdSubscription, limit: int) -> str | None:
        """Stores a subscription and returns its id, or None if there are `limit` already."""
        name = secrets.token_hex(16)
        args = (name, msgspec.json.encode(subscription), limit)
        return name if await self._store.run(_SUBSCRIBE, KEYS, args) else None

    async def replace(self, name: str, subscription: PfdSubscription) -> bool:
        args = (name, msgspec.json.encode(subscription), "")
        return bool(await self._store.run(_SUBSCRIBE, KEYS, args))

    async def remove(self, name: str) -> bool:
        return bool(await self._store.run(_UNSUBSCRIBE, KEYS, [name]))

    async def position(self, name: str) -> Position | None:
        """Where a subscription stands, or None if it is up to date or gone."""
        if not (reply := await self._store.run(_POSITION, KEYS, [name], write=False)):
            return None
        head, record, cursor, progress = reply
        decoded = _decode_record(record)
        return Position(
            head,
            cursor,
            decoded.since,
            _decode_progress(progress),
            decoded.subscription.supported_features,
            decoded.subscription.application_ids,
            decoded.subscription.notify_uri,
            (record, cursor, progress),
        )

    async def advance(self, name: str, start: Position, cursor: int, progress: Progress) -> None:
        """Moves a subscription from `start` on to `cursor` and `progress`.

        If it has changed since `start` was read, our notification may have overwritten a newer one.
        It is then set back to `start` instead, and those changes are sent again in full.
        """
        setback = msgspec.structs.replace(start.progress, seen=0)
        encode = msgspec.json.encode
        args = (name, *start.stored, cursor, encode(progress), encode(setback))
        # Losing this to a failover only repeats a notification, so it waits for no replica.
        await self._store.run(_ADVANCE, KEYS, args, write=False)
