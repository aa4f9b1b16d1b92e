"""The operator's search for bindings, and what a discovery would make of those found."""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from itertools import product
from time import monotonic
from typing import Any

import msgspec

from nf.base import clock
from nf.base.errors import NotFoundError
from nf.base.paging import Page, unknown_cursor
from nf.base.words import id_in
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.rules import terms
from nf.bsf.rules.choice import advice, choose
from nf.bsf.rules.kinds import MbsKind
from nf.bsf.rules.matching import ADDRESS_KINDS, Filters, Query, Session
from nf.bsf.rules.record import Binding, is_id
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.rules.terms import Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore, Walk
from nf.sbi.types import format_time
from nf.store.patterns.scanning import START, Position

Advance = Callable[[int], None]
"""A callback that is told how many more bindings have been looked at."""

PAGE_SECONDS = 0.3
"""How long the search for one page may scan."""
_SHORTEST_PROBED = 20
_CURSOR = re.compile(
    r"([0-9]-[0-9]{1,5}-[0-9]{1,18})(?:-([0-9]-[0-9]{1,5}-[0-9]{1,18})-([0-9a-f]{32}))?"
)
_PCF_NAMES = ("pcfFqdn", "pcfForUeFqdn", "pcfDiamHost", "pcfSmFqdn")
_PCF_POINTS = ("pcfIpEndPoints", "pcfForUeIpEndPoints", "pcfSmIpEndPoints")

_Place = tuple[int, ...]
"""The number of a kind, and a position among its bindings."""
_Batch = tuple[_Place, str, list[Binding[Any]]]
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
        matches, several = list(found.values()), None
        as_a_query = (wanted.pcf, wanted.pcf_id, wanted.subnet) == (None, None, None)
        if wanted.address is not None and as_a_query and len(matches) > 1:
            several = self._several([binding for _, binding in matches])
        shown = [FoundBinding.of(*match) for match in matches[:limit]]
        return Findings(shown, len(matches) > limit, several)

    async def page(self, wanted: Criteria, limit: int, cursor: str) -> Page[FoundBinding]:
        """One page of matches. A scan has a time limit, so any page may be short or empty."""
        if not (parts := _CURSOR.fullmatch(cursor or "0-0-0")):
            raise unknown_cursor()
        start, end, after = parts[1], parts[2], (parts[3] or "").encode()
        found: list[FoundBinding] = []
        deadline = monotonic() + PAGE_SECONDS
        async for place, kind, batch in self._candidates(wanted, tuple(map(int, start.split("-")))):
            # A batch that was cut short is read again. If it now ends elsewhere, all of it counts.
            following = "-".join(map(str, place))
            after = after if following == end else b""
            new = {b.id: b for b in batch if b.id > after and wanted.admit(b.model)}
            taken = sorted(new)[: limit - len(found)]
            found += (FoundBinding.of(kind, new[name]) for name in taken)
            if len(taken) < len(new):
                return Page(found, f"{start}-{following}-{taken[-1].decode()}" if taken else start)
            start = following
            if monotonic() > deadline and not wanted.names_ue:
                return Page(found, start)
        return Page(found, None)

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
        for store in self._stores if is_id(name) else ():
            if binding := await store.get(name.encode()):
                return store.kind.name, binding
        raise NotFoundError(f"there is no binding {name}")

    async def matching(
        self, wanted: Criteria, examined: Advance
    ) -> AsyncIterator[tuple[str, list[Binding[Any]]]]:
        """Yields the matches in bounded batches. It scans the store if no index serves `wanted`."""
        async for _, kind, batch in self._candidates(wanted, (0, *START)):
            examined(len(batch))
            yield kind, [binding for binding in batch if wanted.admit(binding.model)]

    async def _candidates(self, wanted: Criteria, start: _Place) -> AsyncIterator[_Batch]:
        if term := wanted.address_term:
            sessions, dnn = [], (wanted.dnn or "").lower()
            for supi, gpsi in product(wanted.supis or [""], wanted.gpsis or [""]):
                filters = Filters(supi, gpsi, dnn, "", wanted.ip_domain)
                sessions += await self._discovery.bindings(Query("", (term,), filters))
            yield (len(self._stores), *START), SessionKind.name, sessions
            return
        position = start[1], start[2]
        for number, store in list(enumerate(self._stores))[start[0] :]:
            if not wanted.network or store.kind.name == SessionKind.name:
                async for following, batch in _walk(store, wanted, position):
                    yield (number, *following), store.kind.name, batch
            position = START

    def _several(self, matches: list[Session]) -> SeveralMatches:
        if chosen := choose(matches, self._settings):
            return SeveralMatches(len(matches), chosen.id.decode(), [])
        return SeveralMatches(len(matches), None, advice(matches, self._settings).filters)


def _walk(store: BindingStore[Any], wanted: Criteria, start: Position) -> Walk[Any]:
    """Reads the bindings of one kind that may match, through the best index for `wanted`."""
    if wanted.supi is not None:
        return _having(store, [*map(terms.supi, wanted.supis)], start)
    if wanted.gpsi is not None:
        return _having(store, [*map(terms.gpsi, wanted.gpsis)], start)
    network = wanted.network
    if network and network.startswith(terms.IPV4) and network[1] >= _SHORTEST_PROBED:
        return store.at_addresses(network, start)
    return store.all(start) if wanted.pcf_id is None else store.of_pcf(wanted.pcf_id, start)


async def _having(store: BindingStore[Any], spellings: list[Term], start: Position) -> Walk[Any]:
    for at in range(start[0], len(spellings)):
        yield (at + 1, 0), await store.find(spellings[at])
