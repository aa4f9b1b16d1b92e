"""Whether the disk under the embedded store takes writes, and whether it has room enough."""

import asyncio
import contextlib
import errno
import os
import shutil
import tempfile
from pathlib import Path

import msgspec

from nf.store.files.manifest import FOLDER

_MIB = 2**20
_TRIAL_BYTES = 64 * 1024
_TRIAL_SECONDS = 10
# The server lets its files grow to 64 MiB, or to twice their size, and then writes them anew.
_LEAST_ROOM = 128 * _MIB
_AMPLE_ROOM = 1024 * _MIB
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Disk(msgspec.Struct, frozen=True, rename="camel"):
    """The disk under the embedded store."""

    directory: str
    free_bytes: int
    total_bytes: int
    store_bytes: int
    """The size of the store's files."""

    @property
    def warning(self) -> str:
        """Says that room is short, or is "". Other programs may be filling the disk too."""
        wanted = max(_LEAST_ROOM + 2 * self.store_bytes, min(self.total_bytes // 10, _AMPLE_ROOM))
        if self.free_bytes >= wanted:
            return ""
        return (
            f"the disk of {self.directory} is nearly full, with {self.free_bytes // _MIB:,} MiB"
            f" free: give it {wanted // _MIB:,} MiB of room, or writes will soon fail"
        )


async def measure(directory: Path) -> Disk | None:
    """The disk's figures, or None if they cannot be read."""
    try:
        return await asyncio.to_thread(_measure, directory)
    except OSError:
        return None


async def why_unwritable(directory: Path) -> str:
    """Why the disk takes no writes and what to do, or "".

    It tries a small write, since the free space tells nothing of quotas or of a failing disk.
    """
    try:
        async with asyncio.timeout(_TRIAL_SECONDS):
            await asyncio.to_thread(_try_writing, directory)
    except TimeoutError:
        return refusal(directory, "it does not answer")
    except OSError as error:
        # A process that is out of file descriptors has learnt nothing about the disk.
        return "" if error.errno in (errno.EMFILE, errno.ENFILE) else explain(directory, error)
    return ""


def explain(directory: Path, error: OSError) -> str:
    """Words an error that a write in the data directory has met."""
    if error.errno in _FULL:
        return f"the disk of {directory} is full ({error.strerror}): make room on it"
    if error.errno == errno.EROFS:
        return (
            f"the disk of {directory} is read-only: mount it for writing, or copy the directory"
            " elsewhere and name the copy with --data-dir"
        )
    if error.errno == errno.EIO:
        return refusal(directory, str(error.strerror))
    return f"cannot use data directory {directory}: {error.strerror}"


def refusal(directory: Path, reason: str) -> str:
    return f"the disk of {directory} takes no writes ({reason}): make room on it, or mend it"


def _measure(directory: Path) -> Disk:
    usage, size = shutil.disk_usage(directory), 0
    for name in os.listdir(directory / FOLDER):
        with contextlib.suppress(FileNotFoundError):
            size += (directory / FOLDER / name).stat().st_size
    return Disk(str(directory), usage.free, usage.total, size)


def _try_writing(directory: Path) -> None:
    with tempfile.TemporaryFile(dir=directory) as file:
        file.write(bytes(_TRIAL_BYTES))
