"""Register, update and deregister, for any kind of binding."""

import asyncio
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import Any, Generic

from nf.bsf import metrics
from nf.bsf.model import AnyBinding
from nf.bsf.procedures.exclusion import exclusively
from nf.bsf.procedures.repetition import renew_original
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import documents
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import (
    WRITE_SECONDS,
    Binding,
    Record,
    dated_after,
    digest,
    encode_record,
    now_ms,
    packed,
    token,
)
from nf.bsf.rules.terms import Term, may_be_home, pcf, whole
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, check_deadline
from nf.bsf.store.cleanups import CleanupStore
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.patterns.hashes import pairs
from nf.store.steps import Steps, complete, steps_of

MAX_SHARING = 1024
"""How many bindings may share an address or a route, all of which a discovery must read."""


class Registry(Generic[M]):
    def __init__(
        self,
        store: Store,
        bindings: BindingStore[M],
        subscriptions: Subscriptions,
        settings: BsfSettings,
    ) -> None:
        self.bindings = bindings
        self._kind = bindings.kind
        self._store = store
        self._subscriptions = subscriptions
        self._watched = subscriptions.stored
        self._cleanups = CleanupStore(store)
        self._settings = settings
        self._knows_retries = settings.replace != "never"

    def register(self, document: Any) -> Steps[Binding[M]]:
        """The new binding, or the stored one whose registration this repeats."""
        model, body = documents.accept(self._kind, document, self._settings.dialect)
        found_by = self._kind.terms(model)
        names = list(map(digest, found_by))
        home = names[0] if names and may_be_home(found_by[0]) else self._lone_home(model, body)
        binding_id = home + token()
        record = Record(body, _digests(binding_id, model, names), now_ms())
        new = self.bindings.parse(binding_id, encode_record(record))
        deadline = monotonic() + WRITE_SECONDS
        insertion = self._insert(new, model, found_by, deadline)
        if exclusive := self._kind.exclusive(model):
            return steps_of(self._insert_exclusively(new, exclusive, insertion, deadline))
        return insertion

    async def update(self, binding_id: bytes, patch: Any) -> Binding[M] | None:
        deadline = monotonic() + WRITE_SECONDS
        while old := await self.bindings.get(binding_id):
            before, now = old.record, now_ms()
            model, body = documents.patched(self._kind, before.body, patch, self._settings.dialect)
            moved = model.pcf_id.lower() != old.model.pcf_id.lower()
            digests = _digests(binding_id, model, list(map(digest, self._kind.terms(model))))
            record = Record(body, digests, before.created, now, now if moved else before.adopted)
            new = self.bindings.parse(binding_id, encode_record(record))
            supi = self._kind.supi(model) if self._kind.announces_patches(model) else ""
            watchers = await self._watched.watchers(supi) if supi else ()
            if watchers:
                await self._subscriptions.expect_change(watchers)
            if await self.bindings.rewrite(old, new, deadline):
                if watchers:
                    await self._subscriptions.report_change(watchers)
                return new
        return None

    def deregister(self, binding_id: bytes) -> Steps[bool]:
        subscribed = self._watched.any_exist()
        (stored,) = yield self.bindings.read(binding_id)
        if not stored:
            # This may be the retry of a deletion that no replica confirmed.
            yield self.bindings.confirm(binding_id)
            return False
        binding = self.bindings.parse(binding_id, stored)
        return (yield from self.remove(binding, if_unchanged=False, subscribed=(yield subscribed)))

    def remove(
        self, binding: Binding[M], *, if_unchanged: bool = True, subscribed: bool = True
    ) -> Steps[bool]:
        """With `if_unchanged`, a binding patched since it was judged stays."""
        watchers = ()
        if subscribed and (supi := self._kind.supi(binding.model)):
            (watchers,) = yield self._watched.read_watchers(supi)
        if watchers:
            yield self._subscriptions.expect_change(watchers)
        (deleted,) = yield self.bindings.delete(binding, if_unchanged=if_unchanged)
        if not deleted:
            return False
        self._forget(binding)
        if watchers:
            yield self._subscriptions.report_change(watchers)
        return True

    async def remove_all(self, judged: Iterable[Binding[M]]) -> int:
        return sum(await asyncio.gather(*map(complete, map(self.remove, judged))))

    def _insert(
        self, new: Binding[M], model: M, found_by: list[Term], deadline: float
    ) -> Steps[Binding[M]]:
        bindings = self.bindings
        notes = bindings.note_lengths(found_by)
        if model.pcf_id and model.recovery_time:
            notes.append(self._cleanups.note_recovery(model.pcf_id, model.recovery_time))
        subscribed = self._watched.any_exist()
        # The home bucket comes back from the insertion itself, if it has anything.
        others = self._kind.contested(model)[1:]
        replies = yield bindings.announce(new, list(map(digest, others)))
        while notes:
            yield notes.pop()
        watchers = ()
        if (yield subscribed) and (supi := self._kind.supi(model)):
            (watchers,) = yield self._watched.read_watchers(supi)
        replaced: list[Binding[M]] = []
        for at, term in enumerate(others, -len(others)):
            if replies[at] and replies[at] != [new.id, b""]:
                found = yield bindings.holding(term, replies[at])
                replaced += self._make_room(new, found)
                new = self._after(new, set(found).difference(replaced))
        if watchers:
            yield self._subscriptions.expect_change(watchers)

        check_deadline(deadline)
        (crowd,) = yield bindings.insert_alone(new)
        if crowd:
            new, more = yield self._join(new, pairs(crowd), watchers, deadline)
            replaced += more
        else:
            bindings.count.add()
        if replaced:
            by_id = {old.id: old for old in replaced if old.id != new.id}
            metrics.REMOVED.labels("replaced").inc((yield self.remove_all(by_id.values())))
        if watchers:
            yield self._subscriptions.report_change(watchers)
        return new

    async def _insert_exclusively(
        self, new: Binding[M], terms: list[Term], insertion: Steps[Binding[M]], deadline: float
    ) -> Binding[M]:
        try:
            async with exclusively(self._store, self.bindings, new.model, terms):
                return await complete(insertion)
        except Problem:
            # What stands in its way may be the binding that this very request made before.
            if kept := await self._repeated(new, await self.bindings.neighbours(new), deadline):
                return kept
            raise

    async def _join(
        self, new: Binding[M], crowd: dict[bytes, bytes], watchers: Sequence[bytes], deadline: float
    ) -> tuple[Binding[M], list[Binding[M]]]:
        """Inserts into a bucket that has entries, unless it repeats one of them.

        Returns the binding that stands, and what is still to be replaced.
        """
        bindings, home = self.bindings, self.bindings.home(new.id)
        neighbours = await bindings.resolve(home, crowd)
        replaced = self._make_room(new, neighbours)
        new = self._after(new, set(neighbours).difference(replaced))
        if kept := await self._repeated(new, neighbours, deadline):
            bindings.drop_hints(new)
            return kept, replaced
        supis = {self._kind.supi(old.model) for old in replaced} - {""}
        lists = await asyncio.gather(*map(self._watched.watchers, supis))
        others = {name for names in lists for name in names}.difference(watchers)
        await self._subscriptions.expect_change(others)

        check_deadline(deadline)
        removed, remaining = await bindings.insert_over(new, replaced, unique=self._knows_retries)
        if not remaining.pop(new.id, None):
            # The same request, sent again, has got in first.
            return await self._join(new, remaining, watchers, deadline)
        bindings.count.add()
        for old in removed:
            self._forget(old)
            metrics.REMOVED.labels("replaced").inc()
        await self._subscriptions.report_change(others)
        # Of two that race, the later sees the earlier here, and never the other way round.
        late = {name: value for name, value in remaining.items() if crowd.get(name) != value}
        waiting = [old for old in replaced if old.id in remaining and old.id not in late]
        return new, waiting + self._replaced(new, await bindings.resolve(home, late))

    async def _repeated(
        self, new: Binding[M], neighbours: Sequence[Binding[M]], deadline: float
    ) -> Binding[M] | None:
        if not self._knows_retries:
            return None
        return await renew_original(self.bindings, new, neighbours, deadline)

    def _lone_home(self, model: M, body: bytes) -> bytes:
        """For a binding that names no UE. Equal requests may then be for different UEs, so they
        meet in one bucket only if the first would shut out the second.
        """
        if self._kind.forbids(model, model) is None:
            return token()
        return digest(whole(documents.canonical(body)))

    def _after(self, new: Binding[M], neighbours: Iterable[Binding[M]]) -> Binding[M]:
        record = dated_after(new.record, [each.record for each in neighbours])
        return self.bindings.parse(new.id, encode_record(record))

    def _make_room(self, new: Binding[M], neighbours: Sequence[Binding[M]]) -> list[Binding[M]]:
        """Which of them it replaces; a refusal if too many others remain."""
        replaced = self._replaced(new, neighbours)
        if len(neighbours) - len(replaced) >= MAX_SHARING:
            others = set(neighbours).difference(replaced)
            own = [old for old in others if self._kind.gives_way(new.model, old.model)]
            if own and self._settings.replace != "never":
                return [*replaced, min(own, key=lambda old: old.record.touched)]
            self.bindings.drop_hints(new)
            detail = f"an address or route has reached the limit of {MAX_SHARING} bindings"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        return replaced

    def _replaced(self, new: Binding[M], candidates: Iterable[Binding[M]]) -> list[Binding[M]]:
        policy = self._settings.replace
        return [old for old in candidates if self._kind.replaces(new.model, old.model, policy)]

    def _forget(self, binding: Binding[M]) -> None:
        self.bindings.drop_hints(binding)
        self.bindings.count.remove()


def _digests(binding_id: bytes, model: AnyBinding, names: list[bytes]) -> bytes:
    """`names` are those of the kind's own terms. The PCF's term depends on the id."""
    return packed([*names, digest(pcf(model.pcf_id, binding_id[:2]))] if model.pcf_id else names)
