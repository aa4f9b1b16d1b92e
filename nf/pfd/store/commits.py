"""Committing a change to applications and transactions, all or nothing, whatever its size.

Redis serves nobody else while a script runs. So a large change is made in copies of the catalogue,
in many short steps, and one more step puts the copies in place.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator, Sequence
from itertools import chain
from time import monotonic

from nf.base.errors import UnavailableError
from nf.base.retries import ConflictError
from nf.pfd.store.keys import KEY, KEYS, LIVE, script
from nf.store.client import Store
from nf.store.commands import Script
from nf.store.errors import StoreError, StoreFullError
from nf.store.servers.pipeline import Reply
from nf.store.steps import Argument

COMMIT, STAGE, SWAP, FORGET, OUTCOME = (
    script("editing", name) for name in ("commit", "stage", "swap", "forget", "outcome")
)
STEP_APPLICATIONS = 500
"""The most applications that one step changes."""
_STEP_BYTES = 2 << 20
_OUTCOME_SECONDS = 20
# Redis gives the memory of a large key back in the background.
_FREEING_SECONDS = 0.5

Triple = tuple[Argument, Argument, bytes]
"""A name, what was read under it, and its new record. Empty stands for absent."""


class LimitError(Exception):
    """The edit would exceed pfd.max_applications."""


class Commit:
    """One attempt to commit a change.

    If the store fails during a commit, the change may or may not have been made. With `follow_up`,
    we then ask the store which, for up to _OUTCOME_SECONDS. Unless the change was made and
    confirmed, an UnavailableError tells the operator what is known.
    """

    def __init__(self, store: Store, max_applications: int, *, follow_up: bool) -> None:
        self._store = store
        self._limit = max_applications
        self._follow_up = follow_up
        prefix = LIVE + f"commit:{secrets.token_hex(8)}:".encode()
        self._stage = [prefix + name for name in (b"state", b"apps", b"revisions", b"removals")]
        self._keys = (*KEYS, prefix + b"outcome", *self._stage)

    async def run(self, transactions: Sequence[Triple], applications: Sequence[Triple]) -> None:
        """Makes the change. Raises ConflictError or LimitError, having changed nothing."""
        args = [self._limit, int(self._follow_up), len(transactions), *chain(*transactions)]
        steps = list(_steps(applications))
        try:
            outcome = await self._staged(args, steps) if len(steps) > 1 else None
            # A store that has no room for the copy may still have room for the change.
            outcome = outcome or await self._decide(COMMIT, [*args, *chain(*applications)])
        except StoreError as error:
            if self._follow_up:
                raise UnavailableError(
                    f"the store failed, and nothing was changed: {error}"
                ) from None
            raise
        if outcome != b"done":
            raise LimitError if outcome == b"full" else ConflictError
        with contextlib.suppress(StoreError):  # Later commits forget the other removals.
            while len(steps) > 1 and await self._step(FORGET, [self._limit]):
                pass

    async def _staged(self, args: list[Argument], steps: list[list[Triple]]) -> bytes | None:
        """Makes the change in copies, and swaps them in. Returns None if Redis cannot hold them."""
        # The revisions are reserved this many microseconds ahead of the clock.
        lead = 500_000 + 20_000 * len(steps)
        try:
            while True:
                plan: list[list[Argument]] = [[lead], [], [], []]
                plan += ([*chain(*step)] for step in steps)
                for number, step_args in enumerate(plan):
                    if await self._step(STAGE, [number, *step_args]) != b"done":
                        return b"conflict"
                if (outcome := await self._decide(SWAP, [*args, len(plan) - 1])) != b"late":
                    return outcome
                await self._store.read("UNLINK", *self._stage)
                lead *= 4
        except StoreFullError:
            await self._store.read("UNLINK", *self._stage)
            await asyncio.sleep(_FREEING_SECONDS)
            return None
        finally:
            with contextlib.suppress(StoreError):  # The copies also expire by themselves.
                await self._store.read("UNLINK", *self._stage)

    def _step(self, step: Script, args: Sequence[Argument]) -> Reply:
        """Runs a script that does not commit, and so need not wait for the replicas."""
        return self._store.run(step, self._keys, args, write=False)

    async def _decide(self, commit: Script, args: Sequence[Argument]) -> bytes:
        """Runs the script that commits. With `follow_up`, finds out its outcome after a fault."""
        try:
            return bytes(await self._store.run(commit, self._keys, args))
        except StoreError as error:
            ask = self._follow_up and not isinstance(error, StoreFullError)
            if not (ask and await self._was_made()):
                raise
        try:
            await self._store.confirm(KEY["state"])
        except StoreError as error:
            made = "the change was made, but a failover could still undo it"
            raise UnavailableError(f"{made}: {error}") from None
        return b"done"

    async def _was_made(self) -> bool:
        """Asks until the store says whether the commit was made, or until time runs out.

        Asking also cancels a commit that has not run yet, so an answer of False is final.
        """
        deadline = monotonic() + _OUTCOME_SECONDS
        while True:
            try:
                return bool(await self._step(OUTCOME, ()))
            except StoreError as error:
                if monotonic() > deadline:
                    unknown = "the change was made whole or not at all; --dry-run will show which"
                    raise UnavailableError(f"the store failed ({error}), and {unknown}") from None
            await asyncio.sleep(0.2)


def _steps(applications: Sequence[Triple]) -> Iterator[list[Triple]]:
    """Splits the applications into batches that are small enough for one script each."""
    step: list[Triple] = []
    size = 0
    for triple in applications:
        if len(step) == STEP_APPLICATIONS or size > _STEP_BYTES:
            yield step
            step, size = [], 0
        step.append(triple)
        size += len(triple[2])
    yield step
