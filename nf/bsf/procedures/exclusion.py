"""Registrations of which only one may win: under SamePcf, and for the PCF of an MBS session."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence
from itertools import chain
from time import monotonic

from nf.bsf.rules import terms
from nf.bsf.rules.kinds import Kind, M
from nf.bsf.rules.record import SETTLE_SECONDS, WRITE_SECONDS, Binding, digest
from nf.bsf.rules.staleness import shows_restart
from nf.bsf.rules.terms import Term
from nf.bsf.store.bindings import BindingStore
from nf.sbi.problem import Problem, busy
from nf.store.client import Store
from nf.store.patterns.lease import Lease, LenientLease

_SAMPLE = 8


@contextlib.asynccontextmanager
async def exclusively(
    store: Store, bindings: BindingStore[M], new: M, shared: Sequence[Term]
) -> AsyncIterator[None]:
    """Refuses `new` if a binding forbids it, and holds off competing registrations meanwhile.

    Competing registrations have different addresses, so their records are in different Redis slots.
    Each therefore takes a lease on the terms that they share. The lease outlasts any registration
    that may still commit.
    """
    await store.open()
    give_up = monotonic() + WRITE_SECONDS / 2
    async with contextlib.AsyncExitStack() as stack:
        for lease in (each for term in sorted(shared) for each in _leases(store, bindings, term)):
            while not await lease.hold(SETTLE_SECONDS):
                await _refuse_if_forbidden(bindings, new, shared)
                if monotonic() > give_up:
                    raise busy("another registration for the same combination is under way")
                await asyncio.sleep(0.005)
            stack.push_async_callback(lease.release)
        await _refuse_if_forbidden(bindings, new, shared)
        yield


def _leases(store: Store, bindings: BindingStore[M], term: Term) -> list[Lease]:
    """On a cluster, the lease lies beside the term's bucket, so that it needs no further shard.

    An older release knows only the other one, which is taken too unless its shard is away.
    """
    name = f"bsf:{digest(term).decode()}"
    if not store.topology.slots:
        return [Lease(store, name)]
    return [Lease(store, f"bsf:{{{bindings.key(term).decode()}}}"), LenientLease(store, name)]


async def _refuse_if_forbidden(bindings: BindingStore[M], new: M, shared: Sequence[Term]) -> None:
    """Raises 403 if a binding forbids `new`, unless `new` shows that its PCF has restarted since.

    Millions of bindings may share a term, so this first reads a small sample.
    """
    for term in shared:
        found, complete = await bindings.sample(term, _SAMPLE)
        _refuse_if_any(bindings.kind, found, new)
        if not complete:
            _refuse_if_any(bindings.kind, await _look_closer(bindings, term), new)


async def _look_closer(bindings: BindingStore[M], term: Term) -> Iterable[Binding[M]]:
    """The bindings of one UE or MBS session, or else a sample of each part of the term.

    Any binding with a term that names no UE forbids another, unless a restart has made it stale.
    The samples miss a live binding only if it falls in the same part as the stale ones.
    """
    if not terms.names_no_ue(term):
        return await bindings.find(term)
    parts = (terms.sm_policy_part(term, part) for part in range(terms.SM_POLICY_PARTS))
    samples = await asyncio.gather(
        # Until the next sweep, a binding that an older release has stored is in no part.
        bindings.sample(term, 4 * _SAMPLE),
        *(bindings.sample(part, _SAMPLE) for part in parts),
    )
    return chain(*(found for found, _ in samples))


def _refuse_if_any(kind: Kind[M], found: Iterable[Binding[M]], new: M) -> None:
    for existing in sorted(found, key=lambda binding: -binding.record.created):
        pcf = kind.forbids(existing.model, new)
        if pcf is not None and not shows_restart(existing, new):
            detail = "another binding already names a PCF for this"
            raise Problem(403, "EXISTING_BINDING_INFO_FOUND", detail, members=pcf)
