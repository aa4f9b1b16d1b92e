"""Changes of sorted sets' members for which nobody waits, sent together after each loop tick.

A member costs Redis and this process much less than a command of its own would.
"""

import asyncio
from collections import defaultdict
from itertools import chain, repeat

from nf.store.client import Store
from nf.store.steps import Command


class MemberChanges:
    """Posts the last change of each member. An added member gets the score 0."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: defaultdict[bytes, dict[bytes, bool]] = defaultdict(dict)

    def change(self, key: bytes, member: bytes, is_in: bool) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._post)
        self._waiting[key][member] = is_in

    def cancel(self, key: bytes, member: bytes) -> None:
        """Drops a waiting change, which would otherwise undo a command that is sent directly."""
        if members := self._waiting.get(key):
            members.pop(member, None)

    def _post(self) -> None:
        commands: list[Command] = []
        for key, members in self._waiting.items():
            if added := [member for member, is_in in members.items() if is_in]:
                commands.append(("ZADD", key, *chain.from_iterable(zip(repeat(b"0"), added))))
            if len(added) < len(members):
                commands.append(("ZREM", key, *[m for m, is_in in members.items() if not is_in]))
        self._waiting.clear()
        self._store.post(commands)
