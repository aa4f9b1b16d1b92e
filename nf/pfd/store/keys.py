"""The function's keys, which lua/keys.lua describes, and its scripts."""

from nf.notifier.outbox import OUTBOX_LUA, outbox_keys
from nf.store.script import Script, lua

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


def script(name: str) -> Script:
    return Script(OUTBOX_LUA, lua(__file__, "keys"), lua(__file__, name))
