"""A worker's knowledge of the UEs that have a subscriber, so that the others need no look.

The worker reads all subscriptions once. It then follows the rechecks (see `procedures.rechecks`),
because a subscription gets one before it gains a SUPI, and keeps it for `SETTLE_SECONDS`. Each
reading of the rechecks holds for a moment. A subscription is acknowledged only when that moment has
passed, so no change that follows it can go unreported. In any doubt, every UE gets its look.
"""

import asyncio
from dataclasses import dataclass, field
from math import inf
from time import monotonic

import msgspec

from nf.bsf.rules import terms
from nf.bsf.rules.record import SETTLE_SECONDS, Record, digest, unpacked
from nf.bsf.store.keys import RECHECKS, SUBSCRIPTIONS
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.hashes import pages
from nf.store.steps import Steps, start, steps_of

CACHE_SECONDS = 0.03
"""How long a worker relies on one reading of the rechecks."""
MAX_SUBSCRIPTIONS = 10_000
MAX_RECHECKS = 64

_ASK_AGAIN_SECONDS = 1.0
# An older release may acknowledge a subscription without waiting for the workers.
_OLDER_RELEASE_SECONDS = 600.0
# After a longer gap between two readings, a recheck may have come and gone.
_GAP_SECONDS = SETTLE_SECONDS - 1
# Starting over forgets the subscriptions that have ended.
_START_OVER_SECONDS = 60.0
# The more subscriptions a worker has had to read, the longer it waits before it reads them again.
_REST_SECONDS_A_SUBSCRIPTION = 0.003


class _Subscription(msgspec.Struct, gc=False):
    supi: str


class _State(msgspec.Struct, gc=False):
    subscription: _Subscription


_decode = msgspec.json.Decoder(_State).decode


@dataclass(slots=True)
class _Knowledge:
    """What has been learnt in one unbroken series of readings."""

    disruptions: int = 0
    began: float = -inf
    last_asked: float = -inf
    has_all: bool = False
    digests: set[bytes] = field(default_factory=set)
    """Of the term of each SUPI that may have a subscriber."""


class WatchedUes:
    """Tells which bindings surely have no subscriber, without a command for each."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known = _Knowledge()
        self._ask_at = self._load_at = -inf

    def excludes(self, record: Record) -> bool:
        """Whether it is certain that nobody subscribes to this binding's UE.

        It asks again before its knowledge lapses, so that steady traffic never waits.
        """
        now = monotonic()
        if now >= self._ask_at:
            self._ask_at = now + CACHE_SECONDS / 3
            start(self._ask(now))
        known = self._known
        if not known.has_all or now >= known.last_asked + CACHE_SECONDS:
            return False
        return not known.digests or known.digests.isdisjoint(unpacked(record.digests))

    def _ask(self, asked: float) -> Steps[None]:
        try:
            count, rechecks = yield self._store.reads(
                ("HLEN", SUBSCRIPTIONS), ("HRANDFIELD", RECHECKS, MAX_RECHECKS + 1, "WITHVALUES")
            )
        except StoreError:
            self._give_up(_ASK_AGAIN_SECONDS)
            return
        # `recheck.lua` has the form of a version.
        versions = [version.split(b"+") for version in rechecks[1::2]]
        if any(len(version) == 1 for version in versions):
            self._give_up(_OLDER_RELEASE_SECONDS)
            return
        if count > MAX_SUBSCRIPTIONS or len(versions) > MAX_RECHECKS:
            self._give_up(_ASK_AGAIN_SECONDS)
            return
        if self._is_broken():
            self._known = _Knowledge()
            if asked < self._load_at:
                return
            self._load_at = asked + count * _REST_SECONDS_A_SUBSCRIPTION
            self._known = _Knowledge(self._store.disruptions, asked, has_all=not count)
            if count:
                start(steps_of(self._load(self._known)))
        for version in versions:
            self._known.digests.update(version[2:])
        self._known.last_asked = asked

    def _is_broken(self) -> bool:
        known, now = self._known, monotonic()
        return (
            now - known.last_asked > _GAP_SECONDS
            or now - known.began > _START_OVER_SECONDS
            or known.disruptions != self._store.disruptions
        )

    def _give_up(self, seconds: float) -> None:
        self._known, self._ask_at = _Knowledge(), max(self._ask_at, monotonic() + seconds)

    async def _load(self, known: _Knowledge) -> None:
        try:
            async for page in pages(self._store, SUBSCRIPTIONS):
                for state in page.values():
                    known.digests.add(digest(terms.supi(_decode(state).subscription.supi)))
        except StoreError:
            known.began = -inf
        else:
            known.has_all = True


async def wait_for_workers() -> None:
    """Waits until no worker relies on a reading from before a recheck that has just been stored.

    The wait is slightly longer than a reading holds, because a timer may fire a millisecond early.
    """
    await asyncio.sleep(CACHE_SECONDS + 0.002)
