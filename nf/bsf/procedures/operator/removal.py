"""The operator's removal of bindings. Subscribers hear of each, as if its PCF had deregistered."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from nf.base.confirmations import OvertakenError, check_seen, fingerprint
from nf.base.cutoffs import cutoff_in, seen_at
from nf.base.errors import UnavailableError
from nf.base.words import counted, id_in, listed
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.search import Advance, FoundBinding, Search
from nf.bsf.procedures.registry import Registry
from nf.bsf.rules.record import Binding, now_ms
from nf.ops.audit import Audit
from nf.sbi.problem import Problem
from nf.store.errors import StoreError

SAMPLE_SIZE = 10
AT_ONCE = 200
"""How many bindings are removed together."""

_Target = tuple[str, Binding[Any]]


@dataclass(slots=True)
class Removed:
    """The bindings that a removal has removed, or in a dry run would remove."""

    keep: int
    """How many of the bindings are kept to be shown."""
    count: int = 0
    bindings: list[FoundBinding] = field(default_factory=list)
    uncertain: int = 0
    """How many the store was asked to remove, and did not answer for."""
    seen: str = ""
    """What ties a removal to this one, if this is a dry run."""

    def add(self, kind: str, binding: Binding[Any]) -> None:
        self.count += 1
        if len(self.bindings) < self.keep:
            self.bindings.append(FoundBinding.of(kind, binding))


class InterruptedRemovalError(UnavailableError):
    """The store failed during a removal. `removed` says how far that had got."""

    def __init__(self, cause: Exception, removed: Removed) -> None:
        super().__init__(f"the store failed: {cause}")
        self.removed = removed


class Removal:
    """Removes bindings by id or by criteria, and writes the audit entry."""

    def __init__(self, registries: Sequence[Registry[Any]], search: Search) -> None:
        self._registries = {registry.bindings.kind.name: registry for registry in registries}
        self._search = search

    async def delete(
        self, ids: Iterable[str], *, dry_run: bool, audit: Audit, seen: str | None = None
    ) -> Removed:
        """Removes the bindings with these ids or Locations. If one is unknown, none is removed.

        With `seen`, they must be as the dry run has shown them.
        """
        names = list(dict.fromkeys(map(id_in, ids)))
        targets = [await self._search.by_id(name) for name in names]
        check_seen(seen, current := fingerprint([(b.id, b.record.body) for _, b in targets]))
        async with _audited(len(targets), None if dry_run else audit, None) as removed:
            removed.seen = current
            await self._remove(targets, removed, dry_run=dry_run, if_unchanged=seen is not None)
        if names and not removed.count:
            # Somebody was quicker. If that was a removal, this says that the binding is unknown.
            await self._search.by_id(names[0])
            raise OvertakenError
        return removed

    async def purge(
        self,
        wanted: Criteria,
        *,
        dry_run: bool,
        audit: Audit,
        seen: str | None = None,
        examined: Advance = lambda _: None,
    ) -> Removed:
        """Removes the bindings that match, except those registered since the purge began.

        With `seen`, it began with its dry run. A binding that changes between its reading and its
        removal also stays.
        """
        started = now_ms() if seen is None else cutoff_in(seen, str(wanted))
        async with _audited(SAMPLE_SIZE, None if dry_run else audit, wanted) as removed:
            removed.seen = seen_at(started, str(wanted))
            async for kind, batch in self._search.matching(wanted, examined):
                older = [(kind, binding) for binding in batch if binding.record.created <= started]
                await self._remove(older, removed, dry_run=dry_run, if_unchanged=True)
        return removed

    async def _remove(
        self, targets: Sequence[_Target], removed: Removed, *, dry_run: bool, if_unchanged: bool
    ) -> None:
        async def remove(kind: str, binding: Binding[Any]) -> bool:
            registry = self._registries[kind]
            return dry_run or await registry.remove_lost(
                binding, "operator", if_unchanged=if_unchanged
            )

        for start in range(0, len(targets), AT_ONCE):
            part = targets[start : start + AT_ONCE]
            outcomes = await asyncio.gather(*(remove(*t) for t in part), return_exceptions=True)
            for target, outcome in zip(part, outcomes, strict=True):
                if outcome is True:
                    removed.add(*target)
            if failures := [each for each in outcomes if isinstance(each, BaseException)]:
                removed.uncertain = len(failures)
                raise failures[0]


@contextlib.asynccontextmanager
async def _audited(
    keep: int, audit: Audit | None, purged: Criteria | None
) -> AsyncIterator[Removed]:
    """Yields a `Removed` for the block to fill, and writes the audit entry even if the block fails.

    A dry run has no `audit`. `purged` holds the criteria of a purge, and is None for a removal by
    id.
    """
    removed, ending = Removed(keep), ", and then broke off"
    try:
        yield removed
        ending = ""
    except (StoreError, Problem) as error:
        raise InterruptedRemovalError(error, removed if audit else Removed(keep)) from error
    finally:
        what = f"removed {counted(removed.count, 'binding')}{ending}"
        if audit and purged and (removed.count or ending):
            may_be_one_ue = purged.names_ue or (purged.subnet and removed.count <= keep)
            named = removed.bindings if may_be_one_ue else []
            subjects = (b.identity("supi") or b.identity("gpsi") for b in named)
            await audit.record("bindings.purge", what, str(purged), subjects)
        elif audit and (removed.count or ending):
            ues = [" ".join([b.id, b.identity("supi"), *b.addresses]) for b in removed.bindings]
            await audit.record("bindings.delete", what, listed(ues))
