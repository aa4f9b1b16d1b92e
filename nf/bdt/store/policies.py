"""The policies and the ledger of booked rates (see rules/ledger.py) in Redis.

They share one hash tag, and change together in one script.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from nf.base.retries import ConflictError
from nf.bdt.model.booking import Booking
from nf.bdt.model.timeline import Timeline, Window
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger, decode_page, page_names
from nf.bdt.rules.plan import digest
from nf.bdt.rules.policy import AF_PREFIX, Policy
from nf.bdt.settings import BdtSettings
from nf.bdt.store import keys
from nf.bdt.store.conditions import ConditionsStore, retrying
from nf.bdt.store.replica_plans import ReplicaPlans
from nf.notifier.outbox import OUTBOX_LUA, DeliveryState, Outbox
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.hashes import entries

MAX_POLICIES_OF_AF = 10_000

_COMMIT = Script(OUTBOX_LUA, lua(__file__, "ledger"), lua(__file__, "commit"))
_BATCH = 200

_decode = msgspec.json.Decoder(Policy).decode


class NoRoomError(ConflictError):
    """The booking does not fit beside the others."""


@dataclass(frozen=True, slots=True)
class StoredPolicy:
    """A policy as it was read from the store."""

    policy: Policy
    record: bytes
    """The stored bytes. A change commits only while the store still holds exactly these."""


class _Change(msgspec.Struct, omit_defaults=True):
    """The first argument of commit.lua: what to check and to change beside the policy's record."""

    id: str
    fingerprint: str
    ends: str
    supersedes: str
    capacities: Mapping[str, Timeline]
    most: int
    owner: str = ""
    """The digest of an AF's `scsAsId`."""
    former: str = ""
    """The fingerprint that the policy gives up."""
    free: Booking | None = None
    take: Booking | None = None
    version: str | None = None
    warn: bool = False
    redirected: bool = False


@dataclass(frozen=True, slots=True)
class PolicyGroup:
    """The keys and the outbox of warnings for the policies of NEFs, or for those of AFs."""

    outbox: Outbox
    policies: bytes
    ends: bytes


class BdtStore:
    """Reads and commits policies and their bookings, and holds the other parts of BDT's store."""

    def __init__(self, store: Store, settings: BdtSettings) -> None:
        self.of_nefs = PolicyGroup(Outbox(store, keys.TAG), keys.POLICIES, keys.ENDS)
        self.of_afs = PolicyGroup(
            Outbox(store, keys.AF_OUTBOX, keys.TAG), keys.AF_POLICIES, keys.AF_ENDS
        )
        self.groups = (self.of_nefs, self.of_afs)
        self.conditions = ConditionsStore(store, settings)
        self.replica_plans = ReplicaPlans(store)
        self._store = store

    async def get(self, policy_id: str) -> StoredPolicy | None:
        record = await self._store.read("HGET", self._group_of(policy_id).policies, policy_id)
        return StoredPolicy(_decode(record), record) if record else None

    async def of_af(self, scs_as_id: str) -> list[Policy]:
        owner = digest(scs_as_id)
        owned = (f"[{owner}/", f"({owner}0", "BYLEX")
        listed = await self._store.read("ZRANGE", keys.AF_INDEX, *owned)
        ids, found = [entry.partition(b"/")[2] for entry in listed], []
        for start in range(0, len(ids), _BATCH):
            batch = ids[start : start + _BATCH]
            records = await self._store.read("HMGET", keys.AF_POLICIES, *batch)
            found += [_decode(record) for record in records if record]
        return found

    async def id_of_request(self, fingerprint: str) -> str:
        """The id of the latest policy made for an equivalent request, or an empty string."""
        policy_id: bytes = await self._store.read("HGET", keys.REQUESTS, fingerprint) or b""
        return policy_id.decode()

    async def count_policies(self) -> int:
        return sum([await self._store.read("HLEN", group.policies) for group in self.groups])

    async def policies(self, only: PolicyGroup | None = None) -> AsyncIterator[Policy]:
        """Yields each policy once, in no order. This scans, so no peer's request may use it."""
        for group in [only] if only else self.groups:
            async for _, record in entries(self._store, group.policies):
                yield _decode(record)

    async def delivery_states(self, policy_ids: Sequence[str]) -> dict[str, DeliveryState]:
        """How the delivery of each policy's warnings has gone."""
        states: dict[str, DeliveryState] = {}
        for group in self.groups:
            ids = [each for each in policy_ids if self._group_of(each) is group]
            for start in range(0, len(ids), _BATCH):
                batch = ids[start : start + _BATCH]
                states.update(zip(batch, await group.outbox.delivery_states(batch), strict=True))
        return states

    async def ended_before(self, moment: float) -> list[str]:
        """The ids of some of the policies whose desired window had ended by that moment."""
        ended = ("-inf", moment, "BYSCORE", "LIMIT", 0, _BATCH)
        replies = [self._store.read("ZRANGE", group.ends, *ended) for group in self.groups]
        return [policy_id.decode() for ids in await asyncio.gather(*replies) for policy_id in ids]

    async def ledger(
        self, areas: Sequence[str], window: Window, without: Booking | None = None
    ) -> Ledger:
        names = page_names(areas, window)
        pages = zip(names, await self._store.read("HMGET", keys.LEDGER, *names), strict=True)
        return Ledger({name: decode_page(page) for name, page in pages if page}, without)

    async def whole_ledger(self) -> Ledger:
        """Every page of the ledger. This scans, so no peer's request may use it."""
        pages = entries(self._store, keys.LEDGER)
        return Ledger({name.decode(): decode_page(page) async for name, page in pages})

    async def commit(
        self,
        before: StoredPolicy | None,
        after: Policy,
        based_on: Conditions | None = None,
        *,
        capacities: Mapping[str, Timeline] | None = None,
        supersedes: str = "",
        warn: bool = False,
    ) -> None:
        """Stores `after`, and changes the ledger and the outbox with it.

        Raises ConflictError if the stored policy is no longer `before`, or the conditions are no
        longer `based_on`. Raises NoRoomError if the new booking would exceed `capacities` in an
        area. For a new policy, `supersedes` is the id that `id_of_request` gave for its
        fingerprint. With `warn`, the policy's warning is queued for delivery.
        """
        change = _change(after, supersedes, capacities or {})
        booked = before.policy.booking if before else None
        if booked != after.booking:
            change.free, change.take = booked, after.booking
        change.version = based_on.version.decode() if based_on else None
        if before and before.policy.fingerprint != after.fingerprint:
            change.former = before.policy.fingerprint
        change.redirected = before is not None and before.policy.notif_uri != after.notif_uri
        # An unanswered warning may have gone to an address at which nobody acts any more.
        change.warn = warn or (change.redirected and after.warning is not None)
        await self._run(change, before.record if before else b"", msgspec.json.encode(after))

    async def delete(self, stored: StoredPolicy) -> None:
        """Deletes a policy and frees its booking. Raises ConflictError if it has changed."""
        change = _change(stored.policy, "", {})
        change.free, change.former = stored.policy.booking, stored.policy.fingerprint
        await self._run(change, stored.record, b"")

    async def modify(
        self, policy_id: str, write: Callable[[StoredPolicy], Awaitable[object]]
    ) -> None:
        """Calls `write` with the stored policy, if it exists, and starts again on a conflict."""

        async def attempt() -> None:
            if stored := await self.get(policy_id):
                await write(stored)

        await retrying(attempt)

    async def _run(self, change: _Change, before: bytes, after: bytes) -> None:
        group = self._group_of(change.id)
        shared = (keys.REQUESTS, keys.LEDGER, keys.CONDITIONS, keys.AF_INDEX)
        touched = (*group.outbox.keys, group.policies, group.ends, *shared)
        args = (msgspec.json.encode(change), before, after)
        outcome = await self._store.run(_COMMIT, touched, args)
        if outcome == b"many":
            raise Problem(403, "", f"the limit of {change.most} policies of one AF is reached")
        if outcome != b"done":
            raise NoRoomError if outcome == b"full" else ConflictError

    def _group_of(self, policy_id: str) -> PolicyGroup:
        return self.of_afs if policy_id.startswith(AF_PREFIX) else self.of_nefs


def _change(policy: Policy, supersedes: str, capacities: Mapping[str, Timeline]) -> _Change:
    ends = str(policy.request.des_time_int.outer().stop)
    owner = policy.owner and digest(policy.owner)
    return _Change(
        policy.id, policy.fingerprint, ends, supersedes, capacities, MAX_POLICIES_OF_AF, owner
    )
