"""A registration that its first trip has not settled: it met other bindings, or an outage.

One whose primary is away is held (see `nf.store.failover.held`). It keeps its id and its date, so a
later attempt knows what an earlier one has written, and which bindings are newer.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Any, Generic, cast

import msgspec

from nf.bsf.procedures.conflicts import Attempt, Conflicts
from nf.bsf.procedures.exclusion import exclusively
from nf.bsf.procedures.rechecks import Writer
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import WRITE_SECONDS
from nf.bsf.rules.terms import Term
from nf.bsf.store.bindings import BindingStore, check_deadline
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError, StoreFullError
from nf.store.failover.held import HeldError
from nf.store.servers.pipeline import key_of
from nf.store.steps import Command, Steps, Trip, complete

_SERVER_ERROR = 500
_COMMAND_BYTES = 400
"""The memory that a held registration takes for each of its commands."""

Stored = tuple[bytes, bytes]
"""A binding's id and its JSON."""


class Insertion(msgspec.Struct, gc=False):
    """The trip that stores a new binding, and what is needed to understand its replies."""

    trip: Trip
    id: bytes
    body: bytes
    stored: bytes
    others: list[bytes]
    """The digests of its conflict terms other than the home. The trip first reads their buckets."""
    notes: list[Command]
    reads_subscribers: bool
    """Whether the trip ends with that, after the command that writes the record."""
    is_late: bool = False
    """Whether an attempt has met an outage."""

    @property
    def writes(self) -> list[Command]:
        """The trip's commands, up to the one that writes the record."""
        commands = cast(list[Command], list(self.trip.commands))
        return commands[: len(commands) - self.reads_subscribers]


class Inserter(Generic[M]):
    """Sees an `Insertion` through to its end."""

    def __init__(
        self,
        store: Store,
        bindings: BindingStore[M],
        conflicts: Conflicts[M],
        subscriptions: Subscriptions,
        writer: Writer,
    ) -> None:
        self._store = store
        self._bindings = bindings
        self._kind = bindings.kind
        self._conflicts = conflicts
        self._subscriptions = subscriptions
        self._unwatched = subscriptions.stored.watched.excludes
        self._writer = writer

    def exclusively(self, insertion: Insertion, terms: list[Term]) -> Steps[Stored]:
        """Stores a binding unless another with one of these terms forbids it."""
        attempt = functools.partial(self._insert_exclusively, insertion, terms)
        return self._make_or_hold(insertion, attempt)

    def despite(self, outage: OutageError, insertion: Insertion) -> Steps[Stored]:
        """Stores a binding without the shards that are away, or holds it if it needs one.

        If they are only failing over, its answer waits until every value finds the binding.
        """
        self._note_outage(insertion, outage)
        attempt = functools.partial(self._insert_again, insertion)
        stored = yield from self._make_or_hold(insertion, attempt, outage)
        if (spared := self._spared(insertion)) and self._store.is_failing_over():

            def complete_it() -> Steps[Stored]:
                if stored[0] == insertion.id:
                    yield self._store.writes(*spared)
                return stored

            try:
                completion = self._store.held.add(complete_it, owed=False)
            except StoreError:
                return stored
            raise HeldError(outage, completion, stored)
        return stored

    def _make_or_hold(
        self,
        insertion: Insertion,
        attempt: Callable[[], Awaitable[Stored]],
        after: OutageError | None = None,
    ) -> Steps[Stored]:
        async def each_time() -> Stored:
            try:
                return await attempt()
            except OutageError as outage:
                self._note_outage(insertion, outage)
                raise
            except Problem as problem:
                # Just after an outage, another worker may hold the DELETE of what forbids this.
                may_pass = self._store.outages.just_ended or problem.status >= _SERVER_ERROR
                if insertion.is_late and may_pass:
                    raise OutageError(str(problem)) from None
                raise

        # One that waits for the shard of another address must not block those that share its home.
        own = self._own_buckets(insertion)
        away = next(filter(self._store.is_away, own), None)
        held = self._store.held
        size = 3 * len(insertion.stored) + _COMMAND_BYTES * len(insertion.trip.commands)
        if after and away:
            raise HeldError(after, held.add(each_time, after, line=away, size=size))
        return held.make(each_time, line=away or own[0], size=size)

    async def _insert_again(self, insertion: Insertion) -> Stored:
        """Sends an insertion's commands, which may have been run before, apart from the spared."""
        deadline, spared = monotonic() + WRITE_SECONDS, self._spared(insertion)
        new = self._bindings.parse(insertion.id, insertion.stored)
        try:
            needed = (each for each in insertion.writes if each not in spared)
            replies = await complete(self._store.make_writes(*needed))
        except StoreError as error:
            self.withdraw(insertion, insertion.stored, error)
            raise
        subscribers: Sequence[bytes] = ()
        if supi := not self._unwatched(new.record) and self._kind.supi(new.model):
            look = self._subscriptions.stored.subscribers(supi)
            subscribers = await self._writer.unless_away(look, ())
        arrived = new.record.created if insertion.is_late else None
        stored = await self.finish(insertion, replies, Attempt(subscribers, deadline, arrived))
        if spared:
            self._store.post(spared)
            self._writer.doubt()
        return stored

    def _spared(self, insertion: Insertion) -> list[Command]:
        """The commands for a shard that is away, other than for the binding's own addresses."""
        own, is_away = self._own_buckets(insertion), self._store.is_away
        return [c for c in insertion.writes if is_away(key := key_of(c)) and key not in own]

    def _own_buckets(self, insertion: Insertion) -> list[bytes]:
        """The keys of a binding's home, and then of its other addresses."""
        bindings = self._bindings
        return [bindings.home(insertion.id), *(bindings.prefix + n for n in insertion.others)]

    async def finish(self, insertion: Insertion, replies: list[Any], attempt: Attempt[M]) -> Stored:
        """Finishes a registration that may have met other bindings, or whose UE has subscribers."""
        new, at_home = self._bindings.parse(insertion.id, insertion.stored), replies[-1]
        elsewhere = dict(zip(insertion.others, replies, strict=False))
        if not at_home:
            self._bindings.count.add()
            attempt.versions.add(new.stored)
        try:
            new, replaced = await self._conflicts.settle(new, at_home, elsewhere, attempt)
        except StoreError as error:
            for stored in attempt.versions:
                self.withdraw(insertion, stored, error)
            raise
        try:
            report = self._subscriptions.report_registration
            await asyncio.gather(
                *(report(name, replacing=replaced) for name in attempt.subscribers)
            )
        except (StoreError, Problem):
            # The binding is stored, so its registration has succeeded.
            self._writer.doubt()
        return new.id, new.record.body

    def _note_outage(self, insertion: Insertion, outage: OutageError) -> None:
        insertion.is_late = True
        if not outage.unsent:
            self._writer.doubt()

    def withdraw(self, insertion: Insertion, stored: bytes, error: StoreError) -> None:
        """Removes what a refused registration may have stored, since its PCF never will."""
        if insertion.is_late or isinstance(error, OutageError):
            return
        deletion = self._bindings.withdrawal(insertion.id, stored)
        self._store.held.defer(functools.partial(self._store.make_writes, deletion), owed=False)
        # A store may stay full for long, and must not be swept all that time.
        if not isinstance(error, StoreFullError):
            self._writer.doubt()

    async def _insert_exclusively(self, insertion: Insertion, terms: list[Term]) -> Stored:
        deadline, bindings = monotonic() + WRITE_SECONDS, self._bindings
        new = bindings.parse(insertion.id, insertion.stored)
        try:
            async with exclusively(self._store, bindings, new.model, terms):
                check_deadline(deadline)
                return await self._insert_again(insertion)
        except Problem:
            # The binding that forbids it may be the one that this very request made before.
            neighbours = await bindings.neighbours(new.id)
            if kept := await self._conflicts.renew_original(new, neighbours, deadline):
                return kept.id, kept.record.body
            raise
