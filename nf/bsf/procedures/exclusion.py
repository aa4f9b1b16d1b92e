"""Registrations of which only one may win: SamePcf, and the PCF of an MBS session."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from time import monotonic

from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import SETTLE_SECONDS, WRITE_SECONDS, digest
from nf.bsf.rules.staleness import outlived
from nf.bsf.rules.terms import Term
from nf.bsf.store.bindings import BindingStore
from nf.sbi.problem import Problem, busy
from nf.store.client import Store
from nf.store.patterns.lease import Lease


@contextlib.asynccontextmanager
async def exclusively(
    store: Store, bindings: BindingStore[M], new: M, terms: Sequence[Term]
) -> AsyncIterator[None]:
    """Refuses `new` if a binding forbids it, and keeps its rivals out until the block ends.

    Rivals have different addresses, and so different slots. They meet at a lease on what they
    share, which outlasts any registration that may still commit.
    """
    give_up = monotonic() + WRITE_SECONDS / 2
    async with contextlib.AsyncExitStack() as stack:
        for term in sorted(terms):
            lease = Lease(store, f"bsf:{digest(term).decode()}")
            while not await lease.hold(SETTLE_SECONDS):
                await _refuse_if_forbidden(bindings, new, terms)
                if monotonic() > give_up:
                    raise busy("another registration for the same combination is under way")
                await asyncio.sleep(0.005)
            stack.push_async_callback(lease.release)
        await _refuse_if_forbidden(bindings, new, terms)
        yield


async def _refuse_if_forbidden(bindings: BindingStore[M], new: M, terms: Sequence[Term]) -> None:
    for term in terms:
        size, complete = 8, False
        while not complete:
            found, complete = await bindings.sample(term, size)
            for existing in sorted(found, key=lambda binding: -binding.record.created):
                pcf = bindings.kind.forbids(existing.model, new)
                if pcf is not None and not outlived(existing, new):
                    detail = "another binding already names a PCF for this"
                    raise Problem(403, "EXISTING_BINDING_INFO_FOUND", detail, members=pcf)
            size *= 8
