"""The operator's search for bindings, and what a discovery would make of those found."""

import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import msgspec

from nf.bsf.procedures.criteria import Criteria
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.rules import terms
from nf.bsf.rules.choice import advice, choose
from nf.bsf.rules.matching import Filters, Query, Session
from nf.bsf.rules.record import Binding
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.sbi.types import format_time

Advance = Callable[[int], None]
"""Is told how many more bindings have been looked at."""

_Batch = tuple[str, list[Binding[Any]]]
"""Bindings, after the name of their kind."""


class FoundBinding(msgspec.Struct, frozen=True, rename="camel"):
    id: str
    kind: str
    created: str
    age_seconds: int
    binding: dict[str, Any]

    @classmethod
    def of(cls, kind: str, binding: Binding[Any]) -> "FoundBinding":
        created = binding.record.created
        age = max(0, round(time.time() - created / 1000))
        body = msgspec.json.decode(binding.record.body)
        return cls(binding.id.decode(), kind, format_time(created // 1000), age, body)


@dataclass(frozen=True, slots=True)
class Contest:
    """Several bindings match an address."""

    matches: int
    winner: str | None
    """The id of the one that a discovery answers with."""
    filters: list[str]
    """Without a winner, the query parameters that would lead to one."""


@dataclass(frozen=True, slots=True)
class Findings:
    bindings: list[FoundBinding]
    more: bool
    """The limit has cut the list short."""
    contest: Contest | None


class Search:
    def __init__(
        self, stores: Sequence[BindingStore[Any]], discovery: Discovery, settings: BsfSettings
    ) -> None:
        self._stores = stores
        self._discovery = discovery
        self._settings = settings

    async def find(self, wanted: Criteria, limit: int, examined: Advance) -> Findings:
        found: dict[bytes, tuple[str, Binding[Any]]] = {}
        async for kind, batch in self.matching(wanted, examined):
            found |= {binding.id: (kind, binding) for binding in batch}
            if len(found) > limit:
                break
        matches, contest = list(found.values()), None
        as_a_query = (wanted.pcf, wanted.pcf_id, wanted.subnet) == (None, None, None)
        if wanted.address is not None and as_a_query and len(matches) > 1:
            contest = self._contest([binding for _, binding in matches])
        shown = [FoundBinding.of(*match) for match in matches[:limit]]
        return Findings(shown, len(matches) > limit, contest)

    async def matching(self, wanted: Criteria, examined: Advance) -> AsyncIterator[_Batch]:
        """In bounded batches. It scans the store if no index serves `wanted`."""
        async for kind, batch in self._candidates(wanted):
            examined(len(batch))
            yield kind, [binding for binding in batch if wanted.admit(binding.model)]

    async def _candidates(self, wanted: Criteria) -> AsyncIterator[_Batch]:
        if term := wanted.address_term:
            sessions, dnn = [], (wanted.dnn or "").lower()
            for supi, gpsi in product(wanted.supis or [""], wanted.gpsis or [""]):
                filters = Filters(supi, gpsi, dnn, "", wanted.ip_domain)
                sessions += await self._discovery.bindings(Query("", (term,), filters))
            yield SessionKind.name, sessions
            return
        for store in self._stores:
            async for batch in _batches(store, wanted):
                yield store.kind.name, batch

    def _contest(self, matches: list[Session]) -> Contest:
        if winner := choose(matches, self._settings):
            return Contest(len(matches), winner.id.decode(), [])
        return Contest(len(matches), None, advice(matches, self._settings).filters)


async def _batches(store: BindingStore[Any], wanted: Criteria) -> AsyncIterator[list[Binding[Any]]]:
    if wanted.supi is not None:
        for supi in wanted.supis:
            yield await store.find(terms.supi(supi))
    elif wanted.gpsi is not None:
        for gpsi in wanted.gpsis:
            yield await store.find(terms.gpsi(gpsi))
    else:
        async for batch in store.all() if wanted.pcf_id is None else store.of_pcf(wanted.pcf_id):
            yield batch
