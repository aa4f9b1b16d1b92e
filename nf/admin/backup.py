"""Saving all state to a file, and loading it again."""

from collections.abc import Callable
from typing import IO

from msgspec.structs import replace

from nf.admin.services import SERVICES, census
from nf.bsf.service import Bsf
from nf.config import Settings
from nf.notifier.outbox import outbox_keys
from nf.store.backup import contents
from nf.store.backup.file import BackupWriter, read_backup
from nf.store.client import Store

Advance = Callable[[int], None]
"""Told of each further number of entries."""

# A service's whole state moves in one command, which may take longer than a request may.
_TIMEOUT = 60


def patient(settings: Settings) -> Settings:
    """The settings with which to open the store for these operations."""
    return replace(settings, redis=replace(settings.redis, timeout=_TIMEOUT))


async def write_backup(store: Store, output: IO[bytes], advance: Advance) -> None:
    outboxes = [key for name in SERVICES for key in outbox_keys(name)]
    writer = BackupWriter(output)
    async for groups in contents.read_all(store, outboxes):
        writer.add(groups)
        advance(sum(map(len, groups)))
    writer.finish()


def check_backup(file: IO[bytes], name: str, advance: Advance) -> None:
    """Raises UserError unless the file is a whole backup."""
    for groups in read_backup(file, name):
        advance(sum(map(len, groups)))


class Restore:
    """Its steps are taken in order, on a file that has been checked."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings = settings
        self._store = store
        self._bsf = Bsf(replace(settings.bsf, max_age=0), store)

    async def store_in_use(self) -> bool:
        # The count of bindings may lag, and what is not seen here is erased.
        return await self._bsf.status.holds_bindings() or any(
            (await census(self._settings, self._store)).values()
        )

    async def load(self, file: IO[bytes], name: str, advance: Advance) -> None:
        await contents.erase(self._store)
        for groups in read_backup(file, name):
            await contents.write(self._store, groups)
            advance(sum(map(len, groups)))

    async def index(self, advance: Advance) -> None:
        await self._bsf.sweep().run(visited=advance)
