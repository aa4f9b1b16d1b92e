"""Registrations that conflict with stored bindings. `rules.record` explains home, bucket and hint.

A new binding may replace those that have its address. A registration that is sent again keeps its
binding, and so its Location, unless `bsf.replace` is `never`.
"""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Generic

from nf.bsf import metrics
from nf.bsf.procedures.rechecks import Writer
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules.documents import canonical
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import DIGEST_LENGTH, Binding, Record, came_after, dated_after, digest
from nf.bsf.rules.staleness import RemovalReason, shows_restart
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, check_deadline
from nf.sbi.problem import Problem
from nf.store.commands import pairs
from nf.store.errors import StoreError
from nf.store.steps import all_replies, complete

MAX_SHARING = 1024
"""How many bindings may share an address or a route, all of which a discovery must read."""


class CrowdedError(Problem):
    """The refusal of one more binding for an address that has `MAX_SHARING`."""

    def __init__(self) -> None:
        detail = f"an address or route has reached the limit of {MAX_SHARING} bindings"
        super().__init__(403, "INSUFFICIENT_RESOURCES", detail)


@dataclass(slots=True)
class Attempt(Generic[M]):
    """One attempt at a registration that has met other bindings."""

    subscribers: Sequence[bytes]
    deadline: float
    arrived: int | None = None
    """When the request came, if it has been held since."""
    versions: set[bytes] = field(default_factory=set)
    """The records to withdraw if it fails."""
    later: list[Binding[M]] = field(default_factory=list)
    """The bindings that it has met, and that were registered while it was held."""

    def earlier(self, new: Binding[M], met: Iterable[Binding[M]]) -> list[Binding[M]]:
        """Those of the bindings that it has met which came before it. It remembers the others."""
        earlier: list[Binding[M]] = []
        for old in met:
            if old.id != new.id:
                is_later = self.arrived is not None and came_after(old.record, self.arrived)
                (self.later if is_later else earlier).append(old)
        return earlier


class Conflicts(Generic[M]):
    """Finishes a registration that has met other bindings."""

    def __init__(
        self,
        bindings: BindingStore[M],
        subscriptions: Subscriptions,
        writer: Writer,
        settings: BsfSettings,
        *,
        remove_all: Callable[[Iterable[Binding[M]], RemovalReason], Awaitable[int]],
        note_removal: Callable[[Binding[M], RemovalReason], None],
        lose: Callable[[Binding[M]], Awaitable[None]],
    ) -> None:
        self._bindings = bindings
        self._kind = bindings.kind
        self._subscriptions = subscriptions
        self._unless_away = writer.unless_away
        self._settings = settings
        self._knows_retries = settings.replace != "never"
        self._remove_all = remove_all
        self._note_removal = note_removal
        self._lose = lose

    async def settle(
        self,
        new: Binding[M],
        at_home: Sequence[bytes] | None,
        elsewhere: Mapping[bytes, Sequence[bytes]],
        attempt: Attempt[M],
    ) -> tuple[Binding[M], bool]:
        """Completes the storing of a binding, and removes the bindings that it replaces.

        Its hints are written, and so is its record unless `at_home` has the entries of its home.
        `elsewhere` has what the buckets of its other conflict terms held before, by their digests.
        Returns the binding, or the stored one if the request is a repetition, and whether it has
        replaced any. A held registration is itself removed if a later one would have replaced it.
        """
        bindings, written = self._bindings, new
        buckets = {**elsewhere, new.id[:DIGEST_LENGTH]: at_home or ()}
        seen = {name: set(bucket[::2]) for name, bucket in buckets.items()}
        replaced: list[Binding[M]] = []
        try:
            for name, bucket in elsewhere.items():
                found = await complete(bindings.resolve(name, bucket))
                earlier = attempt.earlier(new, (old for old in found if old.record.has(name)))
                replaced += [old for old in self._make_room(new, earlier) if _preceded(old, seen)]
                new = self._dated_after(new, set(earlier).difference(replaced))
            if at_home:
                await self._expect_change(attempt.subscribers)
                new, more = await self._join(new, at_home, attempt)
                replaced += more
            elif new.stored != written.stored:
                await bindings.rewrite(written, new, math.inf)
        except CrowdedError:
            if at_home:
                bindings.drop_hints((written.id, written.record))
            elif await bindings.delete(written, if_unchanged=True):
                bindings.forget((written.id, written.record))
            raise
        if by_id := {old.id: old for old in replaced if old.id != new.id}:
            # A withdrawal could now leave the UE with neither binding.
            attempt.versions.clear()
            removed = await self._remove_all(by_id.values(), "replaced")
            metrics.REMOVED.labels("replaced").inc(removed)
            await self._lose_if_restarted(by_id.values(), new)
        if self._is_overruled(new, attempt):
            stored = await bindings.get(new.id)
            if not (stored and await self._remove_all([stored], "replaced")):
                bindings.drop_hints((new.id, new.record))
        return new, bool(at_home or by_id)

    async def reserve_room(self, old: Binding[M], new: Binding[M]) -> None:
        """Raises 403 if a patch gives a binding an address that `MAX_SHARING` others have."""
        gained = new.hinted - old.hinted
        for name in gained.intersection(map(digest, self._kind.conflict_terms(new.model))):
            if not await complete(self._bindings.reserve(new.id, name, MAX_SHARING)):
                raise CrowdedError

    async def _join(
        self, new: Binding[M], bucket: Sequence[bytes], attempt: Attempt[M]
    ) -> tuple[Binding[M], list[Binding[M]]]:
        """Inserts a binding into a home that has entries, unless it repeats one of them.

        Returns the binding that is now stored, and those that are still to be replaced.
        """
        bindings, home = self._bindings, new.id[:DIGEST_LENGTH]
        neighbours = attempt.earlier(new, await complete(bindings.resolve(home, bucket)))
        replaced = self._make_room(new, neighbours)
        if self._is_overruled(new, attempt):
            return new, replaced
        new = self._dated_after(new, set(neighbours).difference(replaced))
        if kept := await self.renew_original(new, neighbours, attempt.deadline):
            bindings.drop_hints((new.id, new.record))
            return kept, replaced
        supis = {self._kind.supi(old.model) for old in replaced} - {""}
        looks = asyncio.gather(*map(self._subscriptions.stored.subscribers, supis))
        lists = await self._unless_away(looks, [])
        others = {name for names in lists for name in names}.difference(attempt.subscribers)
        await self._expect_change(others)

        check_deadline(attempt.deadline)
        if not replaced:
            # Otherwise the UE would be left with neither binding.
            attempt.versions.add(new.stored)
        removed, after = await bindings.insert_over(new, replaced, unique=self._knows_retries)
        entries, remaining = pairs(bucket), pairs(after)
        if not remaining.pop(new.id, None):
            # The same request, sent again, has got in first.
            return await self._join(new, after, attempt)
        bindings.count.add()
        for old in removed:
            bindings.forget((old.id, old.record))
            metrics.REMOVED.labels("replaced").inc()
            self._note_removal(old, "replaced")
        await self._subscriptions.report_change(others)
        await self._lose_if_restarted(removed, new)
        # Of two registrations that race, the later sees the earlier here, and never the reverse.
        late = {name: value for name, value in remaining.items() if entries.get(name) != value}
        waiting = [old for old in replaced if old.id in remaining and old.id not in late]
        latecomers = await complete(bindings.resolve(home, [*chain(*late.items())]))
        return new, waiting + self._replaced(new, attempt.earlier(new, latecomers))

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
        # The record must change, or a failure of the first request could still withdraw it.
        created = new.record.created + (new.record.created == original.record.created)
        record = Record(original.record.body, digests, created, new.record.updated)
        renewed = bindings.of(original.id, record)
        # The first answer may have been lost in a failover, and some of the hints with it.
        await self._unless_away(all_replies(bindings.put_hints(original.id, original.hinted)), [])
        if await bindings.rewrite(original, renewed, deadline):
            return renewed
        # If the original still has the same body, another repetition has renewed it just now.
        if (current := await bindings.get(original.id)) and _repeats(new, current):
            await bindings.confirm(current.id)
            return current
        return None

    async def _expect_change(self, subscribers: Iterable[bytes]) -> None:
        await self._unless_away(self._subscriptions.expect_change(subscribers), None)

    def _is_overruled(self, new: Binding[M], attempt: Attempt[M]) -> bool:
        return any(
            self._replaced(later, [new]) or (self._knows_retries and _repeats(later, new))
            for later in attempt.later
        )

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
            raise CrowdedError
        return replaced

    def _replaced(self, new: Binding[M], candidates: Iterable[Binding[M]]) -> list[Binding[M]]:
        policy = self._settings.replace
        return [old for old in candidates if self._kind.replaces(new.model, old.model, policy)]


def _preceded(old: Binding[M], seen: Mapping[bytes, set[bytes]]) -> bool:
    """Whether `old` was already in every bucket that it shares with a new binding.

    On a cluster, each of two racing registrations may be first in another bucket. They must not
    remove each other.
    """
    return all(old.id in ids for name, ids in seen.items() if old.record.has(name))


def _repeats(new: Binding[M], old: Binding[M]) -> bool:
    ours, theirs = new.record.body, old.record.body
    return ours == theirs or (new.model == old.model and canonical(ours) == canonical(theirs))
