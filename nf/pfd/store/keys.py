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


def script(name: str) -> Script:
    return Script(OUTBOX_LUA, lua(__file__, "keys"), lua(__file__, name))
