"""Discovery of a PDU session's binding (TS 29.521 clause 4.2.4.2), which is the hot path.

`rules.record` explains terms, buckets and hints. One trip to Redis (see `nf.store.steps`) reads the
buckets. More follow if a bucket holds a hint, if a prefix length is new, or if only a shorter
prefix or the /64 matches.
"""

import msgspec

from nf.bsf import metrics
from nf.bsf.lookup import Match, UeQuery, match_of
from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.choice import AmbiguousError, advice, choose, one_session
from nf.bsf.rules.matching import (
    Filtered,
    Query,
    Session,
    covers,
    prefer_owners,
    single_stack,
)
from nf.bsf.rules.misses import MOST_COMPARED, Miss, miss_of
from nf.bsf.rules.record import digest
from nf.bsf.rules.sessions import subnets
from nf.bsf.rules.terms import SUBNET_LENGTH, Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.keys import LENGTHS
from nf.store.client import Store
from nf.store.errors import OutageError
from nf.store.failover.standby import Standby, hit
from nf.store.steps import Steps, complete

_filtered = msgspec.json.Decoder(Filtered).decode

_IPV6 = terms.IPV6[0]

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
        self, store: Store | Standby, bindings: BindingStore[PcfBinding], settings: BsfSettings
    ) -> None:
        self._settings = settings
        self._store = store
        self._bindings = bindings
        self._by_subnet = by_subnet = bindings.kind.by_subnet
        self._lengths = {
            family[0]: _Lengths(key, by_subnet and family == terms.IPV6)
            for family, key in LENGTHS.items()
        }
        self._standby = self
        if isinstance(store, Store):
            self._standby = Discovery(store.standby, bindings.standby, settings)
            self._standby._lengths = self._lengths

    def matches(self, query: Query) -> Steps[list[Session]]:
        """Every binding that matches the query, before one is chosen."""
        if query.kind == "dual":
            return self._by_both(query)
        return self._by_term(query.terms[0], query)

    def despite(self, outage: OutageError, query: Query) -> Steps[list[Session]]:
        """The matches at a replica, after `matches` has failed. Without any it raises MissError."""
        return hit(outage, "binding", (yield from self._standby.matches(query)))

    async def bindings(self, query: Query) -> list[Session]:
        return await complete(self.matches(query))

    def answer(self, query: Query, matches: list[Session]) -> bytes:
        """The JSON of the match that answers the query, or empty bytes. It counts the outcome.

        Raises AmbiguousError if none of several can be chosen.
        """
        outcomes = metrics.OUTCOMES[query.kind]
        if query.filters and len(matches) > 1:
            matches = query.filters.best(matches)
        if len(matches) < 2:
            outcomes["hit" if matches else "miss"] += 1
            return matches[0].record.body if matches else b""
        if not (chosen := choose(matches, self._settings)):
            outcomes["ambiguous"] += 1
            raise AmbiguousError(
                advice(matches, self._settings, by_address=query.kind != "identity")
            )
        if not one_session(matches, self._settings):
            metrics.NEWEST.inc()
        outcomes["hit"] += 1
        return chosen.record.body

    def miss_of(self, query: Query) -> Miss:
        """Why `matches` has found nothing for this query."""
        return miss_of(query, by_subnet=self._by_subnet)

    def find(self, ue: UeQuery) -> Steps[Match | Miss]:
        """Finds a UE's binding for the Rx agent; see `nf.bsf.lookup.BindingLookup`."""
        query = ue.as_discovery()
        try:
            matches = yield from self.matches(query)
            if not matches:
                matches = yield from self._by_other_identity(query)
        except OutageError as outage:
            matches = yield from self._standby.matches(query)
            matches = matches or (yield from self._standby._by_other_identity(query))
            hit(outage, "binding", matches)
        found = self.answer(query, matches)
        return match_of(found) if found else self.miss_of(query)

    async def registrations(self, ue: UeQuery) -> list[tuple[PcfBinding, float]]:
        try:
            found = await self.bindings(query := ue.as_discovery())
        except OutageError as outage:
            found = await complete(self.despite(outage, query))
        return [(binding.model, binding.record.created / 1000) for binding in found]

    def _by_other_identity(self, query: Query) -> Steps[list[Session]]:
        has_two = query.kind == "identity" and query.terms[1:]
        return (yield from self._by_term(query.terms[1], query)) if has_two else []

    def _by_both(self, query: Query) -> Steps[list[Session]]:
        """The matches for both addresses of a dual-stack UE."""
        ipv4, ipv6 = query.terms
        found = yield from self._by_term(ipv4, query)
        query.passed_over += tuple(found)
        return (
            [binding for binding in found if covers(_filtered(binding.record.body), ipv6)]
            or [binding for binding in found if self._has_subnet(binding.model, ipv6)]
            or single_stack(found, (yield from self._by_term(ipv6, query)))
        )

    def _by_term(self, term: Term, query: Query) -> Steps[list[Session]]:
        """The matches for the term itself, or else for the longest prefix that covers it."""
        # A UE seldom has the very IPv6 address that is asked for, so that gets no trip of its own.
        if term[0] != _IPV6:
            name = digest(term)
            (bucket,) = yield self._store.reads(self._bindings.read_bucket(name))
            found = yield from self._bindings.resolve(name, bucket)
            if found := _admitted(term, name, found, query):
                return found
        return (yield from self._by_prefix(term, query)) if term[0] in self._lengths else []

    def _by_prefix(self, term: Term, query: Query) -> Steps[list[Session]]:
        """The matches for the longest stored prefix that covers the address.

        With `bsf.match_ipv6_subnet`, a /128 in the address's /64 ranks just below a stored /64.
        """
        bindings, lengths = self._bindings, self._lengths[term[0]]
        members, trips = lengths.members, lengths.trips[term[1]]
        in_use = bindings.lengths.read(lengths.key, self._store)
        for trip in trips:
            if trip is None:
                if found := (yield from self._in_subnet(term, query)):
                    return found
                continue
            probes, commands = [], []
            for length in trip:
                name = digest(prefix := terms.shortened(term, length))
                probes.append((prefix, name))
                commands.append(bindings.read_bucket(name))
            buckets = yield self._store.reads(*commands)
            if (actual := in_use.result() if in_use.done() else (yield in_use)) != members:
                lengths.learn(actual)
                return (yield from self._by_prefix(term, query))
            for at, bucket in enumerate(buckets):
                if bucket:
                    prefix, name = probes[at]
                    found = yield from bindings.resolve(name, bucket)
                    if found := _admitted(prefix, name, found, query):
                        return found
        return []

    def _in_subnet(self, term: Term, query: Query) -> Steps[list[Session]]:
        """The matches among the bindings that have a /128 in the same /64 as `term`."""
        name = digest(subnet := terms.subnet(term))
        (bucket,) = yield self._store.reads(self._bindings.read_some(name, MAX_IN_SUBNET + 1))
        if len(bucket) > 2 * MAX_IN_SUBNET:
            return []
        return _admitted(subnet, name, (yield from self._bindings.resolve(name, bucket)), query)

    def _has_subnet(self, binding: PcfBinding, term: Term) -> bool:
        return self._by_subnet and terms.subnet(term) in subnets(binding)


def _admitted(term: Term, name: bytes, found: list[Session], query: Query) -> list[Session]:
    """Those bindings from the bucket of `term`, whose digest is `name`, that match the query.

    Each caller resolves the bucket itself, because one more generator would slow every discovery.
    """
    matches, filters = [], query.filters
    for binding in found:
        record = binding.record
        if not record.has(name):
            continue
        if not filters or filters.admit(_filtered(record.body)):
            matches.append(binding)
        elif len(query.passed_over) < MOST_COMPARED:
            query.passed_over += (binding,)
    return prefer_owners(term, matches) if len(matches) > 1 else matches
