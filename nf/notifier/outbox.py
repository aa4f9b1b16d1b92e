"""The outbox: a service's list in Redis of the subscriptions that have something to be told.

A service adds to it in the script that commits a change. A notifier claims an entry under a lease,
so that another takes over if it dies. `outbox_keys` names the keys, `lua/outbox.lua` describes
them, and `lua/queues.lua` describes the queues of the peers.
"""

import asyncio
import enum
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.steps import Argument

CHANNEL = b"nf:outbox"
"""Wakes the notifiers. A message is the `due` key of its outbox."""
OUTBOX_LUA = lua(__file__, "outbox")
"""Gives the script that follows it `outbox_add`, `outbox_restart` and `outbox_forget`."""


def _script(*names: str) -> Script:
    return Script(OUTBOX_LUA, *(lua(__file__, name) for name in names))


_CLAIM = _script("claiming", "claim")
_CLAIM_QUEUED = _script("queues", "claiming", "claim_queued")
_RENEW, _FORGET = _script("renew"), _script("forget")
_RELEASE, _HASTEN, _PRUNE, _LIST_QUEUES = (
    _script("queues", name) for name in ("release", "hasten", "prune", "list_queues")
)
_BATCH = 256


class Waiting(enum.Enum):
    """What the subscriptions in a peer's queue wait for."""

    FIRST_ATTEMPT = "first"
    """A place in the peer's window."""
    RETRY = "retry"
    """A place in the peer's window, after an attempt has failed."""
    BACK_OFF = "back-off"
    """The end of their back-off, or a sign that the peer is back."""


class PeerQueue(NamedTuple):
    """A queue in Redis of subscriptions that wait for one peer."""

    peer: str
    waiting: Waiting

    @property
    def name(self) -> str:
        return f"{self.peer}:{self.waiting.value}"


class Health(msgspec.Struct, omit_defaults=True):
    """How a subscription's deliveries have gone.

    Times are Unix milliseconds on Redis's clock, and 0 for never.
    """

    delivered_at: int = 0
    failing_since: int = 0
    failures: int = 0
    error: str = ""


class Claim(msgspec.Struct, frozen=True, gc=False):
    """One notifier's lease on a subscription. `at` and `since` are Redis's Unix milliseconds.

    `at` is when it was claimed, and `since` is when its oldest undelivered change was made.
    """

    subscription: str
    token: str
    at: int
    since: int
    health: Health
    asked: float
    """When we asked for the claim, by `time.monotonic`."""
    peer: str = ""
    """The peer from whose queue it was claimed, if any."""


@dataclass(frozen=True, slots=True)
class DeliveryState:
    health: Health
    waiting_since: int
    """When its oldest undelivered change was made; 0 if it is up to date."""


def outbox_keys(name: str, tag: str = "") -> tuple[bytes, ...]:
    """Two sorted sets and three hashes, such as `nf:{pfd}:outbox:due`.

    A second outbox under one tag has its name in its keys, as in `nf:{pfd}:outbox:pfd_af:due`.
    """
    prefix = f"nf:{{{name}}}:outbox" if tag in ("", name) else f"nf:{{{tag}}}:outbox:{name}"
    parts = ("due", "since", "leases", "again", "health")
    return tuple(f"{prefix}:{part}".encode() for part in parts)


class Outbox:
    """The operations of the notifier and the operator on one outbox.

    `name` is its label in metrics and logs. `tag` is the hash tag that it shares with its service's
    keys, if that is not the name.
    """

    def __init__(self, store: Store, name: str, tag: str = "") -> None:
        self.name = name
        self.keys = outbox_keys(name, tag)
        self.on_rescheduled: Callable[[], None] = lambda: None
        """Called when `release` has left a subscription waiting for another attempt."""
        self._keys_and_queues = (*self.keys, self.keys[0].removesuffix(b"due") + b"queues")
        self._store = store

    async def claim(self, limit: int, lease: float) -> tuple[list[Claim], float | None]:
        """Leases up to `limit` subscriptions that are due, each for `lease` seconds.

        Returns the claims, and the seconds until another subscription is due (None if none waits).
        """
        token, asked = secrets.token_hex(8), time.monotonic()
        args = (token, int(lease * 1000), limit)
        now, upcoming, rows = await self._store.run(_CLAIM, self.keys, args, write=False)
        claims = _claims(rows, token, now, asked)
        return claims, None if upcoming is None else max(0, float(upcoming) - now) / 1000

    async def claim_queued(
        self, queue: PeerQueue, limit: int, lease: float
    ) -> tuple[list[Claim], int]:
        """Leases up to `limit` subscriptions of a queue. Returns them, and how many are left."""
        token, asked = secrets.token_hex(8), time.monotonic()
        now, left, rows = await self._run(
            _CLAIM_QUEUED, token, int(lease * 1000), limit, queue.name
        )
        return _claims(rows, token, now, asked, queue.peer), left

    async def queues(self) -> list[PeerQueue]:
        """The queues that hold a subscription, or have done so until lately."""
        names: list[bytes] = []
        while True:
            names += (page := await self._run(_LIST_QUEUES, names[-1] if names else "", _BATCH))
            if len(page) < _BATCH:
                parts = (name.decode().split(":") for name in names)
                return [PeerQueue(peer, Waiting(waiting)) for peer, waiting in parts]

    async def hasten(self, queue: PeerQueue) -> None:
        """Makes the subscriptions of a queue due now."""
        for _ in range(0, await self._run(_HASTEN, queue.name, _BATCH), _BATCH):
            await self._run(_HASTEN, queue.name, _BATCH)

    async def prune(self, queue: PeerQueue) -> None:
        """Removes from a queue what has fallen due. Listing the queues does that too."""
        await self._run(_PRUNE, queue.name)

    async def renew(self, claims: Iterable[Claim], lease: float) -> list[bool]:
        """Extends the leases. Returns, for each claim, whether it still holds."""
        pairs = [part for claim in claims for part in (claim.subscription, claim.token)]
        held = await self._store.run(_RENEW, self.keys, [int(lease * 1000), *pairs], write=False)
        return list(map(bool, held))

    async def release(
        self,
        claim: Claim,
        again_in: float | None,
        health: Health | None,
        queue: PeerQueue | None = None,
    ) -> None:
        """Ends a claim, unless it has been lost. A `health` of None keeps the stored health.

        `again_in` is the seconds until the next attempt, or None if everything has been sent.
        Until then the subscription can be claimed from `queue`.
        """
        delay = -1 if again_in is None else int(again_in * 1000)
        encoded = msgspec.json.encode(health) if health else b""
        name = queue.name if queue else ""
        if await self._run(_RELEASE, claim.subscription, claim.token, delay, encoded, name):
            self.on_rescheduled()

    async def confirm(self) -> None:
        """Waits until Redis's replicas hold what has been read from this outbox's hash slot.

        It returns at once if `redis.wait_replicas` is 0.
        """
        await self._store.confirm(self.keys[0])

    async def forget(self, subscription: str) -> None:
        await self._store.run(_FORGET, self.keys, [subscription])

    async def backlog(self) -> tuple[int, float]:
        """How many subscriptions are waiting, and for how many seconds the oldest has."""
        since = self.keys[1]
        count, oldest = await asyncio.gather(
            self._store.read("ZCARD", since), self._store.read("ZRANGE", since, 0, 0, "WITHSCORES")
        )
        if not oldest:
            return 0, 0.0
        topology = self._store.topology
        seconds, micros = await self._store.ask(
            topology.owner(since) or topology.primaries[0], "TIME"
        )
        return count, max(0.0, int(seconds) + int(micros) / 1e6 - float(oldest[1]) / 1000)

    async def delivery_states(self, subscriptions: Sequence[str]) -> list[DeliveryState]:
        if not subscriptions:
            return []
        healths, waits = await asyncio.gather(
            self._store.read("HMGET", self.keys[4], *subscriptions),
            self._store.read("ZMSCORE", self.keys[1], *subscriptions),
        )
        return [
            DeliveryState(_health(health), int(float(since or 0)))
            for health, since in zip(healths, waits, strict=True)
        ]

    async def _run(self, script: Script, *arguments: Argument) -> Any:
        return await self._store.run(script, self._keys_and_queues, arguments, write=False)


def _claims(rows: Iterable[Any], token: str, now: int, asked: float, peer: str = "") -> list[Claim]:
    return [
        Claim(name.decode(), token, now, since, _health(health), asked, peer)
        for name, since, health in rows
    ]


def _health(stored: bytes | None) -> Health:
    return msgspec.json.decode(stored, type=Health) if stored else Health()
