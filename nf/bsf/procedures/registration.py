"""The registration of a binding of any kind. `rules.record` explains terms, homes and hints.

The usual one is one trip to Redis (see `nf.store.steps`), which writes first and learns from its
replies whether there is more to do. `conflicts` deals with the other bindings that a new one meets,
and `rechecks` sees to it that no subscriber is left out.

A registration whose primary is away is held (see `nf.store.failover.held`). It keeps its id and its
date, so a later attempt knows what an earlier one has written, and which bindings are newer.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Sequence
from http import HTTPStatus
from time import monotonic
from typing import Any, Generic, cast

import msgspec

from nf.bsf.procedures.conflicts import Attempt, Conflicts
from nf.bsf.procedures.exclusion import exclusively
from nf.bsf.procedures.rechecks import Writer
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import (
    WRITE_SECONDS,
    Record,
    digest,
    encode_record,
    now_ms,
    packed,
    pcf_digest,
    token,
)
from nf.bsf.rules.terms import Term, names_no_ue, whole
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, check_deadline
from nf.bsf.store.maintenance import RecoveryNote, dated
from nf.bsf.store.subscriptions import read_subscribers
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError, StoreFullError
from nf.store.failover.held import HeldError
from nf.store.patterns.notes import Notes
from nf.store.servers.pipeline import key_of
from nf.store.steps import Command, Steps, Trip, complete, meeting_point

_CHECKED = meeting_point(b"checked registration")

Stored = tuple[bytes, bytes]
"""A binding's id and its JSON."""


class _Insertion(msgspec.Struct, gc=False):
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


class Registrar(Generic[M]):
    """Registers the bindings of one kind, and queues the resulting events."""

    def __init__(
        self,
        store: Store,
        bindings: BindingStore[M],
        conflicts: Conflicts[M],
        subscriptions: Subscriptions,
        writer: Writer,
        settings: BsfSettings,
    ) -> None:
        self._store = store
        self._bindings = bindings
        self._kind = bindings.kind
        self._conflicts = conflicts
        self._subscriptions = subscriptions
        self._unwatched = subscriptions.stored.watched.excludes
        self._writer = writer
        self._settings = settings
        self._notes = Notes(store)

    def register(self, received: bytes) -> Steps[Stored]:
        """Stores a new binding, and returns its id and JSON.

        A repeated request gets the binding that the first one made, unless `bsf.replace` is `never`
        or `_fallback_home` gives the two different homes. Raises HeldError if a primary is away.
        """
        model, body = documents.received(self._kind, received, self._settings.dialect)
        if exclusive := self._kind.exclusive(model):
            insertion = self._prepare(model, body)
            attempt = functools.partial(self._insert_exclusively, insertion, exclusive)
            return self._make_or_hold(insertion, attempt)
        return self._insert(model, body, monotonic() + WRITE_SECONDS)

    def _prepare(self, model: M, body: bytes) -> _Insertion:
        kind, bindings = self._kind, self._bindings
        conflicting = kind.conflict_terms(model)
        binding_id, names, record = self._record(model, body, conflicting + kind.other_terms(model))
        stored, others = encode_record(record), names[1 : len(conflicting)]
        # Each bucket is read before it gets its hint, so of two that race only one sees the other.
        commands = [*map(bindings.read_bucket, others)]
        commands += bindings.first_hints(binding_id, names)
        if notes := self._missing_notes(model, conflicting):
            commands += map(dated, notes)
        commands.append(bindings.insertion(binding_id, stored))
        if supi := not self._unwatched(record) and kind.supi(model):
            commands.append(read_subscribers(supi))
        trip = self._store.writes(*commands)
        return _Insertion(trip, binding_id, body, stored, others, notes, bool(supi))

    def _insert(self, model: M, body: bytes, deadline: float) -> Steps[Stored]:
        """Writes a binding if its home is empty, and goes on if the replies show more to do."""
        yield _CHECKED
        insertion = self._prepare(model, body)
        try:
            try:
                replies = yield insertion.trip
            except StoreError as error:
                self._withdraw(insertion, insertion.stored, error)
                raise
            if insertion.notes:
                self._notes.made(insertion.notes)
            subscribers = replies.pop() if insertion.reads_subscribers else ()
            if not (replies[-1] or subscribers or any(replies[: len(insertion.others)])):
                self._bindings.count.add()
                return insertion.id, insertion.body
            stored: Stored = yield self._finish(insertion, replies, Attempt(subscribers, deadline))
        except OutageError as outage:
            self._note_outage(insertion, outage)
            return (yield from self._insert_despite(outage, insertion))
        return stored

    def _insert_despite(self, outage: OutageError, insertion: _Insertion) -> Steps[Stored]:
        """Stores a binding without the shards that are away, or holds it if it needs one.

        If they are only failing over, its answer waits until every value finds the binding.
        """
        attempt = functools.partial(self._insert_again, insertion)
        stored = yield from self._make_or_hold(insertion, attempt)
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
        self, insertion: _Insertion, attempt: Callable[[], Awaitable[Stored]]
    ) -> Steps[Stored]:
        async def each_time() -> Stored:
            try:
                return await attempt()
            except OutageError as outage:
                self._note_outage(insertion, outage)
                raise
            except Problem as problem:
                if insertion.is_late and problem.status == HTTPStatus.SERVICE_UNAVAILABLE:
                    raise OutageError(str(problem)) from None
                raise

        home = self._bindings.home(insertion.id)
        return self._store.held.make(each_time, line=home, size=3 * len(insertion.stored))

    async def _insert_again(self, insertion: _Insertion) -> Stored:
        """Sends an insertion's commands, which may have been run before, apart from the spared."""
        deadline, spared = monotonic() + WRITE_SECONDS, self._spared(insertion)
        new = self._bindings.parse(insertion.id, insertion.stored)
        try:
            needed = (each for each in insertion.writes if each not in spared)
            replies = await complete(self._store.make_writes(*needed))
        except StoreError as error:
            self._withdraw(insertion, insertion.stored, error)
            raise
        subscribers: Sequence[bytes] = ()
        if supi := not self._unwatched(new.record) and self._kind.supi(new.model):
            look = self._subscriptions.stored.subscribers(supi)
            subscribers = await self._writer.unless_away(look, ())
        arrived = new.record.created if insertion.is_late else None
        stored = await self._finish(insertion, replies, Attempt(subscribers, deadline, arrived))
        if spared:
            self._store.post(spared)
            self._writer.doubt()
        return stored

    def _spared(self, insertion: _Insertion) -> list[Command]:
        """The commands for a shard that is away, other than for the binding's own addresses."""
        bindings, is_away = self._bindings, self._store.is_away
        own = {bindings.home(insertion.id), *(bindings.prefix + name for name in insertion.others)}
        return [c for c in insertion.writes if is_away(key := key_of(c)) and key not in own]

    async def _finish(
        self, insertion: _Insertion, replies: list[Any], attempt: Attempt[M]
    ) -> Stored:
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
                self._withdraw(insertion, stored, error)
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

    def _note_outage(self, insertion: _Insertion, outage: OutageError) -> None:
        insertion.is_late = True
        if not outage.unsent:
            self._writer.doubt()

    def _withdraw(self, insertion: _Insertion, stored: bytes, error: StoreError) -> None:
        """Removes what a refused registration may have stored, since its PCF never will."""
        if insertion.is_late or isinstance(error, OutageError):
            return
        deletion = self._bindings.withdrawal(insertion.id, stored)
        self._store.held.defer(functools.partial(self._store.make_writes, deletion), owed=False)
        # A store may stay full for long, and must not be swept all that time.
        if not isinstance(error, StoreFullError):
            self._writer.doubt()

    def _missing_notes(self, model: M, conflicting: list[Term]) -> list[Command]:
        """What the store is still to be told of a binding's prefixes and of its PCF's restart."""
        notes: list[Command] = [*self._bindings.lengths.notes(conflicting)]
        if model.recovery_time and model.pcf_id:
            notes.append(RecoveryNote(model.pcf_id, model.recovery_time))
        return notes and self._notes.missing(notes)

    async def _insert_exclusively(self, insertion: _Insertion, terms: list[Term]) -> Stored:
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

    def _record(
        self, model: M, body: bytes, found_by: list[Term]
    ) -> tuple[bytes, list[bytes], Record]:
        """A new binding's id, the digests of its terms, and its record."""
        names = list(map(digest, found_by))
        homeless = not names or names_no_ue(found_by[0])
        home = self._fallback_home(model, body) if homeless else names[0]
        binding_id = home + token()
        if model.pcf_id:
            names.append(pcf_digest(model.pcf_id, home[:2]))
        return binding_id, names, Record(body, packed(names), now_ms())

    def _fallback_home(self, model: M, body: bytes) -> bytes:
        """The home of a binding that has no address or identity of a UE.

        Two equal requests may then be for different UEs, so the home is random. If the first would
        forbid the second, the home is made from the body instead, so that a retry finds its
        binding.
        """
        if self._kind.forbids(model, model) is None:
            return token()
        return digest(whole(documents.canonical(body)))
