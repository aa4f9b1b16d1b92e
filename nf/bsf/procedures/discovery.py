"""Finding the binding of a PDU session. This is the hot path."""

from collections.abc import Sequence

import msgspec

from nf.bsf import metrics
from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.choice import Advice, advice, choose, one_session
from nf.bsf.rules.matching import (
    Filtered,
    Filters,
    Query,
    Session,
    covers,
    prefer_owners,
    single_stack,
)
from nf.bsf.rules.record import DIGEST_LENGTH, decode_record, digest
from nf.bsf.rules.terms import Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.keys import LENGTHS
from nf.store.client import Store
from nf.store.servers.pipeline import Reply

_filtered = msgspec.json.Decoder(Filtered).decode

# Nearly every UE has a /64 or longer, so shorter prefixes are probed only after a miss.
_FIRST_WAVE = 64

_Probe = tuple[Term, bytes, Reply]


class AmbiguousError(Exception):
    """Several bindings match, and none of them can stand for the rest."""

    def __init__(self, advice: Advice) -> None:
        self.advice = advice


class _Lengths:
    """A guess at the prefix lengths in use. Each discovery that relies on it reads the truth."""

    def __init__(self, key: bytes) -> None:
        self.key = key
        self.members: list[bytes] = []
        self.waves: list[list[int]] = [[]]

    def learn(self, members: list[bytes]) -> None:
        lengths = sorted(map(int, members), reverse=True)
        longer = [length for length in lengths if length >= _FIRST_WAVE]
        self.members = members
        self.waves = [wave for wave in (longer, lengths[len(longer) :]) if wave] or [[]]


class Discovery:
    def __init__(
        self, store: Store, bindings: BindingStore[PcfBinding], settings: BsfSettings
    ) -> None:
        self._settings = settings
        self._store = store
        self._bindings = bindings
        self._prefix = bindings.prefix
        self._lengths = {family[0]: _Lengths(key) for family, key in LENGTHS.items()}

    async def bodies(self, query: Query) -> list[bytes]:
        """The JSON of the binding that answers the query, if any. Raises AmbiguousError."""
        term, filters, kind = query.terms[0], query.filters, query.kind
        if kind == "dual":
            return self._choose(query, await self.bindings(query))
        if kind != "ipv6":
            name = digest(term)
            bucket = await self._store.read("HGETALL", self._prefix + name)
            found = bucket and (
                _at_home(name, bucket, filters) or await self._bodies(term, name, bucket, query)
            )
            if found or kind != "ipv4":
                return found
        lengths = self._lengths[term[0]]
        members, waves = lengths.members, lengths.waves
        truth = self._store.share("SMEMBERS", lengths.key)
        probes = self._probe(term, waves[0])
        if (actual := await truth) != members:
            lengths.learn(actual)
            waves = lengths.waves
            probes = self._probe(term, waves[0])
        for wave in waves:
            for prefix, name, reply in probes or self._probe(term, wave):
                if (bucket := await reply) and (
                    found := _at_home(name, bucket, filters)
                    or await self._bodies(prefix, name, bucket, query)
                ):
                    return found
            probes = []
        return []

    async def bindings(self, query: Query) -> list[Session]:
        """Every match, whole."""
        found = await self._longest(query.terms[0], query.filters)
        if query.kind != "dual":
            return found
        both = [binding for binding in found if covers(binding.model, query.terms[1])]
        return both or single_stack(found, await self._longest(query.terms[1], query.filters))

    async def _longest(self, term: Term, filters: Filters | None) -> list[Session]:
        found = await self._matches(term, await self._bindings.bucket(term), filters)
        if found or term[0] not in self._lengths:
            return found
        members = await self._store.share("SMEMBERS", self._lengths[term[0]].key)
        for prefix, _, reply in self._probe(term, sorted(map(int, members), reverse=True)):
            if found := await self._matches(prefix, await reply, filters):
                break
        return found

    def _probe(self, term: Term, lengths: Sequence[int]) -> list[_Probe]:
        """Asks for the buckets of the prefixes of these lengths that cover the term."""
        probes = []
        for length in lengths:
            if length <= term[1]:
                name = digest(prefix := terms.shortened(term, length))
                probes.append((prefix, name, self._store.read("HGETALL", self._prefix + name)))
        return probes

    async def _bodies(
        self, term: Term, name: bytes, bucket: Sequence[bytes], query: Query
    ) -> list[bytes]:
        if len(bucket) == 2 and bucket[0][:DIGEST_LENGTH] != name:
            stored = await self._store.read("HGET", self._bindings.home(bucket[0]), bucket[0])
            return _if_it_matches(name, stored, query.filters) if stored else []
        return self._choose(query, await self._matches(term, bucket, query.filters))

    def _choose(self, query: Query, matches: list[Session]) -> list[bytes]:
        if len(matches) < 2:
            return [binding.record.body for binding in matches]
        if not (chosen := choose(matches, self._settings)):
            raise AmbiguousError(
                advice(matches, self._settings, by_address=query.kind != "identity")
            )
        if not one_session(matches, self._settings):
            metrics.NEWEST.inc()
        return [chosen.record.body]

    async def _matches(
        self, term: Term, bucket: Sequence[bytes], filters: Filters | None
    ) -> list[Session]:
        found = await self._bindings.holding(term, bucket)
        return prefer_owners(term, [b for b in found if not filters or filters.admit(b.model)])


def _at_home(name: bytes, bucket: Sequence[bytes], filters: Filters | None) -> list[bytes]:
    """The usual case: the bucket holds one record and nothing else."""
    if len(bucket) == 2 and bucket[0][:DIGEST_LENGTH] == name:
        return _if_it_matches(name, bucket[1], filters)
    return []


def _if_it_matches(name: bytes, stored: bytes, filters: Filters | None) -> list[bytes]:
    record = decode_record(stored)
    if record.has(name) and (not filters or filters.admit(_filtered(record.body))):
        return [record.body]
    return []
