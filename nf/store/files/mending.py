"""Cutting off what a crash has left unfinished in an append-only file, after keeping a copy."""

import contextlib
import mmap
import os
import shlex
import shutil
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from nf.base.errors import UserError
from nf.base.words import counted
from nf.store.files.manifest import DamagedStoreError
from nf.store.files.tail import Tail, find_tail

_COPIES = "damaged"


def ends_well(path: Path) -> bool:
    """Whether a file ends as a command does. A server would load a value that ends in zeros."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2))
        return file.read() in (b"", b"\r\n")


def mend(directory: Path, files: Sequence[Path]) -> str:
    """Cuts a torn tail off the incremental files. Returns what to tell, or "" if there is none.

    If data may follow the flaw, this changes nothing and raises DamagedStoreError.
    """
    written = [path for path in files if path.stat().st_size]
    for path in written:
        size, tail = path.stat().st_size, _tail_of(path)
        if tail.start == size:
            continue
        lost = counted(size - tail.start, "byte")
        if not tail.torn or path != written[-1]:
            raise DamagedStoreError(
                directory,
                f"{path.name} cannot be read beyond byte {tail.start:,}, and more follows",
                f"To give up the writes in its last {lost} instead, copy the file and run:"
                f" truncate -s {tail.start} {shlex.quote(str(path))}",
            )
        copy = _keep_copy(path, directory / _COPIES)
        with path.open("r+b") as file:
            file.truncate(tail.start)
            os.fsync(file.fileno())
        return (
            f"{path} ended in zeros or an unfinished write, as after a power cut: its last {lost}"
            f" of {size:,} were cut off, and any writes in them are lost. The file as it was is"
            f" kept in {copy}"
        )
    return ""


def kept_copies(directory: Path) -> list[Path]:
    """The copies that `mend` has kept, and that the operator has not yet deleted."""
    return sorted((directory / _COPIES).glob("*.aof"))


def _tail_of(path: Path) -> Tail:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return find_tail(data)


def _keep_copy(path: Path, folder: Path) -> Path:
    """Copies a file to a new name in the folder, so that the copy survives the next power cut."""
    try:
        with contextlib.ExitStack() as undo:
            folder.mkdir(mode=0o700, exist_ok=True)
            when = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime())
            descriptor, name = tempfile.mkstemp(f"-{path.name}", when, folder)
            os.close(descriptor)
            undo.callback(os.unlink, name)
            shutil.copyfile(path, name)
            for written in (name, folder, folder.parent):
                _sync(written)
            undo.pop_all()
    except OSError as error:
        raise UserError(
            f"{path} ends in zeros or an unfinished write. That is cut off only once a copy is"
            f" kept, and {folder} cannot take its {counted(path.stat().st_size, 'byte')}"
            f" ({error.strerror}): make room there, and try again"
        ) from None
    return Path(name)


def _sync(path: Path | str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
