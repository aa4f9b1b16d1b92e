"""The registration of a binding of any kind. `rules.record` explains terms, homes and hints.

The usual one is one trip to Redis (see `nf.store.steps`), which writes first and learns from its
replies whether there is more to do. That is so if an address is taken or the UE has a subscriber.
`insertion` then takes over, as it does for a binding that must be the only one of its kind.
`conflicts` deals with the other bindings that a new one meets, and `rechecks` sees to it that no
subscriber is left out.
"""

from time import monotonic
from typing import Generic

from nf.bsf.procedures.conflicts import Attempt, Conflicts
from nf.bsf.procedures.insertion import Inserter, Insertion, Stored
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
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.maintenance import RecoveryNote, dated
from nf.bsf.store.subscriptions import read_subscribers
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError
from nf.store.patterns.notes import Notes
from nf.store.steps import Command, Steps, meeting_point

_CHECKED = meeting_point(b"checked registration")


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
        self._inserter = Inserter(store, bindings, conflicts, subscriptions, writer)
        self._unwatched = subscriptions.stored.watched.excludes
        self._settings = settings
        self._notes = Notes(store)

    def register(self, received: bytes) -> Steps[Stored]:
        """Stores a new binding, and returns its id and JSON.

        A repeated request gets the binding that the first one made, unless `bsf.replace` is `never`
        or `_fallback_home` gives the two different homes. Raises HeldError if a primary is away.
        """
        model, body = documents.received(self._kind, received, self._settings.dialect)
        if exclusive := self._kind.exclusive(model):
            return self._inserter.exclusively(self._prepare(model, body), exclusive)
        return self._insert(model, body, monotonic() + WRITE_SECONDS)

    def _prepare(self, model: M, body: bytes) -> Insertion:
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
        return Insertion(trip, binding_id, body, stored, others, notes, bool(supi))

    def _insert(self, model: M, body: bytes, deadline: float) -> Steps[Stored]:
        """Writes a binding if its home is empty, and goes on if the replies show more to do."""
        yield _CHECKED
        insertion = self._prepare(model, body)
        try:
            try:
                replies = yield insertion.trip
            except StoreError as error:
                self._inserter.withdraw(insertion, insertion.stored, error)
                raise
            if insertion.notes:
                self._notes.made(insertion.notes)
            subscribers = replies.pop() if insertion.reads_subscribers else ()
            if not (replies[-1] or subscribers or any(replies[: len(insertion.others)])):
                self._bindings.count.add()
                return insertion.id, insertion.body
            stored: Stored = yield self._inserter.finish(
                insertion, replies, Attempt(subscribers, deadline)
            )
        except OutageError as outage:
            return (yield from self._inserter.despite(outage, insertion))
        return stored

    def _missing_notes(self, model: M, conflicting: list[Term]) -> list[Command]:
        """What the store is still to be told of a binding's prefixes and of its PCF's restart."""
        notes: list[Command] = [*self._bindings.lengths.notes(conflicting)]
        if model.recovery_time and model.pcf_id:
            notes.append(RecoveryNote(model.pcf_id, model.recovery_time))
        return notes and self._notes.missing(notes)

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
