"""Making this replica's plan the one by which every worker decides."""

import asyncio
import contextlib
import logging
import os
import socket
from typing import NoReturn

from nf.bdt.rules.agreement import Member
from nf.bdt.store.conditions import ConditionsStore
from nf.bdt.store.replica_plans import Roster
from nf.ops.replicas import live_replicas
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

_RENEWALS = 15
"""In the time that a hold lasts. A plan that the store has lost is back with the next one."""


class PlanSharing:
    def __init__(self, store: Store, roster: Roster, conditions: ConditionsStore) -> None:
        self._store = store
        self._roster = roster
        self._conditions = conditions
        self._starting = True

    async def run(self) -> NoReturn:
        plan = await self._conditions.own_plan()
        member = Member(socket.gethostname(), os.getpid(), plan.digest)
        try:
            while True:
                if await self._roster.publish(member, plan, starting=self._starting):
                    log.info("the BDT plan of this replica is now in force")
                elif self._starting and (sentence := (await self._roster.roll()).disagreement()):
                    log.warning(sentence)
                self._starting = False
                await asyncio.sleep(self._roster.seconds / _RENEWALS)
        except asyncio.CancelledError:
            with contextlib.suppress(StoreError):
                await self._leave()
            raise

    async def _leave(self) -> None:
        listed = {(member.host, member.pid) for member in (await self._roster.roll()).members}
        serving = {(r.host, r.pid) for r in await live_replicas(self._store) if r.workers}
        await self._roster.leave(strangers=not serving <= listed)
