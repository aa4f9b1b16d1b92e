"""Which plan each running replica has, and which of those is in force.

Each replica keeps renewing its own entry, and those with the plan in force renew a lease on it.
`publish.lua` decides when another plan takes over.
"""

import asyncio
import secrets

import msgspec

from nf.bdt.rules.agreement import Agreement, ReplicaEntry
from nf.bdt.rules.plan import BUILT_IN, Plan, encode_plan
from nf.bdt.store.conditions import new_version
from nf.bdt.store.keys import CONDITIONS, LEDGER, PLAN_LEASE, REPLICA_PLANS
from nf.store.client import Store
from nf.store.commands import Script, lua

LEASE_SECONDS = 15.0

_PUBLISH, _LEAVE, _AGREEMENT = (
    Script(lua(__file__, "replicas"), lua(__file__, name))
    for name in ("publish", "leave", "agreement")
)
_KEYS = (REPLICA_PLANS, PLAN_LEASE, CONDITIONS, LEDGER)


class ReplicaPlans:
    """Reads every replica's entry, and writes this replica's own."""

    def __init__(self, store: Store, seconds: float = LEASE_SECONDS) -> None:
        self.seconds = seconds
        """How long a silent replica still counts as running."""
        self._store = store
        self._name = secrets.token_hex(8)
        self._milliseconds = int(seconds * 1000)

    async def publish(self, entry: ReplicaEntry, plan: Plan, *, starting: bool) -> bool:
        """Renews our entry, and offers our plan. Returns True if it replaced the plan in force."""
        record = msgspec.json.encode(entry)
        args = (self._name, record, BUILT_IN.digest, int(starting), self._milliseconds)
        outcome = await self._store.run(_PUBLISH, _KEYS, args)
        if outcome == b"send":
            whole = (*args, await asyncio.to_thread(encode_plan, plan), plan.layout, new_version())
            outcome = await self._store.run(_PUBLISH, _KEYS, whole)
        return bool(outcome == b"changed")

    async def leave(self, *, unlisted: bool) -> None:
        """Records that this replica has stopped, and frees the lease if no other has its plan.

        `unlisted` says that some running replicas have no entry. They may have our plan, so the
        lease is then left to run out.
        """
        await self._store.run(_LEAVE, _KEYS, (self._name, self._milliseconds, int(unlisted)))

    async def agreement(self) -> Agreement:
        digest, records = await self._store.run(
            _AGREEMENT, _KEYS, [self._milliseconds], write=False
        )
        replicas = [msgspec.json.decode(record, type=ReplicaEntry) for record in records]
        replicas.sort(key=lambda entry: (entry.host, entry.pid))
        return Agreement(digest.decode(), replicas)
