"""The PFD function's Redis keys, which lua/keys.lua describes, and the loader of its scripts."""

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
REPORT_KEYS = (*outbox_keys(REPORT_OUTBOX, TAG), REPORTS)

EXPORTS = f"nf:{{{TAG}}}:exports:".encode()
"""With an export's id, the hash of the applications that its edits have changed."""

LIVE = LIVE_PREFIX + f"{{{TAG}}}:".encode()
"""The prefix of the keys of work under way: a large change's copies, and a change's outcome."""
LOST = LIVE + b"lost"
"""The applications that subscribers may hold despite a rollback. If it exists, a resend is due."""


def script(*names: str) -> Script:
    """The named Lua files as one script, after the outbox's functions and keys.lua."""
    return Script(OUTBOX_LUA, lua(__file__, "keys"), *(lua(__file__, name) for name in names))
