"""Saving all state to a backup file, checking such a file, and restoring the store from it.

A backup overwrites only a file that is empty or is itself a backup, so nothing of value is lost.
"""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from msgspec.structs import replace

from nf.admin.health.gathering import service_statuses
from nf.admin.inventory import Inventory
from nf.base.errors import UserError
from nf.bdt.store import keys as bdt
from nf.config import Settings
from nf.notifier.outbox import outbox_keys
from nf.ops.audit import Audit
from nf.ops.replicas import live_replicas
from nf.pfd.store import keys as pfd
from nf.rx.store import keys as rx
from nf.services import SERVICES, Services
from nf.store.backup import contents
from nf.store.backup.file import BackupWriter, DamagedError, is_backup, read_backup
from nf.store.backup.restoring import beginning_restore, end_restore
from nf.store.client import Store

Advance = Callable[[int], None]
"""A progress callback. It is given the number of items that were handled since its last call."""

# A service's whole state moves in one command, which may take longer than a request may.
_TIMEOUT_SECONDS = 60


def with_long_timeout(settings: Settings) -> Settings:
    """The settings with a Redis timeout that is long enough for a backup or a restore."""
    return replace(settings, redis=replace(settings.redis, timeout=_TIMEOUT_SECONDS))


async def write_backup(store: Store, output: IO[bytes], advance: Advance) -> Inventory:
    outboxes = [key for name in (*SERVICES, rx.TAG) for key in outbox_keys(name)]
    outboxes += (*pfd.REPORT_KEYS, *outbox_keys(bdt.AF_OUTBOX, bdt.TAG))
    outboxes += (rx.APP_SESSIONS, rx.EXPIRIES)
    writer, saved = BackupWriter(output), Inventory()
    async for groups in contents.read_all(store, outboxes):
        writer.add(groups)
        advance(saved.add(groups))
    writer.finish()
    return saved


def check_backup(file: IO[bytes], name: str, advance: Advance) -> Inventory:
    """Counts what a backup holds. Raises UserError unless the file is a whole backup."""
    inventory = Inventory()
    for groups in read_backup(file, name):
        advance(inventory.add(groups))
    return inventory


class Occupancy(NamedTuple):
    """What a store holds before a restore.

    The store can be `in_use` even if every count is 0, because the count of bindings may lag.
    """

    counts: dict[str, int]
    in_use: bool


class Restore:
    """The steps of a restore from a checked file: `begin`, `load`, `index` and then `finish`."""

    def __init__(self, services: Services) -> None:
        self._services, self._store, self._bsf = services, services.store, services.bsf
        services.store.disregard_restore()

    async def occupancy(self) -> Occupancy:
        """Counts what `load` would erase."""
        counts: dict[str, int] = {}
        for status in service_statuses(self._services).values():
            counts |= await status.counts()
        if sessions := await self._services.rx_status.sessions():
            counts["rxSessions"] = sessions
        # The count of bindings may lag, and what is not seen here is erased.
        return Occupancy(counts, any(counts.values()) or await self._bsf.status.holds_bindings())

    async def begin(self, audit: Audit, what: str) -> None:
        """Makes every request get 503 until `finish`. If this fails, nothing has changed."""
        store = self._store
        in_use = bool(await live_replicas(store)) or (await self.occupancy()).in_use
        async with beginning_restore(store, in_use=in_use):
            # What subscribers have been told is known only until it is erased.
            await self._services.pfd.before_restore()
            await self._bsf.notifications.prepare_corrections()
        await audit.record("restore", f"began to restore {what}")

    async def load(self, file: IO[bytes], name: str, advance: Advance) -> None:
        await contents.erase(self._store)
        for groups in read_backup(file, name):
            await contents.write(self._store, groups)
            advance(Inventory().add(groups))
        await self._bsf.notifications.prepare_corrections()

    async def index(self, advance: Advance) -> None:
        """Checks and repairs the indexes of the restored bindings, with one sweep of the BSF."""
        await self._bsf.sweep(max_age=0).run(visited=advance)

    async def finish(self, audit: Audit) -> None:
        await end_restore(self._store)
        await audit.record("restore", "finished the restore")


def check_target(file: str) -> None:
    """Raises UserError unless a backup may be written to the file.

    The file must be absent, empty, a backup, or a stream such as a pipe.
    """
    path = Path(file)
    with _reporting_write_errors(file):
        if path.is_file() or path.is_block_device():
            with path.open("rb") as existing:
                if existing.read(1) and not is_backup(existing):
                    raise UserError(f"{file} is not a backup, so it is kept: name another file")


def holds_data(file: str) -> bool:
    """Whether the file is a backup with at least one item in it.

    A damaged backup does not count. One in a newer format counts, although it cannot be read.
    """
    if not Path(file).is_file():
        return False
    with _reporting_write_errors(file), Path(file).open("rb") as existing:
        try:
            return is_backup(existing) and any(map(Inventory().add, read_backup(existing, file)))
        except DamagedError:
            return False
        except UserError:
            return True


@contextlib.contextmanager
def replacing(file: str) -> Iterator[IO[bytes]]:
    """Opens a new backup file, which takes the place of an earlier one only once it is whole.

    Only its owner may read the new file. A pipe or a device is written to directly.
    """
    with _reporting_write_errors(file):
        if Path(file).exists() and not Path(file).is_file():
            with Path(file).open("wb") as pipe:
                yield pipe
            return
        path = Path(os.path.realpath(file))
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".nf-") as directory:
            draft = Path(directory, path.name)
            draft.touch(0o600)
            with draft.open("wb") as output:
                yield output
                output.flush()
                os.fsync(output.fileno())
            check_target(file)
            draft.replace(path)


@contextlib.contextmanager
def _reporting_write_errors(file: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}") from None
