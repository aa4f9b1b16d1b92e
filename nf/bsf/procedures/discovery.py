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
from nf.bsf.rules.record import decode_record, digest
from nf.bsf.rules.terms import Term
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.keys import LENGTHS
from nf.store.client import Store
from nf.store.steps import Steps

_filtered = msgspec.json.Decoder(Filtered).decode

# Nearly every UE has a /64 or longer, so shorter prefixes are probed only after a miss.
_FIRST_WAVE = 64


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
        self._lengths = {family[0]: _Lengths(key) for family, key in LENGTHS.items()}

    def body(self, query: Query) -> Steps[bytes]:
        """The JSON of the binding that answers the query, or nothing. Raises AmbiguousError."""
        term, kind = query.terms[0], query.kind
        if kind != "ipv6":
            name = digest(term)
            (bucket,) = yield self._store.reads(self._bindings.read_bucket(name))
            found = bucket and _at_home(name, bucket, query.filters)
            if kind == "dual":
                if found and covers(self._bindings.kind.decode(found), query.terms[1]):
                    return found
                return self._choose(query, (yield self.bindings(query)))
            if bucket and not found:
                found = yield from self._behind(term, name, bucket, query)
            if found or kind != "ipv4":
                return found or b""
        lengths = self._lengths[term[0]]
        members, waves = lengths.members, lengths.waves
        truth = self._store.share("SMEMBERS", lengths.key)
        for wave in waves:
            probes, commands = [], []
            for length in wave:
                if length <= term[1]:
                    name = digest(prefix := terms.shortened(term, length))
                    probes.append((prefix, name))
                    commands.append(self._bindings.read_bucket(name))
            buckets = yield self._store.reads(*commands)
            if (actual := truth.result() if truth.done() else (yield truth)) != members:
                lengths.learn(actual)
                return self._choose(query, (yield self.bindings(query)))
            for at, bucket in enumerate(buckets):
                if bucket:
                    prefix, name = probes[at]
                    if found := _at_home(name, bucket, query.filters) or (
                        yield from self._behind(prefix, name, bucket, query)
                    ):
                        return found
        return b""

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
        lengths = sorted((n for n in map(int, members) if n <= term[1]), reverse=True)
        prefixes = [terms.shortened(term, length) for length in lengths]
        for prefix, reply in [(prefix, self._bindings.bucket(prefix)) for prefix in prefixes]:
            if found := await self._matches(prefix, await reply, filters):
                break
        return found

    def _behind(
        self, term: Term, name: bytes, bucket: Sequence[bytes], query: Query
    ) -> Steps[bytes]:
        """For a bucket that does not simply hold the answer."""
        if len(bucket) > 2:
            return self._choose(query, (yield self._matches(term, bucket, query.filters)))
        if bucket[0].startswith(name):
            return b""
        (stored,) = yield self._store.reads(self._bindings.read(bucket[0]))
        return _if_it_matches(name, stored, query.filters) if stored else b""

    def _choose(self, query: Query, matches: list[Session]) -> bytes:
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


def _at_home(name: bytes, bucket: Sequence[bytes], filters: Filters | None) -> bytes:
    """The usual case: the bucket holds one record and nothing else."""
    if len(bucket) == 2 and bucket[0].startswith(name):
        return _if_it_matches(name, bucket[1], filters)
    return b""


def _if_it_matches(name: bytes, stored: bytes, filters: Filters | None) -> bytes:
    record = decode_record(stored)
    if record.has(name) and (not filters or filters.admit(_filtered(record.body))):
        return record.body
    return b""
