"""Discovery of a PDU session's binding (TS 29.521 clause 4.2.4.2), which is the hot path.

`rules.record` explains terms, buckets and hints. The generators answer the usual queries in one or
two trips to Redis (see `nf.store.steps`), and leave the others to the coroutines.
"""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from nf.bsf import metrics
from nf.bsf.lookup import Match, UeQuery, match_of
from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.choice import AmbiguousError, advice, choose, one_session
from nf.bsf.rules.matching import (
    Filtered,
    Filters,
    Query,
    Session,
    covers,
    prefer_owners,
    single_stack,
)
from nf.bsf.rules.record import decode_record, digest
from nf.bsf.rules.sessions import subnets
from nf.bsf.rules.terms import SUBNET_LENGTH, Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.keys import LENGTHS
from nf.store.client import Store
from nf.store.steps import Steps

_filtered = msgspec.json.Decoder(Filtered).decode

MAX_IN_SUBNET = 64
"""A /64 with more bindings of a /128 is a shared network, where only an exact address matches."""

_Trips = list[list[int] | None]
"""The prefix lengths to probe in each trip. None stands for the look at the /128s in the /64."""


class _Lengths:
    """A cache of the prefix lengths in use. Each discovery checks it against the store."""

    def __init__(self, key: bytes, by_subnet: bool) -> None:
        self.key = key
        self._by_subnet = by_subnet
        self.members: list[bytes] = []
        self.trips: list[_Trips] = [[[]]] * 129
        """The trips for each length that a query may have."""

    def learn(self, members: list[bytes]) -> None:
        lengths = sorted(map(int, members), reverse=True)
        self.members = members
        self.trips = [self._trips(lengths, asked) for asked in range(129)]

    def _trips(self, lengths: list[int], asked: int) -> _Trips:
        """The trips for a query of length `asked`, given the lengths in use, longest first.

        Nearly every UE has a /64 or longer, so shorter prefixes are probed only after a miss.
        """
        longer = [n for n in lengths if SUBNET_LENGTH <= n <= asked]
        shorter = [n for n in lengths if n < SUBNET_LENGTH and n <= asked]
        if self._by_subnet and asked >= SUBNET_LENGTH:
            return [longer, None, shorter] if shorter else [longer, None]
        return [trip for trip in (longer, shorter) if trip] or [[]]


class Discovery:
    """Finds the binding of a PDU session by the UE's address or identity."""

    def __init__(
        self, store: Store, bindings: BindingStore[PcfBinding], settings: BsfSettings
    ) -> None:
        self._settings = settings
        self._store = store
        self._bindings = bindings
        self._by_subnet = by_subnet = bindings.kind.by_subnet
        self._lengths = {
            family[0]: _Lengths(key, by_subnet and family == terms.IPV6)
            for family, key in LENGTHS.items()
        }

    def body(self, query: Query) -> Steps[bytes]:
        """The JSON of the binding that answers the query, or empty bytes. Raises AmbiguousError."""
        if query.kind == "ipv6":
            return self._by_prefix(query)
        return self._by_both(query) if query.kind == "dual" else self._by_term(query)

    def find(self, ue: UeQuery) -> Steps[Match | None]:
        """Finds a UE's binding for the Rx agent; see `nf.bsf.lookup.BindingLookup`."""
        query = ue.as_discovery()
        outcomes = metrics.OUTCOMES[query.kind]
        try:
            found = yield from self.body(query)
            if not found and query.kind == "identity" and query.terms[1:]:
                found = yield from self.body(replace(query, terms=query.terms[1:]))
        except AmbiguousError:
            outcomes["ambiguous"] += 1
            raise
        outcomes["hit" if found else "miss"] += 1
        return match_of(found) if found else None

    async def registrations(self, ue: UeQuery) -> list[tuple[PcfBinding, float]]:
        found = await self.bindings(ue.as_discovery())
        return [(binding.model, binding.record.created / 1000) for binding in found]

    def _by_term(self, query: Query) -> Steps[bytes]:
        """Finds by an exact address or identity, and failing that by an IPv4 framed route."""
        name = digest(query.terms[0])
        (bucket,) = yield self._store.reads(self._bindings.read_bucket(name))
        if (found := _lone_record(name, bucket, query.filters)) is None:
            found = yield from self._resolve(None, name, bucket, query)
        if found or query.kind != "ipv4":
            return found
        return (yield from self._by_prefix(query))

    def _by_both(self, query: Query) -> Steps[bytes]:
        """Finds by both addresses of a dual-stack UE."""
        name = digest(query.terms[0])
        (bucket,) = yield self._store.reads(self._bindings.read_bucket(name))
        found = _lone_record(name, bucket, query.filters)
        if found:
            model, ipv6 = self._bindings.kind.decode(found), query.terms[1]
            if covers(model, ipv6) or self._has_subnet(model, ipv6):
                return found
        return self._choose(query, (yield self.bindings(query)))

    def _by_prefix(self, query: Query) -> Steps[bytes]:
        """Finds by the longest stored prefix that covers the address.

        With `bsf.match_ipv6_subnet`, a /128 in the address's /64 ranks just below a stored /64.
        """
        term, filters = query.terms[0], query.filters
        lengths = self._lengths[term[0]]
        members, trips = lengths.members, lengths.trips[term[1]]
        in_use = self._store.share("SMEMBERS", lengths.key)
        for trip in trips:
            if trip is None:
                if matches := (yield self._in_subnet(term, filters)):
                    return self._choose(query, matches)
                continue
            names, commands = [], []
            for length in trip:
                names.append(name := digest(terms.shortened(term, length)))
                commands.append(self._bindings.read_bucket(name))
            buckets = yield self._store.reads(*commands)
            if (actual := in_use.result() if in_use.done() else (yield in_use)) != members:
                lengths.learn(actual)
                return self._choose(query, (yield self.bindings(query)))
            for at, bucket in enumerate(buckets):
                if not bucket:
                    continue
                if (found := _lone_record(names[at], bucket, filters)) is None:
                    found = yield from self._resolve(trip[at], names[at], bucket, query)
                if found:
                    return found
        return b""

    def _resolve(
        self, length: int | None, name: bytes, bucket: list[bytes], query: Query
    ) -> Steps[bytes]:
        """Answers from a bucket that holds several entries, or one hint.

        The bucket is that of the query's term, cut to `length` if given. `name` is its digest.
        """
        if len(bucket) > 2:
            term = query.terms[0] if length is None else terms.shortened(query.terms[0], length)
            return self._choose(query, (yield self._matches(term, bucket, query.filters)))
        (stored,) = yield self._store.reads(self._bindings.read(bucket[0]))
        return _if_it_matches(name, stored, query.filters) if stored else b""

    async def bindings(self, query: Query) -> list[Session]:
        """Every binding that matches the query, before one is chosen."""
        found = await self._longest(query.terms[0], query.filters)
        if query.kind != "dual":
            return found
        ipv6 = query.terms[1]
        return (
            [binding for binding in found if covers(binding.model, ipv6)]
            or [binding for binding in found if self._has_subnet(binding.model, ipv6)]
            or single_stack(found, await self._longest(ipv6, query.filters))
        )

    async def _longest(self, term: Term, filters: Filters | None) -> list[Session]:
        """The matches for the term itself, or else for the longest prefix that covers it."""
        found = await self._matches(term, await self._bindings.bucket(term), filters)
        if found or term[0] not in self._lengths:
            return found
        lengths = self._lengths[term[0]]
        if (actual := await self._store.share("SMEMBERS", lengths.key)) != lengths.members:
            lengths.learn(actual)
        for trip in lengths.trips[term[1]]:
            if trip is None and (found := await self._in_subnet(term, filters)):
                return found
            prefixes = [terms.shortened(term, length) for length in trip or ()]
            for prefix, reply in [(prefix, self._bindings.bucket(prefix)) for prefix in prefixes]:
                if found := await self._matches(prefix, await reply, filters):
                    return found
        return []

    async def _in_subnet(self, term: Term, filters: Filters | None) -> list[Session]:
        """The matches among the bindings that have a /128 in the same /64 as `term`."""
        subnet = terms.subnet(term)
        bucket = await self._bindings.entries(subnet, MAX_IN_SUBNET + 1)
        crowded = len(bucket) > 2 * MAX_IN_SUBNET
        return [] if crowded else await self._matches(subnet, bucket, filters)

    def _has_subnet(self, binding: PcfBinding, term: Term) -> bool:
        return self._by_subnet and terms.subnet(term) in subnets(binding)

    def _choose(self, query: Query, matches: list[Session]) -> bytes:
        if query.filters and len(matches) > 1:
            matches = query.filters.best(matches)
        if len(matches) < 2:
            return matches[0].record.body if matches else b""
        if not (chosen := choose(matches, self._settings)):
            raise AmbiguousError(
                advice(matches, self._settings, by_address=query.kind != "identity")
            )
        if not one_session(matches, self._settings):
            metrics.NEWEST.inc()
        return chosen.record.body

    async def _matches(
        self, term: Term, bucket: Sequence[bytes], filters: Filters | None
    ) -> list[Session]:
        found = await self._bindings.holding(term, bucket)
        return prefer_owners(term, [b for b in found if not filters or filters.admit(b.model)])


def _lone_record(name: bytes, bucket: list[bytes], filters: Filters | None) -> bytes | None:
    """The answer from a bucket that is empty or holds just one record, and otherwise None.

    The answer is the binding's JSON, or empty bytes if no binding matches.
    """
    if len(bucket) == 2 and bucket[0].startswith(name):
        return _if_it_matches(name, bucket[1], filters)
    return None if bucket else b""


def _if_it_matches(name: bytes, stored: bytes, filters: Filters | None) -> bytes:
    record = decode_record(stored)
    if record.has(name) and (not filters or filters.admit(_filtered(record.body))):
        return record.body
    return b""
