"""Replicas' dealings with the plan, one step at a time."""

import os

import msgspec

from nf.bdt.rules.agreement import ReplicaEntry
from nf.bdt.rules.plan import compile_plan
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS, PLAN_LEASE
from nf.bdt.store.replica_plans import ReplicaPlans


class Replica:
    def __init__(self, store, host="host", seconds=60, **settings):
        self.plan = compile_plan(msgspec.convert(settings, BdtSettings))
        self.entry = ReplicaEntry(host, os.getpid(), self.plan.digest)
        self.replica_plans = ReplicaPlans(store, seconds)
        self._store = store

    async def start(self):
        return await self.replica_plans.publish(self.entry, self.plan, starting=True)

    async def renew(self):
        return await self.replica_plans.publish(self.entry, self.plan, starting=False)

    async def stop(self, unlisted=False):
        await self.replica_plans.leave(unlisted=unlisted)

    async def start_as_first_release(self):
        """That release does not list its replicas, and takes the lease whatever its plan."""
        plan = self.plan
        fields = ("plan", msgspec.json.encode(plan), "digest", plan.digest, "layout", plan.layout)
        await self._store.write("HSET", CONDITIONS, *fields, "version", plan.digest, "review", 1)
        await self._store.write("SET", PLAN_LEASE, plan.digest, "PX", 60_000)

    async def in_force(self):
        return (await self.replica_plans.agreement()).in_force == self.plan.digest
