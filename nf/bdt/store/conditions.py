"""The plan and the degradations in Redis, so that every worker decides by the same ones.

The hash that holds the plan also records whether the bookings have been reviewed since the last
change to either.
"""

import asyncio
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from nf.base.retries import ConflictError, Retrying
from nf.bdt.rules.conditions import Conditions, Degradation
from nf.bdt.rules.plan import BUILT_IN, Plan, compile_plan, decode_plan
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS, DEGRADATIONS
from nf.sbi.problem import Problem, busy
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.steps import Argument

MAX_DEGRADATIONS = 1000

retrying = Retrying(
    lambda: busy("the plan or the policy is being changed"), attempts=20, step=0.002, seconds=5
)

_DEGRADE, _REVIEWED, _MOVED = (
    Script(lua(__file__, name)) for name in ("degrade", "reviewed", "moved")
)


@dataclass(frozen=True, slots=True)
class ReviewState:
    """The conditions, and how far the review of the bookings has caught up with them."""

    conditions: Conditions
    changed: bool
    """Whether the bookings have yet to be compared with these conditions."""
    moving: bool
    """Whether the areas have changed, and the ledger may still count bookings in the old ones."""
    freed: int
    """The number of bookings freed or moved while an area may have been overloaded."""
    freed_reviewed: int
    deletion: str = ""
    """The version at which an operator last deleted a degradation."""

    @property
    def unreviewed(self) -> bool:
        return self.changed or self.freed != self.freed_reviewed


class ConditionsStore:
    """Reads and changes the conditions. It keeps what it has read until the version changes."""

    def __init__(self, store: Store, settings: BdtSettings) -> None:
        self._store = store
        self._settings = settings
        self._own: Plan | None = None
        self._plan: tuple[bytes, Plan] | None = None
        """The digest and the plan that were last read from the store."""
        self._known: Conditions | None = None
        self._loading = asyncio.Lock()
        self._working = asyncio.Lock()

    async def own_plan(self) -> Plan:
        """The plan compiled from this process's settings, which a replica publishes.

        It also stands in for the plan in force while the store has none.
        """
        async with self._working:
            self._own = self._own or await asyncio.to_thread(_compiled, self._settings)
            return self._own

    async def review_state(self) -> ReviewState:
        fields = ("version", "review", "covered", "moving", "deletion", "freed", "freed_covered")
        version, review, covered, moving, deletion, *counts = await self._store.share(
            "HMGET", CONDITIONS, *fields
        )
        conditions, changed = await self._at(version or b""), bool(review) or covered != version
        freed, reviewed = (int(n or 0) for n in counts)
        deletion = (deletion or b"").decode()
        return ReviewState(conditions, changed, bool(moving), freed, reviewed, deletion)

    async def settled(self) -> Conditions:
        """The conditions to plan by.

        Raises ConflictError while the review is moving bookings to the areas of a new plan.
        """
        state = await self.review_state()
        if state.moving:
            raise ConflictError
        await self.index(state.conditions.plan)
        return state.conditions

    async def index(self, plan: Plan) -> None:
        """Builds the plan's `areas_by_place` in a thread, since a million places take seconds."""
        async with self._working:
            if not plan.indexed:
                await asyncio.to_thread(lambda: plan.areas_by_place)

    async def current(self) -> Conditions:
        return (await self.review_state()).conditions

    async def count_degradations(self) -> int:
        return int(await self._store.read("HLEN", DEGRADATIONS))

    async def degrade(
        self,
        *,
        add: Sequence[Degradation] = (),
        remove: Sequence[str] = (),
        based_on: Conditions | None = None,
        by_operator: bool = False,
    ) -> bool:
        """Adds and removes degradations, and asks for a review. Returns False if nothing changed.

        Raises ConflictError if `based_on` is given and the conditions have changed since.
        """
        expected = based_on.version if based_on else b"*"
        args: list[Argument] = [expected, new_version(), MAX_DEGRADATIONS, len(remove)]
        args += int(by_operator), *remove
        for degradation in add:
            args += degradation.id, msgspec.json.encode(degradation)
        outcome = await self._store.run(_DEGRADE, [CONDITIONS, DEGRADATIONS], args)
        if outcome == b"stale":
            raise ConflictError
        if outcome == b"full":
            raise _full()
        return bool(outcome == b"done")

    async def reviewed(self, state: ReviewState, *, overloaded: bool) -> None:
        args = (state.conditions.version, state.freed, int(overloaded))
        await self._store.run(_REVIEWED, [CONDITIONS], args)

    async def moved(self, conditions: Conditions) -> None:
        await self._store.run(_MOVED, [CONDITIONS], [conditions.version])

    async def _at(self, version: bytes) -> Conditions:
        """The conditions labelled `version`, which are read again only if the version is new.

        The read may find newer content. That is safe, because a commit under the old version fails.
        """
        async with self._loading:
            if not self._known or version != self._known.version:
                plan = await self._plan_in_force()
                records = await self._store.read("HVALS", DEGRADATIONS)
                degradations = [msgspec.json.decode(each, type=Degradation) for each in records]
                degradations.sort(key=lambda each: (each.window, each.id))
                self._known = Conditions(plan, degradations, version)
            return self._known

    async def _plan_in_force(self) -> Plan:
        """The plan in force. It may have a hundred megabytes, so it is read only if changed."""
        digest = await self._store.read("HGET", CONDITIONS, "digest")
        if self._own and digest == self._own.digest.encode():
            self._plan = digest, self._own
        elif digest and not (self._plan and digest == self._plan[0]):
            digest, encoded = await self._store.read("HMGET", CONDITIONS, "digest", "plan")
            if encoded:
                self._plan = digest, await asyncio.to_thread(decode_plan, encoded)
        if digest and self._plan:
            return self._plan[1]
        # In an emptied store too, the built-in plan does not displace a configured one.
        own = await self.own_plan()
        return self._plan[1] if self._plan and own == BUILT_IN else own


def _compiled(settings: BdtSettings) -> Plan:
    """Compiles the plan and its digests, so that publishing does none of that on the event loop."""
    plan = compile_plan(settings)
    _ = plan.digest, plan.layout
    return plan


def check_room(degradations: int) -> None:
    if degradations > MAX_DEGRADATIONS:
        raise _full()


def _full() -> Problem:
    return Problem(403, "", f"the limit of {MAX_DEGRADATIONS} degradations is reached")


def new_version() -> str:
    """A random version for the conditions. A counter would repeat after the store lost its data."""
    return secrets.token_hex(8)
