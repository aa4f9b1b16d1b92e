"""`nf backup` and `nf restore`, which save all state to a file and load it again."""

import asyncio
import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

import click

from nf.admin.backup import (
    Occupancy,
    Restore,
    check_backup,
    check_target,
    holds_data,
    replacing,
    with_long_timeout,
    write_backup,
)
from nf.admin.inventory import Inventory, in_words
from nf.base.clock import CLOCK
from nf.base.errors import UnavailableError, UserError
from nf.base.logs import printable
from nf.base.words import duration
from nf.cli.options import (
    change_store,
    dry_run_option,
    json_option,
    not_empty,
    store_choice,
    with_settings,
    with_store,
)
from nf.cli.terminal.output import print_json, print_line, print_warning
from nf.cli.terminal.progress import Progress, working
from nf.config import Settings, check_data_dir
from nf.ops.audit import Audit
from nf.services import Services
from nf.store.errors import StoreError

_PARTLY_RESTORED = (
    "the store holds a part of the backup and serves no request: run this again with --replace"
)
_NOTABLE_LAG = 60
_TWO_STORES = "two stores are named: say which to replace, with either --data-dir or --redis-url"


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

    async def write(services: Services) -> Inventory:
        target = _standard_output() if piped else replacing(file)
        with target as output, Progress("items saved") as progress:
            saved = await write_backup(services.store, output, progress.add)
            if saved.empty and not piped and holds_data(file):
                raise UserError(
                    f"there is nothing to save in {store_name}, so the backup in {file} is kept;"
                    " check the store, or name another file"
                )
        return saved

    saved = with_store(with_long_timeout(settings), write)
    if saved.empty:
        print_warning(f"there is nothing to save: {store_name} holds {in_words(saved.counts)}.")
    else:
        print_line(f"Saved {in_words(saved.counts)} from {store_name}.", err=True)
        if (lag := -CLOCK.lead()) > _NOTABLE_LAG:
            print_warning(
                f"the store's clock is {duration(lag)} behind this host's, so in another store the"
                " bindings will seem that much older: raise bsf.max_age there first, if it is set"
            )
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


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True), callback=not_empty)
@click.option("--replace", "overwrite", is_flag=True, help="Erase what the store holds first.")
@dry_run_option
@json_option
@with_settings
def restore(settings: Settings, file: str, overwrite: bool, dry_run: bool, as_json: bool) -> None:
    """Load a backup from FILE, or with - from standard input, into an empty store.

    The whole file is checked before anything is written. --dry-run then says what it holds, and
    what would be erased.
    """
    name = "standard input" if file == "-" else file
    if overwrite and store_choice().contested:
        if not dry_run:
            raise UserError(_TWO_STORES)
        print_warning(f"this restore would be refused, since {_TWO_STORES}.")
    with _rereadable(file, name) as source:
        with Progress("items checked") as progress:
            saved = check_backup(source, name, progress.add)
        print_line(f"The backup holds {in_words(saved.counts)}.", err=True)
        if dry_run:
            before = _preview_restore(settings, overwrite)
        else:
            before = change_store(
                with_long_timeout(settings),
                lambda services, audit: _load(services, audit, source, name, saved, overwrite),
                create=True,
            )
    verb, location = "Would restore" if dry_run else "Restored", settings.redis.location
    if as_json:
        erased = before.counts if before and overwrite else None
        summary = {"entries": saved.entries, "dryRun": dry_run}
        print_json(summary | {"store": location, "counts": saved.counts, "erased": erased})
    elif sys.stdout.isatty():
        print_line(f"{verb} {name} into {location}.")
    else:
        print_line(f"{verb} {saved.entries:,} entries from {name}.")


def _preview_restore(settings: Settings, overwrite: bool) -> Occupancy | None:
    """Prints what a restore would erase, and returns what the store holds.

    If the store cannot be read, this only warns and returns None. A dry run can therefore check a
    file without a store.
    """
    location = settings.redis.location
    try:
        check_data_dir(settings)
        before = change_store(
            settings, lambda services, _: Restore(services).occupancy(), dry_run=True, create=True
        )
    except (StoreError, UserError) as error:
        print_warning(f"cannot tell what {location} holds: {error}")
        return None
    if not before.in_use:
        print_line("Would erase nothing: the store is empty.", err=True)
    elif overwrite:
        print_line(f"Would erase {_contents(before)} in {location}.", err=True)
    else:
        print_warning(f"this restore would be refused, since {_not_empty(location, before)}.")
    return before


async def _load(
    services: Services,
    audit: Audit,
    source: IO[bytes],
    name: str,
    saved: Inventory,
    overwrite: bool,
) -> Occupancy:
    steps, location = Restore(services), services.settings.redis.location
    before = await steps.occupancy()
    if before.in_use and not overwrite:
        raise UserError(_not_empty(location, before))
    if before.in_use:
        print_line(f"Erasing {_contents(before)} in {location}.", err=True)
    erasing = f", erasing {_contents(before)}" if before.in_use else ""
    try:
        await steps.begin(audit, f"{printable(name)} with {in_words(saved.counts)}{erasing}")
    except StoreError as error:
        raise UnavailableError(
            f"the restore could not begin ({error}), and nothing was erased"
        ) from None
    try:
        with Progress(f"of {sum(saved.counts.values()):,} items restored") as progress:
            await steps.load(source, name, progress.add)
        await _index(steps)
        await steps.finish(audit)
    except StoreError as error:
        raise UnavailableError(f"the restore broke off ({error}); {_PARTLY_RESTORED}") from None
    except asyncio.CancelledError:
        print_warning(f"the restore was interrupted; {_PARTLY_RESTORED}.")
        raise
    return before


async def _index(steps: Restore) -> None:
    try:
        with Progress("index keys checked") as progress:
            await steps.index(progress.add)
    except StoreError as error:
        print_warning(
            f"all data is restored, but checking its indexes broke off ({error});"
            " the next sweep of a running replica does that."
        )


def _contents(before: Occupancy) -> str:
    return in_words(before.counts) if any(before.counts.values()) else "bindings not yet counted"


def _not_empty(location: str, before: Occupancy) -> str:
    return f"the store is not empty: give --replace to erase {_contents(before)} in {location}"


@contextlib.contextmanager
def _rereadable(file: str, name: str) -> Iterator[IO[bytes]]:
    """Opens the backup so that it can be read twice. A pipe is first copied to a temporary file."""
    with contextlib.ExitStack() as stack:
        try:
            source: IO[bytes] = stack.enter_context(click.open_file(file, "rb"))
            if not source.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                with working(f"Reading {name}"):
                    shutil.copyfileobj(source, spool)
                source = spool
        except OSError as error:
            raise UserError(f"cannot read {name}: {error.strerror}") from None
        yield source
