"""The operator's removal of bindings. Subscribers hear of each, as if its PCF had deregistered."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from nf.base.errors import NotFoundError
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.search import FoundBinding
from nf.bsf.rules.record import is_id, now_ms


class Removal:
    def __init__(self, registries: Sequence[Registry[Any]]) -> None:
        self._registries = registries

    async def delete(self, ids: Iterable[str], *, dry_run: bool) -> list[FoundBinding]:
        """Takes ids or Locations. If one is unknown, none is removed."""
        targets = []
        for name in dict.fromkeys(given.rpartition("/")[2] for given in ids):
            matches = [
                (registry, binding)
                for registry in self._registries
                if is_id(name) and (binding := await registry.bindings.get(name.encode()))
            ]
            if not matches:
                raise NotFoundError(f"there is no binding {name}")
            targets += matches
        for registry, binding in () if dry_run else targets:
            await registry.remove(binding, if_unchanged=False)
        return [FoundBinding.of(registry.bindings.kind.name, b) for registry, b in targets]

    async def purge(self, pcf_id: str, *, dry_run: bool, progress: Callable[[int], None]) -> int:
        """Removes a PCF's bindings, but for those that it makes meanwhile. Returns how many."""
        started, total = now_ms(), 0
        for registry in self._registries:
            async for batch in registry.bindings.of_pcf(pcf_id):
                older = [binding for binding in batch if binding.record.created <= started]
                count = len(older) if dry_run else await registry.remove_all(older)
                total += count
                progress(count)
        return total
