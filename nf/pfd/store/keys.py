"""The PFD function's Redis keys, and the loader of its scripts.

All share one hash tag, so that a change commits together with its outbox entries. lua/keys.lua says
what each key of `KEY` holds. A revision is the time of a change in microseconds, made strictly
increasing, and is also the `pfdTimestamp`. The hash `state` has these fields:

- `head`: the last revision.
- `horizon`: the revision of the last removal that has been forgotten.
- `id`: the name by which an export knows this catalogue.
- `lost_after`, `lost_up_to`: the revisions of the removals that the last resend announced.
"""

from nf.notifier.outbox import OUTBOX_LUA, outbox_keys
from nf.store.commands import Script, lua
from nf.store.patterns.lease import LIVE_PREFIX

TAG = "pfd"

KEY = {
    name: f"nf:{{{TAG}}}:{name}".encode()
    for name in (
        "state",
        "applications",
        "revisions",
        "removals",
        "transactions",
        "owners",
        "subscriptions",
        "watchers",
        "cursors",
        "targets",
        "progress",
    )
}
KEYS = (*outbox_keys(TAG), *KEY.values())

REPORT_OUTBOX = "pfd_af"
"""The AFs' own outbox. In the SMFs', a notifier that knows no reports would discard them."""
REPORTS = f"nf:{{{TAG}}}:reports".encode()
"""A hash of transactions, each with the failed applications that its AF has yet to hear of."""
REPORT_KEYS = (*outbox_keys(REPORT_OUTBOX, TAG), REPORTS)

EXPORTS = f"nf:{{{TAG}}}:exports:".encode()
"""With an export's id, an expiring hash of the digests that its edits have applied."""

LIVE = LIVE_PREFIX + f"{{{TAG}}}:".encode()
"""The prefix of the keys of work under way: a large change's copies, and a change's outcome."""
LOST = LIVE + b"lost"
"""The applications that subscribers may hold despite a rollback. If it exists, a resend is due."""


def script(*names: str) -> Script:
    """The named Lua files as one script, after the outbox's functions and keys.lua."""
    return Script(OUTBOX_LUA, lua(__file__, "keys"), *(lua(__file__, name) for name in names))
