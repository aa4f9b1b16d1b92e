"""Which plan each running replica has, and putting one of them in force."""

import asyncio
import secrets

import msgspec

from nf.bdt.rules.agreement import Member, Roll
from nf.bdt.rules.plan import BUILT_IN, Plan, encode_plan
from nf.bdt.store.conditions import new_version
from nf.bdt.store.keys import CONDITIONS, HOLD, LEDGER, ROSTER
from nf.store.client import Store
from nf.store.commands import Script, lua

HOLD_SECONDS = 15.0

_PUBLISH, _LEAVE, _MEMBERS = (
    Script(lua(__file__, "replicas"), lua(__file__, name))
    for name in ("publish", "leave", "agreement")
)
_KEYS = (ROSTER, HOLD, CONDITIONS, LEDGER)


class Roster:
    """One object speaks for one replica."""

    def __init__(self, store: Store, seconds: float = HOLD_SECONDS) -> None:
        self.seconds = seconds
        """How long a silent replica still counts as running."""
        self._store = store
        self._name = secrets.token_hex(8)
        self._milliseconds = int(seconds * 1000)

    async def publish(self, member: Member, plan: Plan, *, starting: bool) -> bool:
        """Says that the replica runs, and puts its plan in force if it may. True if that is new."""
        about = msgspec.json.encode(member)
        args = (self._name, about, BUILT_IN.digest, int(starting), self._milliseconds)
        outcome = await self._store.run(_PUBLISH, _KEYS, args)
        if outcome == b"send":
            whole = (*args, await asyncio.to_thread(encode_plan, plan), plan.layout, new_version())
            outcome = await self._store.run(_PUBLISH, _KEYS, whole)
        return bool(outcome == b"changed")

    async def leave(self, *, strangers: bool) -> None:
        """`strangers` are running replicas outside the roster, which may have the same plan."""
        await self._store.run(_LEAVE, _KEYS, (self._name, self._milliseconds, int(strangers)))

    async def roll(self) -> Roll:
        digest, entries = await self._store.run(_MEMBERS, _KEYS, [self._milliseconds], write=False)
        members = [msgspec.json.decode(entry, type=Member) for entry in entries]
        return Roll(digest.decode(), sorted(members, key=lambda member: (member.host, member.pid)))
