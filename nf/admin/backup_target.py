"""The file that a backup goes to. Nothing of value is overwritten."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from nf.admin.inventory import Holdings
from nf.base.errors import UserError
from nf.store.backup.file import DamagedError, is_backup, read_backup


def check_target(file: str) -> None:
    """Raises UserError unless the file is absent, empty, a backup, or a stream such as a pipe."""
    path = Path(file)
    with _naming(file):
        if path.is_file() or path.is_block_device():
            with path.open("rb") as existing:
                if existing.read(1) and not is_backup(existing):
                    raise UserError(f"{file} is not a backup, so it is kept: name another file")


def holds_data(file: str) -> bool:
    """Whether the file is a backup with anything in it, or one too new to tell."""
    if not Path(file).is_file():
        return False
    with _naming(file), Path(file).open("rb") as existing:
        try:
            return is_backup(existing) and any(map(Holdings().add, read_backup(existing, file)))
        except DamagedError:
            return False
        except UserError:
            return True


@contextlib.contextmanager
def replacing(file: str) -> Iterator[IO[bytes]]:
    """An earlier backup stays until the new one is whole. The file is for its owner alone."""
    with _naming(file):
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
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}") from None
