"""The stored to-do list of the BSF's background jobs: clean-ups after PCFs, and the next sweep."""

import time
from typing import NamedTuple

from nf.bsf.rules.record import now_ms, token
from nf.bsf.rules.staleness import Cleanup, steady_ms, unix_ms
from nf.bsf.store.keys import CLEANUPS, RESTARTS, SUPERSEDED, SWEEP_WANTED, SWEPT
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.patterns.hashes import delete_if, entries
from nf.store.servers.pipeline import Reply
from nf.store.steps import Command

_RECOVERY = Script(lua(__file__, "recovery"))
_REQUEST = b"wish"


class RecoveryNote(NamedTuple):
    """A PCF's recovery time, as a registration gives it. `dated` makes the command for it."""

    pcf_id: str
    recovery_time: str


def dated(note: Command) -> Command:
    """The command to send for a note. Any but a `RecoveryNote` is its own command.

    This one stores the recovery time and asks for a clean-up, if that time is news.
    """
    if not isinstance(note, RecoveryNote):
        return note
    started = unix_ms(note.recovery_time)
    keys = (RESTARTS, CLEANUPS["restart"], SUPERSEDED, CLEANUPS["superseded"])
    return _RECOVERY.command(keys, (note.pcf_id.lower(), started, now_ms(), steady_ms(started)))


class CleanupStore:
    """Holds the PCFs' restarts, and each clean-up until it has been carried out to the end."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def pcf_gone(self, pcf_id: str, before: float) -> None:
        """Asks to remove a PCF's bindings from before this steady time, save those of its set."""
        await self._store.write("HSET", CLEANUPS["gone"], pcf_id.lower(), int(before * 1000))

    async def restarts(self) -> dict[str, bytes]:
        """The last known restart of each PCF, as `before_restart` takes it."""
        return {pcf.decode(): restart async for pcf, restart in entries(self._store, RESTARTS)}

    async def forget(self, pcf_id: str, restart: bytes) -> None:
        if await delete_if(self._store, RESTARTS, pcf_id.encode(), restart):
            await self._store.write("HDEL", SUPERSEDED, pcf_id)

    async def pending(self) -> list[Cleanup]:
        return [
            Cleanup(kind, pcf_id.decode(), stored)
            for kind, key in CLEANUPS.items()
            for pcf_id, stored in pairs(await self._store.read("HGETALL", key)).items()
        ]

    async def finish(self, cleanup: Cleanup) -> None:
        key = CLEANUPS[cleanup.kind]
        await delete_if(self._store, key, cleanup.pcf_id.encode(), cleanup.stored)


class SweepSchedule:
    """Holds when the last sweep ended, and whether another is requested sooner than usual."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def last_finished(self) -> float:
        return float(await self._store.read("GET", SWEPT) or 0)

    def request(self) -> Reply:
        return self._store.write_even_if_full("HSET", SWEEP_WANTED, _REQUEST, token())

    async def requested(self) -> bytes | None:
        """The token of the latest request for a sweep, or None if a sweep has fulfilled it."""
        request: bytes | None = await self._store.read("HGET", SWEEP_WANTED, _REQUEST)
        return request

    async def finish(self, request: bytes | None) -> None:
        await self._store.write_even_if_full("SET", SWEPT, time.time())
        if request:
            await delete_if(self._store, SWEEP_WANTED, _REQUEST, request)
