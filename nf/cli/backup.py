"""`nf backup` and `nf restore`."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import click

from nf.admin.backup import Restore, check_backup, patient, write_backup
from nf.base.errors import UnavailableError, UserError
from nf.cli.options import dry_run_option, json_option, with_settings, with_store
from nf.cli.output import Progress, print_json, print_line
from nf.config import Settings
from nf.store.client import Store
from nf.store.errors import StoreError


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@json_option
@with_settings
def backup(settings: Settings, file: str, as_json: bool) -> None:
    """Write all state to FILE, or with - to standard output. It may run beside traffic."""
    if file == "-" and (as_json or sys.stdout.isatty()):
        raise UserError("with -, standard output gets the backup: redirect it, and omit --json")

    async def write(store: Store) -> int:
        with _replacing(file) as output, Progress("entries written") as progress:
            await write_backup(store, output, progress.add)
        return progress.count

    count = with_store(patient(settings), write)
    if as_json:
        print_json({"entries": count, "file": file})
    else:
        print_line(f"Wrote {count:,} entries to {_name(file, 'output')}.", err=file == "-")


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--replace", "overwrite", is_flag=True, help="Erase what the store holds first.")
@dry_run_option
@json_option
@with_settings
def restore(settings: Settings, file: str, overwrite: bool, dry_run: bool, as_json: bool) -> None:
    """Load a backup from FILE, or with - from standard input, into an empty store.

    The whole file is checked before anything is written; --dry-run stops there.
    """
    name = _name(file, "input")

    async def load(store: Store) -> None:
        steps = Restore(settings, store)
        if not overwrite and await steps.store_in_use():
            raise UserError("the store is not empty: give --replace to erase what it holds")
        try:
            with Progress(f"of {count:,} entries restored") as progress:
                await steps.load(source, name, progress.add)
            with Progress("entries indexed") as progress:
                await steps.index(progress.add)
        except StoreError as error:
            advice = "the store holds a part of the backup: run this again with --replace"
            raise UnavailableError(f"the restore broke off ({error}); {advice}") from None

    with _rereadable(file) as source:
        with Progress("entries checked") as checked:
            check_backup(source, name, checked.add)
        count = checked.count
        if not dry_run:
            with_store(patient(settings), load, create=True)
    if as_json:
        print_json({"entries": count, "dryRun": dry_run})
    else:
        print_line(f"{'Would restore' if dry_run else 'Restored'} {count:,} entries from {name}.")


def _name(file: str, stream: str) -> str:
    return f"standard {stream}" if file == "-" else file


@contextlib.contextmanager
def _replacing(file: str) -> Iterator[IO[bytes]]:
    """An earlier backup stays until the new one is whole. The file is for its owner alone."""
    path = Path(file).resolve()
    try:
        if file == "-":
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif Path(file).exists() and not Path(file).is_file():
            with Path(file).open("wb") as pipe:
                yield pipe
        else:
            with tempfile.TemporaryDirectory(dir=path.parent, prefix=".nf-") as directory:
                draft = Path(directory, path.name)
                draft.touch(0o600)
                with draft.open("wb") as output:
                    yield output
                    output.flush()
                    os.fsync(output.fileno())
                draft.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {_name(file, 'output')}: {error.strerror}") from None


@contextlib.contextmanager
def _rereadable(file: str) -> Iterator[IO[bytes]]:
    with contextlib.ExitStack() as stack:
        try:
            source: IO[bytes] = stack.enter_context(click.open_file(file, "rb"))
            if not source.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(source, spool)
                source = spool
        except OSError as error:
            raise UserError(f"cannot read {_name(file, 'input')}: {error.strerror}") from None
        yield source
