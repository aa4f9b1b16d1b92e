"""Idempotent writes that many requests need, and that only one of them has to make."""

import asyncio
from collections.abc import Iterable

from nf.store.client import Store
from nf.store.steps import Command

_SECONDS = 1.0


class Notes:
    """Remembers for a second which commands the store has acknowledged.

    It forgets them at once when the store may have lost its last writes.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._made: set[Command] = set()
        self._disruptions = store.disruptions

    def missing(self, commands: list[Command]) -> list[Command]:
        """The commands, or none if all of them have lately been acknowledged."""
        if self._disruptions != self._store.disruptions:
            self._disruptions = self._store.disruptions
            self._made.clear()
        return [] if self._made.issuperset(commands) else commands

    def made(self, commands: Iterable[Command]) -> None:
        if not self._made:
            asyncio.get_running_loop().call_later(_SECONDS, self._made.clear)
        self._made.update(commands)
