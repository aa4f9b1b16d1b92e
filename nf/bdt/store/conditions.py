"""The plan and the degradations in Redis, so that every worker decides by the same ones."""

import asyncio
import functools
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from nf.bdt.rules.conditions import Conditions, Degradation
from nf.bdt.rules.plan import BUILT_IN, Plan, compile_plan
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS, DEGRADATIONS
from nf.bdt.store.retry import StaleError
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.script import Script, lua
from nf.store.servers.pipeline import Argument

MAX_DEGRADATIONS = 1000

_DEGRADE, _REVIEWED, _MOVED = (
    Script(lua(__file__, name)) for name in ("degrade", "reviewed", "moved")
)


@dataclass(frozen=True, slots=True)
class Status:
    conditions: Conditions
    changed: bool
    """The bookings have not been held against these conditions yet."""
    moving: bool
    """The areas have changed, and the ledger may still count bookings in the old ones."""
    freed: int
    """Counts the bookings freed or moved while an area may have been overloaded."""
    freed_reviewed: int

    @property
    def unreviewed(self) -> bool:
        return self.changed or self.freed != self.freed_reviewed


class ConditionsStore:
    def __init__(self, store: Store, settings: BdtSettings) -> None:
        self._store = store
        self._settings = settings
        self._known: Conditions | None = None
        self._loading = asyncio.Lock()

    @functools.cached_property
    def own_plan(self) -> Plan:
        """That of our settings. It counts only until a plan has been published."""
        return compile_plan(self._settings)

    async def status(self) -> Status:
        fields = ("version", "review", "covered", "moving", "freed", "freed_covered")
        version, review, covered, moving, *counts = await self._store.share(
            "HMGET", CONDITIONS, *fields
        )
        conditions, changed = await self._at(version or b""), bool(review) or covered != version
        return Status(conditions, changed, bool(moving), *(int(n or 0) for n in counts))

    async def settled(self) -> Conditions:
        """Raises StaleError while bookings are moving to other areas."""
        status = await self.status()
        if status.moving:
            raise StaleError
        return status.conditions

    async def current(self) -> Conditions:
        return (await self.status()).conditions

    async def count_degradations(self) -> int:
        return int(await self._store.read("HLEN", DEGRADATIONS))

    async def degrade(
        self,
        *,
        add: Sequence[Degradation] = (),
        remove: Sequence[str] = (),
        based_on: Conditions | None = None,
    ) -> bool:
        """Commits the duty to review the bookings too. False if there was nothing to do."""
        expected = based_on.version if based_on else b"*"
        args: list[Argument] = [expected, new_version(), MAX_DEGRADATIONS, len(remove), *remove]
        for degradation in add:
            args += degradation.id, msgspec.json.encode(degradation)
        outcome = await self._store.run(_DEGRADE, [CONDITIONS, DEGRADATIONS], args)
        if outcome == b"stale":
            raise StaleError
        if outcome == b"full":
            raise _full()
        return bool(outcome == b"done")

    async def reviewed(self, status: Status, *, overloaded: bool) -> None:
        args = (status.conditions.version, status.freed, int(overloaded))
        await self._store.run(_REVIEWED, [CONDITIONS], args)

    async def moved(self, conditions: Conditions) -> None:
        await self._store.run(_MOVED, [CONDITIONS], [conditions.version])

    async def _at(self, version: bytes) -> Conditions:
        """What is read may be newer than `version`. Nothing based on it can then be committed."""
        async with self._loading:
            if not self._known or version != self._known.version:
                plan, records = await asyncio.gather(
                    self._store.read("HGET", CONDITIONS, "plan"),
                    self._store.read("HVALS", DEGRADATIONS),
                )
                degradations = [msgspec.json.decode(each, type=Degradation) for each in records]
                self._known = Conditions(
                    msgspec.json.decode(plan, type=Plan) if plan else self._unpublished(),
                    sorted(degradations, key=lambda each: (each.window, each.id)),
                    version,
                )
            return self._known

    def _unpublished(self) -> Plan:
        """In an emptied store too, the built-in plan does not displace a configured one."""
        return self._known.plan if self._known and self.own_plan == BUILT_IN else self.own_plan


def check_room(degradations: int) -> None:
    if degradations > MAX_DEGRADATIONS:
        raise _full()


def _full() -> Problem:
    return Problem(403, "", f"the limit of {MAX_DEGRADATIONS} degradations is reached")


def new_version() -> str:
    """Random rather than counted: a store that lost its data would count the same again."""
    return secrets.token_hex(8)
