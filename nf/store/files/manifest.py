"""The files of a stopped embedded store, and whether all of them are there.

The server keeps a base file, which is a snapshot, and incremental files with the writes since. A
manifest lists them. Without a manifest, or with an empty base, it would start with no complaint.
"""

import os
import re
from pathlib import Path

from nf.base.errors import UserError

FOLDER = "appendonlydir"
SERVER_LOG = "server.log"

_MANIFEST = "appendonly.aof.manifest"
_ENTRY = re.compile(r"file ([\w.-]+) seq (\d+) type ([bhi])\b")
_INCREMENTAL = re.compile(r"appendonly\.aof\.(\d+)\.incr\.aof")
# A snapshot begins with its signature, and then a field with the version of the server.
_WRITER = re.compile(rb"(?:REDIS\d{4}|VALKEY\d{3})\xfa.(redis|valkey)-ver.([\d.]+)", re.DOTALL)


class DamagedStoreError(UserError):
    def __init__(self, directory: Path, damage: str, remedy: str = "") -> None:
        super().__init__(
            f"the store in {directory} is damaged, and was left as it is: {damage}. Put back a copy"
            f" of {directory / FOLDER}, or move it away and then run nf restore (or nf serve, to"
            f" start empty){remedy and f'. {remedy}'}"
        )


class ForeignStoreError(UserError):
    def __init__(self, directory: Path, writer: str, program: Path) -> None:
        super().__init__(
            f"the store in {directory} was written by {writer}, in a format that {program} cannot"
            f" read, and was left as it is. Set redis.program to {writer} or a later release of it"
            " (empty stands for the Valkey that pip has installed). To change programs, run nf"
            f" backup with that one, move {directory / FOLDER} away, and run nf restore with the"
            " other"
        )


def holds_store(directory: Path) -> bool:
    """Whether there is a store, sound or not. An empty folder is one if a server has run here."""
    try:
        return bool(os.listdir(directory / FOLDER)) or was_used(directory)
    except OSError:
        return os.path.isdir(directory / FOLDER)


def was_used(directory: Path) -> bool:
    return os.path.exists(directory / SERVER_LOG)


def writer_of(directory: Path) -> str:
    """The server that wrote the base file, such as "Valkey 9.1.2". Empty if that is garbled."""
    folder = directory / FOLDER
    entries = _ENTRY.findall((folder / _MANIFEST).read_text("ascii", "replace"))
    with (folder / next(name for name, _, kind in entries if kind == "b")).open("rb") as base:
        found = _WRITER.match(base.read(64))
    return f"{found[1].decode().title()} {found[2].decode()}" if found else ""


def incremental_files(directory: Path) -> list[Path]:
    """The incremental files in their order. Raises DamagedStoreError if any file is missing."""
    folder = directory / FOLDER

    def require(name: str, *, filled: bool) -> Path:
        if not (folder / name).is_file():
            raise DamagedStoreError(directory, f"{name} is missing")
        if filled and not (folder / name).stat().st_size:
            raise DamagedStoreError(directory, f"{name} is empty")
        return folder / name

    lines = require(_MANIFEST, filled=True).read_text("ascii", "replace").splitlines()
    entries = [_ENTRY.match(line) for line in lines if not line.startswith("#")]
    bases = [entry[1] for entry in entries if entry and entry[3] == "b"]
    listed = {int(entry[2]): entry[1] for entry in entries if entry and entry[3] == "i"}
    if not (all(entries) and len(bases) == 1 and listed):
        raise DamagedStoreError(directory, f"{_MANIFEST} is garbled or cut short")
    for path in folder.iterdir():
        named = _INCREMENTAL.fullmatch(path.name)
        if named and int(named[1]) > max(listed) and path.stat().st_size:
            raise DamagedStoreError(directory, f"{_MANIFEST} does not list {path.name}")
    require(bases[0], filled=True)
    return [require(name, filled=False) for name in listed.values()]
