"""The operator's switchover, in which a Redis replica takes the place of its primary."""

import contextlib
from collections.abc import AsyncIterator

import msgspec

from nf.base.confirmations import check_seen, fingerprint
from nf.base.errors import UnavailableError
from nf.ops.audit import Audit
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.lease import Lease
from nf.store.servers.switchover import switch_over

_LEASE_SECONDS = 30


class SwitchoverDocument(msgspec.Struct, rename={"old": "from", "new": "to", "dry_run": "dryRun"}):
    old: str
    new: str | None
    replicas: list[str]
    dry_run: bool
    seen: str


async def replace_primary(
    store: Store, primary: str | None, *, dry_run: bool, audit: Audit, seen: str | None = None
) -> SwitchoverDocument:
    """Replaces the primary that is in place now. With `seen`, it must be that of the dry run."""
    done = await switch_over(store, primary, dry_run=True)
    check_seen(seen, current := fingerprint(done.old))
    if not dry_run:
        async with _only_switchover_of(store, done.old):
            done = await switch_over(store, done.old, dry_run=False)
            await audit.record("store.switchover", f"{done.new} took the place of {done.old}")
    return SwitchoverDocument(done.old, done.new, done.candidates, dry_run, current)


@contextlib.asynccontextmanager
async def _only_switchover_of(store: Store, primary: str) -> AsyncIterator[None]:
    """Refuses a second switchover, which would end the first one's pause of writes.

    A store that takes no writes gives no lease. It may be why a switchover is wanted, so we go on.
    """
    lease = Lease(store, f"switchover:{primary}")
    with contextlib.suppress(StoreError):
        if not await lease.hold(_LEASE_SECONDS):
            raise UnavailableError(f"another switchover is replacing {primary}; nothing was done")
    try:
        yield
    finally:
        await lease.release()
