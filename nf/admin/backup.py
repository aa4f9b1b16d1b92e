"""Saving all state to a file, and loading it again."""

from collections.abc import Callable
from typing import IO, NamedTuple

from msgspec.structs import replace

from nf.admin.inventory import Holdings
from nf.admin.services import SERVICES, census
from nf.bdt.store import keys as bdt
from nf.bsf.service import Bsf
from nf.config import Settings
from nf.notifier.outbox import outbox_keys
from nf.ops.audit import Audit
from nf.ops.replicas import live_replicas
from nf.pfd.service import Pfdf
from nf.pfd.store import keys as pfd
from nf.rx.procedures.status import RxStatus
from nf.rx.store import keys as rx
from nf.store.backup import contents
from nf.store.backup.file import BackupWriter, read_backup
from nf.store.backup.restoring import beginning_restore, end_restore
from nf.store.client import Store

Advance = Callable[[int], None]
"""Told of each further number of bindings, applications and the like."""

# A service's whole state moves in one command, which may take longer than a request may.
_TIMEOUT = 60


def patient(settings: Settings) -> Settings:
    """The settings with which to open the store for these operations."""
    return replace(settings, redis=replace(settings.redis, timeout=_TIMEOUT))


async def write_backup(store: Store, output: IO[bytes], advance: Advance) -> Holdings:
    outboxes = [key for name in (*SERVICES, rx.TAG) for key in outbox_keys(name)]
    outboxes += (*pfd.REPORT_KEYS, *outbox_keys(bdt.AF_OUTBOX, bdt.TAG))
    outboxes += (rx.APP_SESSIONS, rx.EXPIRIES)
    writer, saved = BackupWriter(output), Holdings()
    async for groups in contents.read_all(store, outboxes):
        writer.add(groups)
        advance(saved.add(groups))
    writer.finish()
    return saved


def check_backup(file: IO[bytes], name: str, advance: Advance) -> Holdings:
    """Raises UserError unless the file is a whole backup."""
    held = Holdings()
    for groups in read_backup(file, name):
        advance(held.add(groups))
    return held


class Occupancy(NamedTuple):
    counts: dict[str, int]
    in_use: bool


class Restore:
    """Its steps are taken in order, on a file that has been checked."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings = settings
        self._store = store
        store.disregard_restore()
        self._bsf = Bsf(replace(settings.bsf, max_age=0), store)

    async def occupancy(self) -> Occupancy:
        """What `load` would erase."""
        counts = await census(self._settings, self._store)
        if sessions := await RxStatus(self._store).sessions():
            counts["rxSessions"] = sessions
        # The count of bindings may lag, and what is not seen here is erased.
        return Occupancy(counts, any(counts.values()) or await self._bsf.status.holds_bindings())

    async def begin(self, audit: Audit, what: str) -> None:
        """From here until `finish`, every request gets 503. If this fails, nothing has changed."""
        store = self._store
        watched = bool(await live_replicas(store)) or (await self.occupancy()).in_use
        async with beginning_restore(store, in_use=watched):
            # What subscribers have been told is known only until it is erased.
            await Pfdf(self._settings.pfd, store).before_restore()
            await self._bsf.notifications.doubt_all()
        await audit.record("restore", f"began to restore {what}")

    async def load(self, file: IO[bytes], name: str, advance: Advance) -> None:
        await contents.erase(self._store)
        for groups in read_backup(file, name):
            await contents.write(self._store, groups)
            advance(Holdings().add(groups))
        await self._bsf.notifications.doubt_all()

    async def index(self, advance: Advance) -> None:
        await self._bsf.sweep().run(visited=advance)

    async def finish(self, audit: Audit) -> None:
        await end_restore(self._store)
        await audit.record("restore", "finished the restore")
