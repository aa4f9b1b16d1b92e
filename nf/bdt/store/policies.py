"""Policies and the ledger in Redis. They share one hash tag, and change in one script."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from nf.bdt.model.booking import Booking
from nf.bdt.model.steps import Steps, Window
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger, decode_page, page_names
from nf.bdt.rules.policy import Policy
from nf.bdt.settings import BdtSettings
from nf.bdt.store.conditions import ConditionsStore
from nf.bdt.store.keys import CONDITIONS, ENDS, LEDGER, POLICIES, REQUESTS, TAG
from nf.bdt.store.retry import StaleError
from nf.bdt.store.roster import Roster
from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.store.client import Store
from nf.store.patterns.hashes import entries
from nf.store.script import Script, lua

_COMMIT = Script(OUTBOX_LUA, lua(__file__, "ledger"), lua(__file__, "commit"))
_BATCH = 200

_decode = msgspec.json.Decoder(Policy).decode


class NoRoomError(StaleError):
    """The booking does not fit beside the others."""


@dataclass(frozen=True, slots=True)
class Stored:
    policy: Policy
    record: bytes
    """A change commits only while the store still holds exactly this."""


class _Change(msgspec.Struct, omit_defaults=True):
    id: str
    fingerprint: str
    ends: int
    supersedes: str
    capacities: Mapping[str, Steps]
    free: Booking | None = None
    take: Booking | None = None
    version: str | None = None
    warn: bool = False


class BdtStore:
    def __init__(self, store: Store, settings: BdtSettings) -> None:
        self.outbox = Outbox(store, TAG)
        self.conditions = ConditionsStore(store, settings)
        self.roster = Roster(store)
        self._store = store
        self._keys = (*self.outbox.keys, POLICIES, ENDS, REQUESTS, LEDGER, CONDITIONS)

    async def get(self, policy_id: str) -> Stored | None:
        record = await self._store.read("HGET", POLICIES, policy_id)
        return Stored(_decode(record), record) if record else None

    async def id_of_request(self, fingerprint: str) -> str:
        """The latest policy made for an equivalent request, or an empty string."""
        policy_id: bytes = await self._store.read("HGET", REQUESTS, fingerprint) or b""
        return policy_id.decode()

    async def count_policies(self) -> int:
        return int(await self._store.read("HLEN", POLICIES))

    async def policies(self) -> AsyncIterator[Policy]:
        """Each once, in no order. Never for the request path."""
        async for _, record in entries(self._store, POLICIES):
            yield _decode(record)

    async def ended_before(self, moment: float) -> list[str]:
        """Some of the policies whose desired window had ended by then."""
        ids = await self._store.read("ZRANGE", ENDS, "-inf", moment, "BYSCORE", "LIMIT", 0, _BATCH)
        return [policy_id.decode() for policy_id in ids]

    async def ledger(
        self, areas: Sequence[str], window: Window, without: Booking | None = None
    ) -> Ledger:
        names = page_names(areas, window)
        pages = zip(names, await self._store.read("HMGET", LEDGER, *names), strict=True)
        return Ledger({name: decode_page(page) for name, page in pages if page}, without)

    async def whole_ledger(self) -> Ledger:
        """Never for the request path."""
        return Ledger(
            {name.decode(): decode_page(page) async for name, page in entries(self._store, LEDGER)}
        )

    async def commit(
        self,
        before: Stored | None,
        after: Policy,
        based_on: Conditions | None = None,
        *,
        capacities: Mapping[str, Steps] | None = None,
        supersedes: str = "",
        warn: bool = False,
    ) -> None:
        """Raises StaleError unless the policy is still `before` and the conditions `based_on`.

        The new booking must leave each area within its `capacities`, or this raises NoRoomError.
        A new policy takes over its fingerprint from the one that it `supersedes`.
        """
        change = _change(after, supersedes, capacities or {})
        booked = before.policy.booking if before else None
        if booked != after.booking:
            change.free, change.take = booked, after.booking
        change.version = based_on.version.decode() if based_on else None
        change.warn = warn
        await self._run(change, before.record if before else b"", msgspec.json.encode(after))

    async def delete(self, stored: Stored) -> None:
        """Raises StaleError if the policy has changed."""
        change = _change(stored.policy, "", {})
        change.free = stored.policy.booking
        await self._run(change, stored.record, b"")

    async def _run(self, change: _Change, before: bytes, after: bytes) -> None:
        args = (msgspec.json.encode(change), before, after)
        outcome = await self._store.run(_COMMIT, self._keys, args)
        if outcome != b"done":
            raise NoRoomError if outcome == b"full" else StaleError


def _change(policy: Policy, supersedes: str, capacities: Mapping[str, Steps]) -> _Change:
    ends = policy.request.des_time_int.outer().stop
    return _Change(policy.id, policy.fingerprint, ends, supersedes, capacities)
