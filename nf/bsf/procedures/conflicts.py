"""Registrations that conflict with stored bindings. `rules.record` explains home, bucket and hint.

A new binding may replace those that have its address. A registration that is sent again keeps its
binding, and so its Location, unless `bsf.replace` is `never`. Under the SamePcf feature, and for
the PCF of an MBS session, only one registration may win, and the others are refused.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from time import monotonic
from typing import Generic

from nf.bsf import metrics
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.documents import canonical
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import SETTLE_SECONDS, WRITE_SECONDS, Binding, Record, dated_after, digest
from nf.bsf.rules.staleness import shows_restart
from nf.bsf.rules.terms import Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, check_deadline, has_others
from nf.sbi.problem import Problem, busy
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.lease import Lease

MAX_SHARING = 1024
"""How many bindings may share an address or a route, all of which a discovery must read."""


class Conflicts(Generic[M]):
    """Finishes a registration that may meet other bindings, or whose UE has subscribers."""

    def __init__(
        self,
        bindings: BindingStore[M],
        subscriptions: Subscriptions,
        settings: BsfSettings,
        remove_all: Callable[[Iterable[Binding[M]]], Awaitable[int]],
        lose: Callable[[Binding[M]], Awaitable[None]],
    ) -> None:
        self._bindings = bindings
        self._kind = bindings.kind
        self._subscriptions = subscriptions
        self._settings = settings
        self._knows_retries = settings.replace != "never"
        self._remove_all = remove_all
        self._lose = lose

    async def insert(self, new: Binding[M], terms: Sequence[Term], deadline: float) -> Binding[M]:
        """Stores a binding whose hints are written, and removes the bindings that it replaces.

        `terms` are its `Kind.conflict_terms`. Returns the binding, or the stored one if the request
        is a repetition.
        """
        bindings = self._bindings
        # The home bucket comes back from the insertion itself, if it has anything.
        elsewhere = [(term, bindings.bucket(term)) for term in terms[1:]]
        supi = self._kind.supi(new.model)
        subscribers = await self._subscriptions.stored.subscribers(supi) if supi else []
        replaced: list[Binding[M]] = []
        for term, reply in elsewhere:
            if has_others(bucket := await reply, new.id):
                found = await bindings.holding(term, bucket)
                replaced += self._make_room(new, found)
                new = self._dated_after(new, set(found).difference(replaced))
        if subscribers:
            await self._subscriptions.expect_change(subscribers)

        check_deadline(deadline)
        if entries := await bindings.insert_alone(new):
            new, more = await self._join(new, entries, subscribers, deadline)
            replaced += more
        else:
            bindings.count.add()
        if replaced:
            by_id = {old.id: old for old in replaced if old.id != new.id}
            metrics.REMOVED.labels("replaced").inc(await self._remove_all(by_id.values()))
            await self._lose_if_restarted(by_id.values(), new)
        if subscribers:
            await self._subscriptions.report_change(subscribers)
        return new

    async def _join(
        self,
        new: Binding[M],
        entries: dict[bytes, bytes],
        subscribers: Sequence[bytes],
        deadline: float,
    ) -> tuple[Binding[M], list[Binding[M]]]:
        """Inserts a binding into a home that has entries, unless it repeats one of them.

        Returns the binding that is now stored, and those that are still to be replaced.
        """
        bindings, home = self._bindings, self._bindings.home(new.id)
        neighbours = await bindings.resolve(home, entries)
        replaced = self._make_room(new, neighbours)
        new = self._dated_after(new, set(neighbours).difference(replaced))
        if kept := await self.renew_original(new, neighbours, deadline):
            bindings.drop_hints(new.id, new.record)
            return kept, replaced
        supis = {self._kind.supi(old.model) for old in replaced} - {""}
        lists = await asyncio.gather(*map(self._subscriptions.stored.subscribers, supis))
        others = {name for names in lists for name in names}.difference(subscribers)
        await self._subscriptions.expect_change(others)

        check_deadline(deadline)
        removed, remaining = await bindings.insert_over(new, replaced, unique=self._knows_retries)
        if not remaining.pop(new.id, None):
            # The same request, sent again, has got in first.
            return await self._join(new, remaining, subscribers, deadline)
        bindings.count.add()
        for old in removed:
            bindings.forget(old.id, old.record)
            metrics.REMOVED.labels("replaced").inc()
        await self._subscriptions.report_change(others)
        await self._lose_if_restarted(removed, new)
        # Of two registrations that race, the later sees the earlier here, and never the reverse.
        late = {name: value for name, value in remaining.items() if entries.get(name) != value}
        waiting = [old for old in replaced if old.id in remaining and old.id not in late]
        return new, waiting + self._replaced(new, await bindings.resolve(home, late))

    async def renew_original(
        self, new: Binding[M], neighbours: Sequence[Binding[M]], deadline: float
    ) -> Binding[M] | None:
        """If `new` repeats a neighbour, dates that neighbour as registered now and returns it.

        The request may be for a later session that has the address of an earlier one, whose binding
        was never deregistered. That binding is then in use again, and must not be removed as stale.
        """
        originals = [each for each in neighbours if self._knows_retries and _repeats(new, each)]
        if not originals:
            return None
        bindings, original = self._bindings, min(originals, key=lambda binding: binding.id)
        digests = bindings.with_all_terms(original).digests
        record = Record(original.record.body, digests, new.record.created)
        renewed = bindings.of(original.id, record)
        # The first answer may have been lost in a failover, and some of the hints with it.
        for reply in bindings.put_hints(original.id, original.hinted):
            await reply
        if await bindings.rewrite(original, renewed, deadline):
            return renewed
        # If the original still has the same body, another repetition has renewed it just now.
        if (current := await bindings.get(original.id)) and _repeats(new, current):
            await bindings.confirm(current.id)
            return current
        return None

    async def _lose_if_restarted(self, replaced: Iterable[Binding[M]], new: Binding[M]) -> None:
        """The clean-up after a restart would miss the bindings that are replaced before it runs."""
        for old in replaced:
            if shows_restart(old, new.model):
                # The new binding is stored, so its registration has succeeded.
                with contextlib.suppress(StoreError):
                    await self._lose(old)

    def _dated_after(self, new: Binding[M], neighbours: Iterable[Binding[M]]) -> Binding[M]:
        record = dated_after(new.record, [each.record for each in neighbours])
        return self._bindings.of(new.id, record)

    def _make_room(self, new: Binding[M], neighbours: Sequence[Binding[M]]) -> list[Binding[M]]:
        """The neighbours that `new` replaces.

        If `MAX_SHARING` others would remain, the oldest that `Kind.may_evict` allows is replaced
        too. Raises 403 if there is no such binding, or if `bsf.replace` is `never`.
        """
        replaced = self._replaced(new, neighbours)
        if len(neighbours) - len(replaced) >= MAX_SHARING:
            others = set(neighbours).difference(replaced)
            own = [old for old in others if self._kind.may_evict(new.model, old.model)]
            if own and self._settings.replace != "never":
                return [*replaced, min(own, key=lambda old: old.record.touched)]
            self._bindings.drop_hints(new.id, new.record)
            detail = f"an address or route has reached the limit of {MAX_SHARING} bindings"
            raise Problem(403, "INSUFFICIENT_RESOURCES", detail)
        return replaced

    def _replaced(self, new: Binding[M], candidates: Iterable[Binding[M]]) -> list[Binding[M]]:
        policy = self._settings.replace
        return [old for old in candidates if self._kind.replaces(new.model, old.model, policy)]


def _repeats(new: Binding[M], old: Binding[M]) -> bool:
    ours, theirs = new.record.body, old.record.body
    return ours == theirs or (new.model == old.model and canonical(ours) == canonical(theirs))


@contextlib.asynccontextmanager
async def exclusively(
    store: Store, bindings: BindingStore[M], new: M, terms: Sequence[Term]
) -> AsyncIterator[None]:
    """Refuses `new` if a binding forbids it, and holds off competing registrations meanwhile.

    Competing registrations have different addresses, so their records are in different Redis slots.
    Each therefore takes a lease on the `terms` that they share. The lease outlasts any registration
    that may still commit.
    """
    give_up = monotonic() + WRITE_SECONDS / 2
    async with contextlib.AsyncExitStack() as stack:
        for term in sorted(terms):
            lease = Lease(store, f"bsf:{digest(term).decode()}")
            while not await lease.hold(SETTLE_SECONDS):
                await _refuse_if_forbidden(bindings, new, terms)
                if monotonic() > give_up:
                    raise busy("another registration for the same combination is under way")
                await asyncio.sleep(0.005)
            stack.push_async_callback(lease.release)
        await _refuse_if_forbidden(bindings, new, terms)
        yield


async def _refuse_if_forbidden(bindings: BindingStore[M], new: M, terms: Sequence[Term]) -> None:
    """Raises 403 if a binding forbids `new`, unless `new` shows that its PCF has restarted since.

    Millions of bindings may share a term, so this reads a small sample first and then larger ones.
    """
    for term in terms:
        size, complete = 8, False
        while not complete:
            found, complete = await bindings.sample(term, size)
            for existing in sorted(found, key=lambda binding: -binding.record.created):
                pcf = bindings.kind.forbids(existing.model, new)
                if pcf is not None and not shows_restart(existing, new):
                    detail = "another binding already names a PCF for this"
                    raise Problem(403, "EXISTING_BINDING_INFO_FOUND", detail, members=pcf)
            size *= 8
