"""`nf backup`."""

import contextlib
import sys
from collections.abc import Iterator
from typing import IO

import click

from nf.admin.backup import patient, write_backup
from nf.admin.backup_target import check_target, holds_data, replacing
from nf.admin.inventory import Holdings, in_words
from nf.base.errors import UserError
from nf.cli.options import json_option, not_empty, with_settings, with_store
from nf.cli.terminal.output import Progress, print_json, print_line, print_warning
from nf.config import Settings
from nf.store.client import Store


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True), callback=not_empty)
@json_option
@with_settings
def backup(settings: Settings, file: str, as_json: bool) -> None:
    """Write all state to FILE, or with - to standard output. It may run beside traffic.

    FILE is overwritten only if it is empty or a backup.
    """
    piped, store_name = file == "-", settings.redis.location
    name = "standard output" if piped else file
    if piped and (as_json or sys.stdout.isatty()):
        raise UserError("with -, standard output gets the backup: redirect it, and omit --json")
    if not piped:
        check_target(file)

    async def write(store: Store) -> Holdings:
        target = _standard_output() if piped else replacing(file)
        with target as output, Progress("items saved") as progress:
            saved = await write_backup(store, output, progress.add)
            if saved.empty and not piped and holds_data(file):
                raise UserError(
                    f"there is nothing to save in {store_name}, so the backup in {file} is kept;"
                    " check the store, or name another file"
                )
        return saved

    saved = with_store(patient(settings), write)
    if saved.empty:
        print_warning(f"there is nothing to save: {store_name} holds {in_words(saved.counts)}.")
    else:
        print_line(f"Saved {in_words(saved.counts)} from {store_name}.", err=True)
    if as_json:
        print_json(
            {"entries": saved.entries, "file": file, "store": store_name, "counts": saved.counts}
        )
    elif sys.stdout.isatty():
        print_line(f"Wrote {name}.")
    else:
        print_line(f"Wrote {saved.entries:,} entries to {name}.", err=piped)


@contextlib.contextmanager
def _standard_output() -> Iterator[IO[bytes]]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        raise UserError(f"cannot write standard output: {error.strerror}") from None
