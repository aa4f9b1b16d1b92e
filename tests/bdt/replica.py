"""Replicas' dealings with the plan, one step at a time."""

import os

import msgspec

from nf.bdt.rules.agreement import Member
from nf.bdt.rules.plan import compile_plan
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS, HOLD
from nf.bdt.store.replica_plans import Roster


class Replica:
    def __init__(self, store, host="host", seconds=60, **settings):
        self.plan = compile_plan(msgspec.convert(settings, BdtSettings))
        self.member = Member(host, os.getpid(), self.plan.digest)
        self.roster = Roster(store, seconds)
        self._store = store

    async def start(self):
        return await self.roster.publish(self.member, self.plan, starting=True)

    async def renew(self):
        return await self.roster.publish(self.member, self.plan, starting=False)

    async def stop(self, strangers=False):
        await self.roster.leave(strangers=strangers)

    async def start_as_first_release(self):
        """That release has no roster, and takes the hold whatever its plan."""
        plan = self.plan
        fields = ("plan", msgspec.json.encode(plan), "digest", plan.digest, "layout", plan.layout)
        await self._store.write("HSET", CONDITIONS, *fields, "version", plan.digest, "review", 1)
        await self._store.write("SET", HOLD, plan.digest, "PX", 60_000)

    async def in_force(self):
        return (await self.roster.roll()).in_force == self.plan.digest
