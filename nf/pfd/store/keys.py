"""The function's keys, which lua/keys.lua describes, and its scripts."""

from pathlib import Path

from nf.notifier.outbox import OUTBOX_LUA, outbox_keys
from nf.store.script import Script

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

_LUA = Path(__file__).with_name("lua")


def script(name: str) -> Script:
    return Script(OUTBOX_LUA, _LUA / "keys.lua", _LUA / f"{name}.lua")
