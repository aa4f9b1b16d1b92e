"""The outbox: a service's list in Redis of the subscriptions that have something to be told.

A service adds to it in the script that commits a change. A notifier claims an entry under a lease,
so that another takes over if it dies. `lua/outbox.lua` describes the keys.
"""

import asyncio
import secrets
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec

from nf.store.client import Store
from nf.store.commands import Script, lua

CHANNEL = b"nf:outbox"
OUTBOX_LUA = lua(__file__, "outbox")
"""Gives the script that follows it `outbox_add`, `outbox_restart` and `outbox_forget`."""

_CLAIM, _RENEW, _RELEASE, _FORGET = (
    Script(OUTBOX_LUA, lua(__file__, name)) for name in ("claim", "renew", "release", "forget")
)


class Health(msgspec.Struct, omit_defaults=True):
    """How a subscription's deliveries have gone.

    Times are Unix milliseconds on Redis's clock, and 0 for never.
    """

    delivered_at: int = 0
    failing_since: int = 0
    failures: int = 0
    error: str = ""


@dataclass(frozen=True, slots=True)
class Claim:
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


@dataclass(frozen=True, slots=True)
class DeliveryState:
    health: Health
    waiting_since: int
    """When its oldest undelivered change was made; 0 if it is up to date."""


def outbox_keys(name: str, tag: str = "") -> tuple[bytes, ...]:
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
        self._store = store

    async def claim(self, limit: int, lease: float) -> tuple[list[Claim], float | None]:
        """Leases up to `limit` subscriptions that are due, each for `lease` seconds.

        Returns the claims, and the seconds until another subscription is due (None if none waits).
        """
        token, asked = secrets.token_hex(8), time.monotonic()
        args = (token, int(lease * 1000), limit)
        now, upcoming, rows = await self._store.run(_CLAIM, self.keys, args, write=False)
        claims = [
            Claim(name.decode(), token, now, int(float(since)), _health(health), asked)
            for name, since, health in rows
        ]
        return claims, None if upcoming is None else max(0, float(upcoming) - now) / 1000

    async def renew(self, claims: Iterable[Claim], lease: float) -> list[bool]:
        """Extends the leases. Returns, for each claim, whether it still holds."""
        pairs = [part for claim in claims for part in (claim.subscription, claim.token)]
        held = await self._store.run(_RENEW, self.keys, [int(lease * 1000), *pairs], write=False)
        return list(map(bool, held))

    async def release(self, claim: Claim, again_in: float | None, health: Health | None) -> None:
        """Ends a claim, unless it has been lost. A `health` of None keeps the stored health.

        `again_in` is the seconds until the next attempt, or None if everything has been sent.
        """
        delay = -1 if again_in is None else int(again_in * 1000)
        encoded = msgspec.json.encode(health) if health else b""
        args = (claim.subscription, claim.token, delay, encoded)
        await self._store.run(_RELEASE, self.keys, args, write=False)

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


def _health(stored: bytes | None) -> Health:
    return msgspec.json.decode(stored, type=Health) if stored else Health()
