"""Each UE's list of its latest sessions, and of its latest attempts whose outcome was not known.

No request waits for a write to these lists.
"""

from collections.abc import Sequence

from nf.base.clock import time
from nf.bsf.lookup import Ue
from nf.rx.model import Route
from nf.rx.store.keys import ATTEMPTS_OF_UE, NAME_LENGTH, OF_UE, name_for
from nf.store.client import Store
from nf.store.commands import form
from nf.store.steps import Command

MOST_LISTED = 32

_SESSIONS, _ATTEMPTS = len(OF_UE) + NAME_LENGTH, len(ATTEMPTS_OF_UE) + NAME_LENGTH
_LIST = form("LPUSH", _SESSIONS, NAME_LENGTH)
_UNLIST_SESSION = form("LREM", _SESSIONS, b"0", NAME_LENGTH)
_UNLIST_ATTEMPT = form("LREM", _ATTEMPTS, b"0", NAME_LENGTH)


class UeLists:
    """Lists sessions by UE. A `name` is the digest of a Session-Id."""

    def __init__(self, store: Store, route_life: int, margin: int) -> None:
        """A list outlives the longest life of a route by `margin`. Both are in milliseconds."""
        self._store = store
        self._margin = margin
        self._life = route_life + margin
        self._renew = form("PEXPIRE", _SESSIONS, b"%d" % self._life)

    def list_session(self, name: bytes, ue: Ue, *, by_each_name: bool = False) -> None:
        """Lists a session under its UE's name.

        A UE without a binding is listed `by_each_name`, since nothing leads from one to the others.
        """
        for other in {ue.gpsi, *ue.addresses} - {ue.name, ""} if by_each_name else ():
            self.list_attempt(name, Ue(other))
        key = OF_UE + name_for(ue.name.encode())
        commands: list[Command] = [(_LIST % (key, name), key), (self._renew % key, key)]
        # Only sessions that get no STR pile up, so it is enough to trim one time in sixteen.
        if name.startswith(b"0"):
            commands.append(("LTRIM", key, 0, MOST_LISTED - 1))
        self._store.post(commands)

    def list_attempt(self, name: bytes, ue: Ue | None) -> None:
        """Lists a session that may never open, or that may be listed already, as an attempt."""
        if ue:
            _, key = _lists_of(ue.name)
            self._store.post(
                [
                    ("LREM", key, 0, name),
                    ("LPUSH", key, name),
                    ("LTRIM", key, 0, MOST_LISTED - 1),
                    ("PEXPIRE", key, self._life),
                ]
            )

    def keep_listed(self, name: bytes, route: Route, retransmitted: bool) -> None:
        """Renews the UE's lists of sessions, after an AAR has renewed this route.

        That is skipped for a new route, whose lists still outlive it. A `retransmitted` AAR may
        succeed where the original has failed, so its session is also listed as an attempt.
        """
        if route.ue and (time() - route.opened) * 1000 > self._margin:
            keys = _lists_of(route.ue.name)
            self._store.post([("PEXPIRE", key, self._life) for key in keys])
        if retransmitted and not route.ended:
            self.list_attempt(name, route.ue)

    def unlist(self, name: bytes, ue: Ue) -> None:
        self._store.post(removals(name, ue))

    async def erase(self, ue_name: str, names: Sequence[bytes] | None = None) -> None:
        """Takes these sessions off a UE's lists, or else all, and waits for that."""
        for key in _lists_of(ue_name):
            if names is None:
                await self._store.write("DEL", key)
            for name in names or ():
                await self._store.write("LREM", key, 0, name)


def _lists_of(ue_name: str) -> tuple[bytes, bytes]:
    """The keys of a UE's list of sessions and of its list of attempts."""
    name = name_for(ue_name.encode())
    return OF_UE + name, ATTEMPTS_OF_UE + name


def removals(name: bytes, ue: Ue) -> list[Command]:
    sessions, attempts = _lists_of(ue.name)
    return [
        (_UNLIST_SESSION % (sessions, name), sessions),
        (_UNLIST_ATTEMPT % (attempts, name), attempts),
    ]


async def listed(store: Store, ue_name: str) -> list[bytes]:
    """The names of a UE's sessions, and then those of its other attempts."""
    lists = [await store.read("LRANGE", key, 0, MOST_LISTED - 1) for key in _lists_of(ue_name)]
    return list(dict.fromkeys(name for each in lists for name in each))
