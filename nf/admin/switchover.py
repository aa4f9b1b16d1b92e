"""The operator's switchover, in which a Redis replica takes the place of its primary."""

import msgspec

from nf.ops.audit import Audit
from nf.store.client import Store
from nf.store.servers.switchover import switch_over


class SwitchoverDocument(msgspec.Struct, rename={"old": "from", "new": "to", "dry_run": "dryRun"}):
    old: str
    new: str | None
    replicas: list[str]
    dry_run: bool


async def replace_primary(
    store: Store, primary: str | None, *, dry_run: bool, audit: Audit
) -> SwitchoverDocument:
    done = await switch_over(store, primary, dry_run=dry_run)
    if not dry_run:
        await audit.record("store.switchover", f"{done.new} took the place of {done.old}")
    return SwitchoverDocument(done.old, done.new, done.candidates, dry_run)
