"""The update and the removal of a binding of any kind. `registration` has how one is made.

A deregistration is one trip to Redis (see `nf.store.steps`). Its hints and its event follow the
answer, and `rechecks` sees to it that no subscriber is left out.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any, Generic, cast

from nf.base.tasks import Gathering
from nf.bsf.lookup import OnLoss, match_of
from nf.bsf.procedures.conflicts import Conflicts
from nf.bsf.procedures.rechecks import Writer
from nf.bsf.procedures.registration import Registrar
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import (
    WRITE_SECONDS,
    Binding,
    Record,
    came_after,
    decode_record,
    digest,
    now_ms,
    packed,
    pcf_digest,
)
from nf.bsf.rules.staleness import REMOVALS, RemovalReason
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, Entry
from nf.events.model import Event
from nf.events.recorder import Recorder
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError
from nf.store.failover.held import HeldError
from nf.store.steps import Steps


class Registry(Generic[M]):
    """Registers, updates and removes the bindings of one kind, and queues the resulting events."""

    def __init__(
        self,
        store: Store,
        bindings: BindingStore[M],
        subscriptions: Subscriptions,
        writer: Writer,
        settings: BsfSettings,
        recorder: Recorder,
        on_loss: OnLoss | None = None,
    ) -> None:
        self._recorder = recorder
        self._on_loss = on_loss
        self.bindings = bindings
        self._kind = bindings.kind
        self._subscriptions = subscriptions
        self._unwatched = subscriptions.stored.watched.excludes
        self._writer = writer
        self._settings = settings
        self._deregistered = Gathering(self._follow_deregistrations)
        self._held = store.held
        self._conflicts = Conflicts(
            bindings,
            subscriptions,
            writer,
            settings,
            remove_all=self.remove_all,
            note_removal=self._note_removal,
            lose=self._lose,
        )
        registrar = Registrar(store, bindings, self._conflicts, subscriptions, writer, settings)
        self.register = registrar.register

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
                names.append(pcf_digest(model.pcf_id, binding_id[:2]))
            updated, adopted = max(now, before.updated), now if moved else before.adopted
            record = Record(body, packed(names), before.created, updated, adopted)
            new = self.bindings.of(binding_id, record)
            await self._conflicts.reserve_room(old, new)
            # Even if the patch raises no event, the one at its removal says what it has become.
            subscribers = await self._expect_change(self._kind.supi(model))
            if await self.bindings.rewrite(old, new, deadline, self._writer.doubt):
                if subscribers:
                    await self._subscriptions.report_change(subscribers)
                return new
        return None

    def deregister(self, binding_id: bytes) -> Steps[bytes]:
        """Removes a binding by its id. Returns its JSON, or nothing if there was none.

        Raises HeldError if its primary is away.
        """
        arrived = monotonic()
        try:
            stored, deleted = yield self.bindings.take(binding_id)
        except OutageError as outage:
            raise self._hold_deregistration(binding_id, arrived, outage) from None
        except StoreError:
            self._writer.doubt()
            raise
        if not deleted:
            return b""
        if not stored:
            # The two commands were retried, and the deletion came first.
            self._writer.doubt()
            return b"{}"
        self._deregistered.add((binding_id, record := decode_record(stored)))
        return record.body

    def _hold_deregistration(
        self, binding_id: bytes, arrived: float, outage: OutageError
    ) -> HeldError[bytes]:
        arrived_ms, may_be_done = now_ms() - int((monotonic() - arrived) * 1000), not outage.unsent

        async def deregister() -> bytes:
            nonlocal may_be_done
            while binding := await self.bindings.get(binding_id):
                # A later session with the same addresses may have been given this binding.
                if came_after(binding.record, arrived_ms):
                    return binding.record.body
                was_done, may_be_done = may_be_done, True
                if await self.bindings.delete(binding, if_unchanged=True):
                    self._deregistered.add((binding_id, binding.record))
                    return binding.record.body
                may_be_done = was_done
            await self.bindings.confirm(binding_id)
            if may_be_done:
                self._writer.doubt()
            return b"{}" if may_be_done else b""

        if may_be_done:
            self._writer.doubt()
        line = self.bindings.home(binding_id)
        return HeldError(outage, self._held.add(deregister, outage, line=line))

    def _follow_deregistrations(self, gone: list[Entry]) -> None:
        self.bindings.forget(*gone)
        for binding_id, record in gone:
            if not self._unwatched(record) and (supi := self._kind.stored_supi(record.body)):
                self._writer.removed(supi, binding_id)

    async def remove(
        self, binding: Binding[M], reason: RemovalReason, *, if_unchanged: bool = True
    ) -> bool:
        """Removes a binding. With `if_unchanged`, it stays if it has changed since it was read."""
        record = binding.record
        supi = "" if self._unwatched(record) else self._kind.stored_supi(record.body)
        subscribers = await self._expect_change(supi)
        if not await self.bindings.delete(binding, if_unchanged=if_unchanged):
            return False
        self.bindings.forget((binding.id, record))
        self._note_removal(binding, reason)
        if subscribers:
            await self._subscriptions.report_change(subscribers)
        return True

    async def remove_all(self, judged: Iterable[Binding[M]], reason: RemovalReason) -> int:
        """Removes the bindings that have not changed since they were read, and says how many."""
        return sum(await asyncio.gather(*(self.remove(each, reason) for each in judged)))

    async def remove_lost(
        self, binding: Binding[M], reason: RemovalReason, *, if_unchanged: bool = True
    ) -> bool:
        """Removes a binding whose session is gone, though its PCF has not said so."""
        current = await self.bindings.get(binding.id)
        if not current or (if_unchanged and current.stored != binding.stored):
            return False
        # This comes first, because after a failure nothing would find a binding that is removed.
        await self._lose(current)
        return await self.remove(current, reason, if_unchanged=if_unchanged)

    def _note_removal(self, binding: Binding[M], reason: RemovalReason) -> None:
        event = Event(binding.record.body, binding.id, kind="change", operation="bsf.remove")
        event.reason, event.detail = reason, REMOVALS[reason]
        self._recorder.write(event)

    async def _expect_change(self, supi: str) -> Sequence[bytes]:
        """Prepares a UE's subscriptions for a change of its bindings, and gives their names."""

        async def prepare() -> Sequence[bytes]:
            if subscribers := await self._subscriptions.stored.subscribers(supi):
                await self._subscriptions.expect_change(subscribers)
            return cast(Sequence[bytes], subscribers)

        return await self._writer.unless_away(prepare(), ()) if supi else ()

    async def _lose(self, binding: Binding[M]) -> None:
        if self._on_loss:
            await self._on_loss(match_of(binding.record.body), binding.record.created / 1000)
