"""The registration of a binding of any kind. `rules.record` explains terms, homes and hints.

The usual one is one trip to Redis (see `nf.store.steps`), which writes first and learns from its
replies whether there is more to do. `conflicts` deals with the other bindings that a new one meets,
and `rechecks` sees to it that no subscriber is left out.
"""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Generic

import msgspec

from nf.bsf.procedures.conflicts import Conflicts
from nf.bsf.procedures.exclusion import exclusively
from nf.bsf.procedures.rechecks import Writer
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import (
    WRITE_SECONDS,
    Binding,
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
from nf.bsf.store.bindings import BindingStore, check_deadline, length_notes
from nf.bsf.store.maintenance import RecoveryNote, dated
from nf.bsf.store.subscriptions import read_subscribers
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.errors import StoreError, StoreFullError
from nf.store.patterns.notes import Notes
from nf.store.steps import Command, Steps, Trip, complete, meeting_point, steps_of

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
        or `_fallback_home` gives the two different homes.
        """
        model, body = documents.received(self._kind, received, self._settings.dialect)
        if exclusive := self._kind.exclusive(model):
            return steps_of(self._insert_exclusively(model, body, exclusive))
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
            replies = yield insertion.trip
        except StoreError as error:
            self._withdraw(insertion.id, insertion.stored, error)
            raise
        if insertion.notes:
            self._notes.made(insertion.notes)
        subscribers = replies.pop() if insertion.reads_subscribers else ()
        at_home, elsewhere = replies[-1], replies[: len(insertion.others)]
        if not at_home:
            self._bindings.count.add()
        if not (at_home or subscribers or any(elsewhere)):
            return insertion.id, insertion.body
        new = self._bindings.parse(insertion.id, insertion.stored)
        buckets = dict(zip(insertion.others, elsewhere, strict=True))
        new = yield self._finish(new, at_home, buckets, subscribers, deadline)
        return new.id, new.record.body

    async def _finish(
        self,
        new: Binding[M],
        at_home: list[bytes] | None,
        elsewhere: dict[bytes, list[bytes]],
        subscribers: Sequence[bytes],
        deadline: float,
    ) -> Binding[M]:
        """Finishes a registration that has met other bindings, or whose UE has subscribers."""
        versions = set() if at_home else {new.stored}
        try:
            new, replaced = await self._conflicts.settle(
                new, at_home, elsewhere, subscribers, deadline, versions
            )
        except StoreError as error:
            for stored in versions:
                self._withdraw(new.id, stored, error)
            raise
        try:
            report = self._subscriptions.report_registration
            await asyncio.gather(*(report(name, replacing=replaced) for name in subscribers))
        except (StoreError, Problem):
            # The binding is stored, so its registration has succeeded.
            self._writer.doubt()
        return new

    def _withdraw(self, binding_id: bytes, stored: bytes, error: StoreError) -> None:
        """Removes what a failed registration may have stored, since its PCF never will."""
        self._writer.withdraw(self._bindings.withdrawal(binding_id, stored))
        # A store may stay full for long, and must not be swept all that time.
        if not isinstance(error, StoreFullError):
            self._writer.doubt()

    def _missing_notes(self, model: M, conflicting: list[Term]) -> list[Command]:
        """What the store is still to be told of a binding's prefixes and of its PCF's restart."""
        notes: list[Command] = [*length_notes(conflicting)]
        if model.recovery_time and model.pcf_id:
            notes.append(RecoveryNote(model.pcf_id, model.recovery_time))
        return notes and self._notes.missing(notes)

    async def _insert_exclusively(self, model: M, body: bytes, terms: list[Term]) -> Stored:
        deadline, bindings = monotonic() + WRITE_SECONDS, self._bindings
        try:
            async with exclusively(self._store, bindings, model, terms):
                check_deadline(deadline)
                return await complete(self._insert(model, body, deadline))
        except Problem:
            # The binding that forbids it may be the one that this very request made before.
            binding_id, _, record = self._record(model, body, self._kind.terms(model))
            new, neighbours = bindings.of(binding_id, record), await bindings.neighbours(binding_id)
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
