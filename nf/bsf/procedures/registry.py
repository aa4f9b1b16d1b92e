"""Registration, update and deregistration, for any kind of binding.

The usual registration or deregistration takes one or two trips to Redis (see `nf.store.steps`). If
another binding conflicts with it, or its UE has subscribers, it continues in a coroutine.
`rules.record` explains terms, homes and hints.
"""

import asyncio
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any, Generic

from nf.bsf.lookup import OnLoss, match_of
from nf.bsf.model import AnyBinding
from nf.bsf.procedures.conflicts import Conflicts, exclusively
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import (
    WRITE_SECONDS,
    Binding,
    Record,
    decode_record,
    digest,
    encode_record,
    now_ms,
    packed,
    token,
)
from nf.bsf.rules.terms import Term, may_be_home, pcf, whole
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, check_deadline, has_others, inserted, taken
from nf.bsf.store.maintenance import CleanupStore
from nf.bsf.store.subscriptions import read_subscribers
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.errors import patiently
from nf.store.steps import Steps, complete, steps_of

_LOSS_SECONDS = 10

Stored = tuple[bytes, bytes]
"""A binding's id and its JSON."""


class Registry(Generic[M]):
    """Registers, updates and removes the bindings of one kind, and queues the resulting events."""

    def __init__(
        self,
        store: Store,
        bindings: BindingStore[M],
        subscriptions: Subscriptions,
        settings: BsfSettings,
        on_loss: OnLoss | None = None,
    ) -> None:
        self._on_loss = on_loss
        self.bindings = bindings
        self._kind = bindings.kind
        self._store = store
        self._subscriptions = subscriptions
        self._no_subscriptions = subscriptions.stored.surely_empty
        self._cleanups = CleanupStore(store)
        self._settings = settings
        self._conflicts = Conflicts(bindings, subscriptions, settings, self.remove_all, self._lose)

    def register(self, received: bytes) -> Steps[Stored]:
        """Stores a new binding, and returns its id and JSON.

        A repeated request gets the binding that the first one made, unless `bsf.replace` is `never`
        or `_fallback_home` gives the two different homes.
        """
        model, body = documents.received(self._kind, received, self._settings.dialect)
        if exclusive := self._kind.exclusive(model):
            return steps_of(self._insert_exclusively(model, body, exclusive))
        return self._insert(model, body, monotonic() + WRITE_SECONDS)

    async def update(
        self, binding_id: bytes, patch: Any, found: Callable[[bytes], None]
    ) -> Binding[M] | None:
        """Patches a binding, if it exists. `found` is called with its JSON before the patch."""
        deadline = monotonic() + WRITE_SECONDS
        while old := await self.bindings.get(binding_id):
            found(old.record.body)
            before, now = old.record, now_ms()
            model, body = documents.patched(self._kind, before.body, patch, self._settings.dialect)
            moved = model.pcf_id.lower() != old.model.pcf_id.lower()
            names = list(map(digest, self._kind.terms(model)))
            if model.pcf_id:
                names.append(_pcf_digest(model, binding_id))
            record = Record(
                body, packed(names), before.created, now, now if moved else before.adopted
            )
            new = self.bindings.of(binding_id, record)
            supi = self._kind.supi(model) if self._kind.announces_patches(model) else ""
            subscribers = await self._subscriptions.stored.subscribers(supi) if supi else ()
            if subscribers:
                await self._subscriptions.expect_change(subscribers)
            if await self.bindings.rewrite(old, new, deadline):
                if subscribers:
                    await self._subscriptions.report_change(subscribers)
                return new
        return None

    def deregister(self, binding_id: bytes) -> Steps[bytes]:
        """Removes a binding by its id. Returns its JSON, or nothing if there was none."""
        bindings = self.bindings
        if self._store.in_order and self._no_subscriptions():
            if not (stored := taken((yield bindings.take(binding_id)))):
                return b""
            bindings.forget(binding_id, record := decode_record(stored))
            return record.body
        (stored,) = yield self._store.reads(bindings.read(binding_id))
        if stored:
            binding = bindings.parse(binding_id, stored)
            removed = yield from self.remove(binding, if_unchanged=False)
            return binding.record.body if removed else b""
        # This may be the retry of a deletion that no replica confirmed.
        yield bindings.confirm(binding_id)
        return b""

    def remove(self, binding: Binding[M], *, if_unchanged: bool = True) -> Steps[bool]:
        """Removes a binding. With `if_unchanged`, it stays if it has changed since it was read."""
        subscribers = ()
        if not self._no_subscriptions() and (supi := self._kind.stored_supi(binding.record.body)):
            (subscribers,) = yield self._store.reads(read_subscribers(supi))
        if subscribers:
            yield self._subscriptions.expect_change(subscribers)
        (deleted,) = yield self.bindings.delete(binding, if_unchanged=if_unchanged)
        if not deleted:
            return False
        self.bindings.forget(binding.id, binding.record)
        if subscribers:
            yield self._subscriptions.report_change(subscribers)
        return True

    async def remove_all(self, judged: Iterable[Binding[M]]) -> int:
        """Removes the bindings that have not changed since they were read, and says how many."""
        return sum(await asyncio.gather(*map(complete, map(self.remove, judged))))

    async def remove_lost(self, binding: Binding[M], *, if_unchanged: bool = True) -> bool:
        """Removes a binding whose session is gone, though its PCF has not said so."""
        if removed := await complete(self.remove(binding, if_unchanged=if_unchanged)):
            # A repetition of the removal would no longer find the binding.
            await patiently(lambda: self._lose(binding), _LOSS_SECONDS)
        return removed

    async def _lose(self, binding: Binding[M]) -> None:
        if self._on_loss:
            await self._on_loss(match_of(binding.record.body), binding.record.created / 1000)

    def _insert(self, model: M, body: bytes, deadline: float) -> Steps[Stored]:
        """Writes the hints and then the record, or hands the registration to `Conflicts`."""
        kind, bindings, store = self._kind, self.bindings, self._store
        conflicting = kind.conflict_terms(model)
        binding_id, names, record = self._record(model, body, conflicting + kind.other_terms(model))
        hints = bindings.first_hints(binding_id, names)
        notes = bindings.note_lengths(conflicting)
        if model.recovery_time and model.pcf_id:
            notes.append(self._cleanups.note_recovery(model.pcf_id, model.recovery_time))
        # The home bucket need not be read, since the insertion itself fails if it has anything.
        reads = [*map(bindings.read_bucket, names[1 : len(conflicting)])] if conflicting[1:] else []
        if not self._no_subscriptions() and (supi := kind.supi(model)):
            reads.append(read_subscribers(supi))

        alone = True
        # A store with a memory limit may refuse a hint and yet take the record that follows it.
        if reads or notes or not (store.in_order and store.dialer.embedded):
            replies = yield store.writes(*hints, *reads)
            while notes:
                yield notes.pop()
            alone = not any(has_others(seen, binding_id) for seen in replies[len(hints) :])
            hints = []
        if alone:
            check_deadline(deadline)
            insertion = bindings.insertion(binding_id, encode_record(record))
            replies = yield store.writes(*hints, insertion)
            if inserted(replies[-1]):
                bindings.count.add()
                return binding_id, body
        new = yield self._conflicts.insert(bindings.of(binding_id, record), conflicting, deadline)
        return new.id, new.record.body

    async def _insert_exclusively(self, model: M, body: bytes, terms: list[Term]) -> Stored:
        deadline, bindings = monotonic() + WRITE_SECONDS, self.bindings
        try:
            async with exclusively(self._store, bindings, model, terms):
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
        home = names[0] if names and may_be_home(found_by[0]) else self._fallback_home(model, body)
        binding_id = home + token()
        if model.pcf_id:
            names.append(_pcf_digest(model, binding_id))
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


def _pcf_digest(model: AnyBinding, binding_id: bytes) -> bytes:
    """The digest of the PCF's term. Unlike a kind's own terms, it depends on the binding's id."""
    return digest(pcf(model.pcf_id, binding_id[:2]))
