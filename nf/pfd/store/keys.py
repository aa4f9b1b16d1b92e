"""The function's keys, which lua/keys.lua describes, and its scripts."""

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
"""Apart from the SMFs' outbox, where a notifier that knows no reports would discard them."""
REPORTS = f"nf:{{{TAG}}}:reports".encode()
REPORT_KEYS = (*outbox_keys(REPORT_OUTBOX, TAG), REPORTS)

LIVE = LIVE_PREFIX + f"{{{TAG}}}:".encode()
"""Begins the keys of work under way: a large change's copies, and a change's outcome."""
LOST = LIVE + b"lost"
"""Applications that subscribers may hold although the store has gone back to before them."""


def script(*names: str) -> Script:
    return Script(OUTBOX_LUA, lua(__file__, "keys"), *(lua(__file__, name) for name in names))
