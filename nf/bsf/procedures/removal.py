"""The operator's removal of bindings. Subscribers hear of each, as if its PCF had deregistered."""

import asyncio
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from nf.base.errors import NotFoundError, UnavailableError
from nf.base.names import id_in
from nf.bsf.procedures.criteria import Criteria
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.search import Advance, FoundBinding, Search
from nf.bsf.rules.record import Binding, is_id, now_ms
from nf.sbi.problem import Problem
from nf.store.errors import StoreError
from nf.store.steps import complete

SAMPLE_SIZE = 10
_AT_ONCE = 200

_Target = tuple[str, Binding[Any]]


@dataclass(slots=True)
class Removed:
    """What has gone, or in a dry run what would go."""

    keep: int
    """How many of the bindings are kept to be shown."""
    count: int = 0
    bindings: list[FoundBinding] = field(default_factory=list)
    uncertain: int = 0
    """How many the store was asked to remove, and did not answer for."""

    def add(self, kind: str, binding: Binding[Any]) -> None:
        self.count += 1
        if len(self.bindings) < self.keep:
            self.bindings.append(FoundBinding.of(kind, binding))


class InterruptedRemovalError(UnavailableError):
    def __init__(self, cause: Exception, removed: Removed) -> None:
        super().__init__(f"the store failed: {cause}")
        self.removed = removed


class Removal:
    def __init__(self, registries: Sequence[Registry[Any]], search: Search) -> None:
        self._registries = {registry.bindings.kind.name: registry for registry in registries}
        self._search = search

    async def delete(self, ids: Iterable[str], *, dry_run: bool) -> Removed:
        """Takes ids or Locations. If one is unknown, none is removed."""
        targets: list[_Target] = []
        for name in dict.fromkeys(map(id_in, ids)):
            matches = [
                (kind, binding)
                for kind, registry in self._registries.items()
                if is_id(name) and (binding := await registry.bindings.get(name.encode()))
            ]
            if not matches:
                raise NotFoundError(f"there is no binding {name}")
            targets += matches
        with _accounted(len(targets), dry_run) as removed:
            await self._remove(targets, removed, dry_run=dry_run, if_unchanged=False)
        return removed

    async def purge(self, wanted: Criteria, *, dry_run: bool, examined: Advance) -> Removed:
        """Removes the bindings that match, but for those that a PCF makes meanwhile."""
        started = now_ms()
        with _accounted(SAMPLE_SIZE, dry_run) as removed:
            async for kind, batch in self._search.matching(wanted, examined):
                older = [(kind, binding) for binding in batch if binding.record.created <= started]
                await self._remove(older, removed, dry_run=dry_run, if_unchanged=True)
        return removed

    async def _remove(
        self, targets: Sequence[_Target], removed: Removed, *, dry_run: bool, if_unchanged: bool
    ) -> None:
        async def remove(kind: str, binding: Binding[Any]) -> bool:
            registry = self._registries[kind]
            return dry_run or await complete(registry.remove(binding, if_unchanged=if_unchanged))

        for start in range(0, len(targets), _AT_ONCE):
            part = targets[start : start + _AT_ONCE]
            outcomes = await asyncio.gather(*(remove(*t) for t in part), return_exceptions=True)
            for target, outcome in zip(part, outcomes, strict=True):
                if outcome is True:
                    removed.add(*target)
            if failures := [each for each in outcomes if isinstance(each, BaseException)]:
                removed.uncertain = len(failures)
                raise failures[0]


@contextlib.contextmanager
def _accounted(keep: int, dry_run: bool) -> Iterator[Removed]:
    """Makes a failure say how far the removal got."""
    removed = Removed(keep)
    try:
        yield removed
    except (StoreError, Problem) as error:
        raise InterruptedRemovalError(error, Removed(keep) if dry_run else removed) from error
