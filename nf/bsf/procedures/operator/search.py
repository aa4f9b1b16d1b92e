"""The operator's search for bindings, and what a discovery would make of those found."""

from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from itertools import product
from time import monotonic
from typing import Any

import msgspec

from nf.base import clock
from nf.base.errors import NotFoundError
from nf.base.paging import Page
from nf.base.words import id_in
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.cursors import Cursor
from nf.bsf.rules import terms
from nf.bsf.rules.choice import advice, choose
from nf.bsf.rules.kinds import MbsKind
from nf.bsf.rules.matching import ADDRESS_KINDS, Filters, Query, Session
from nf.bsf.rules.record import DIGEST_LENGTH, Binding, is_id
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.rules.terms import Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, Walk
from nf.sbi.types import format_time
from nf.store.patterns.scanning import BATCH

Advance = Callable[[int], None]
"""A callback that is told how many more bindings have been looked at."""

PAGE_SECONDS = 0.3
"""How long the search for one page may scan."""
_SHORTEST_PROBED = 20
_MOST_HOMES = 8
"""How many buckets a cursor may name."""
_PCF_NAMES = ("pcfFqdn", "pcfForUeFqdn", "pcfDiamHost", "pcfSmFqdn")
_PCF_POINTS = ("pcfIpEndPoints", "pcfForUeIpEndPoints", "pcfSmIpEndPoints")

_Batch = tuple[Cursor, str, list[Binding[Any]]]
"""Where to go on, the name of a kind, and bindings of that kind."""


class FoundBinding(msgspec.Struct, frozen=True, rename="camel"):
    id: str
    kind: str
    created: str
    age_seconds: int
    binding: dict[str, Any]

    @classmethod
    def of(cls, kind: str, binding: Binding[Any]) -> "FoundBinding":
        created = binding.record.created / 1000
        age = max(0, round(clock.time() - created))
        body = msgspec.json.decode(binding.record.body)
        return cls(binding.id.decode(), kind, format_time(int(clock.to_wall(created))), age, body)

    @property
    def session(self) -> dict[str, Any]:
        """The binding's JSON if it is for a PDU session, and otherwise empty.

        Another kind may have members of the same names, but nothing has validated those.
        """
        return self.binding if self.kind == SessionKind.name else {}

    @property
    def addresses(self) -> list[str]:
        return [self.session[name] for name in ADDRESS_KINDS if name in self.session]

    @property
    def slice(self) -> str:
        snssai = self.session.get("snssai", {})
        return "-".join(str(snssai[name]) for name in ("sst", "sd") if name in snssai)

    @property
    def pcf(self) -> str:
        for name in (*_PCF_NAMES, *_PCF_POINTS, "pcfId"):
            match self.binding.get(name):
                case [{"ipv4Address": address} | {"ipv6Address": address}, *_] | (str() as address):
                    return str(address)
        return ""

    def identity(self, name: str) -> str:
        """The binding's `supi` or `gpsi`. A binding for an MBS session has neither."""
        return "" if self.kind == MbsKind.name else self.binding.get(name, "")


@dataclass(frozen=True, slots=True)
class SeveralMatches:
    """What a discovery would answer for an address that several bindings match."""

    matches: int
    chosen: str | None
    """The id of the one that a discovery answers with."""
    filters: list[str]
    """If none is chosen, the query parameters that would lead to one."""


@dataclass(frozen=True, slots=True)
class Findings:
    """The result of a search with a limit."""

    bindings: list[FoundBinding]
    more: bool
    """The limit has cut the list short."""
    several: SeveralMatches | None


class Search:
    """Finds bindings of every kind, through an index if one serves and otherwise by scanning."""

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
        if not found:
            wanted.check_understood()
        matches, several = list(found.values()), None
        as_a_query = (wanted.pcf, wanted.pcf_id, wanted.subnet) == (None, None, None)
        if wanted.address is not None and as_a_query and len(matches) > 1:
            several = self._several([binding for _, binding in matches])
        shown = [FoundBinding.of(*match) for match in matches[:limit]]
        return Findings(shown, len(matches) > limit, several)

    async def page(self, wanted: Criteria, limit: int, cursor: str) -> Page[FoundBinding]:
        """One page of matches. A scan has a time limit, so any page may be short or empty."""
        page = await self._page(wanted, limit, Cursor.parse(cursor))
        if not (page.items or cursor):
            wanted.check_understood()
        return page

    async def of_ue(self, wanted: Criteria, limit: int) -> list[FoundBinding]:
        """The first bindings of a UE, even if its identity is not understood."""
        return (await self._page(wanted, limit, Cursor())).items

    async def _page(self, wanted: Criteria, limit: int, at: Cursor) -> Page[FoundBinding]:
        found: list[FoundBinding] = []
        deadline, size = monotonic() + PAGE_SECONDS, BATCH
        while True:
            async for following, kind, batch in self._candidates(wanted, at, size):
                new = {b.id: b for b in batch if b.id > at.after and wanted.admit(b.model)}
                ids, room = sorted(new), limit - len(found)
                if ids[room:] and not room:
                    return Page(found, str(at))
                homes = tuple(sorted({name[:DIGEST_LENGTH] for name in ids[room:]}))
                if _scans(wanted) and len(homes) > _MOST_HOMES and size > 1:
                    break
                found += (FoundBinding.of(kind, new[name]) for name in ids[:room])
                if homes:
                    rest = following._replace(homes=homes) if _scans(wanted) else at
                    return Page(found, str(rest._replace(after=ids[room - 1])))
                at = following
                if monotonic() > deadline and not wanted.names_ue:
                    return Page(found, str(at))
            else:
                return Page(found, None)
            # The rest of that batch would not fit in a cursor, so it is read in smaller ones.
            size = max(1, size // 4)

    def widened(self, address: Term) -> Term:
        """The addresses that count as this one: its /64 with `bsf.match_ipv6_subnet`, or itself."""
        if self._settings.match_ipv6_subnet and terms.subnet(address):
            return terms.shortened(address, terms.SUBNET_LENGTH)
        return address

    async def get(self, name: str) -> FoundBinding:
        """The binding with this id or Location."""
        return FoundBinding.of(*await self.by_id(name))

    async def by_id(self, name: str) -> tuple[str, Binding[Any]]:
        name = id_in(name)
        if not is_id(name):
            raise NotFoundError(f"'{name}' is not understood as a binding's id or Location")
        for store in self._stores:
            if binding := await store.get(name.encode()):
                return store.kind.name, binding
        raise NotFoundError(f"there is no binding {name}")

    async def matching(
        self, wanted: Criteria, examined: Advance
    ) -> AsyncIterator[tuple[str, list[Binding[Any]]]]:
        """Yields the matches in bounded batches. It scans the store if no index serves `wanted`."""
        async for _, kind, batch in self._candidates(wanted, Cursor(), BATCH):
            examined(len(batch))
            yield kind, [binding for binding in batch if wanted.admit(binding.model)]

    async def _candidates(
        self, wanted: Criteria, start: Cursor, size: int
    ) -> AsyncIterator[_Batch]:
        if term := wanted.address_term:
            sessions, dnn = [], (wanted.dnn or "").lower()
            for supi, gpsi in product(wanted.supis or [""], wanted.gpsis or [""]):
                filters = Filters(supi, gpsi, dnn, "", wanted.ip_domain)
                sessions += await self._discovery.bindings(Query("", (term,), filters))
            yield Cursor(len(self._stores)), SessionKind.name, sessions
            return
        first = start.kind
        for number, store in list(enumerate(self._stores))[first:]:
            if number > first:
                yield Cursor(number), store.kind.name, []
            if start.homes:
                rest = await store.at_homes(start.homes)
                yield Cursor(number, start.position), store.kind.name, rest
            if not wanted.network or store.kind.name == SessionKind.name:
                async for following, batch in _walk(store, wanted, start, size):
                    yield Cursor(number, following), store.kind.name, batch
            start = Cursor()

    def _several(self, matches: list[Session]) -> SeveralMatches:
        if chosen := choose(matches, self._settings):
            return SeveralMatches(len(matches), chosen.id.decode(), [])
        return SeveralMatches(len(matches), None, advice(matches, self._settings).filters)


def _scans(wanted: Criteria) -> bool:
    """Whether no index serves the criteria."""
    return not (wanted.names_ue or _probed(wanted)) and wanted.pcf_id is None


def _probed(wanted: Criteria) -> Term | None:
    """The wanted subnet, if it is small enough to ask for each of its addresses."""
    network = wanted.network or b""
    return network if network.startswith(terms.IPV4) and network[1] >= _SHORTEST_PROBED else None


def _walk(store: BindingStore[Any], wanted: Criteria, start: Cursor, size: int) -> Walk[Any]:
    """Reads the bindings of one kind that may match, through the best index for `wanted`."""
    if wanted.supi is not None:
        return _having(store, [*map(terms.supi, wanted.supis)], start.position[0])
    if wanted.gpsi is not None:
        return _having(store, [*map(terms.gpsi, wanted.gpsis)], start.position[0])
    if network := _probed(wanted):
        return store.at_addresses(network, start.position)
    if wanted.pcf_id is not None:
        return store.of_pcf(wanted.pcf_id, start.position, start.after)
    return store.all(start.position, size)


async def _having(store: BindingStore[Any], spellings: list[Term], start: int) -> Walk[Any]:
    for at in range(start, len(spellings)):
        yield (at + 1, 0), await store.find(spellings[at])
