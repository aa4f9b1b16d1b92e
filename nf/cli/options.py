"""Options that several commands share, and running a command against the store.

A command that only reads calls `with_store`. One that changes or erases data calls `change_store`,
also for its dry run. Both show progress if they take long, and a `Progress` within can add a count.
An argument that names a file has the type `FILE`, so that shells complete it.
"""

import functools
import getpass
import logging
import os
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, TypeVar

import click
import uvloop
from click.shell_completion import CompletionItem

from nf import config
from nf.base import logs
from nf.cli.terminal.output import print_line, print_warning
from nf.cli.terminal.progress import working
from nf.config import Settings, Sources, StoreChoice
from nf.ops.audit import Audit
from nf.services import Services, open_services
from nf.store.client import Store
from nf.store.diagnosis import diagnosing
from nf.store.opening import is_blank, is_missing, scratch_url, visit_store_url
from nf.store.shared_clock import try_to_join

log = logging.getLogger(__name__)

T = TypeVar("T")
Command = Callable[..., Any]

_CHOICE, _SOURCES = "nf.store_choice", "nf.sources"


class _PathName(click.types.StringParamType):
    """A path that shells complete. Unlike `click.Path`, it leaves checks to whoever opens it."""

    def __init__(self, kind: str) -> None:
        self.name = kind

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type=self.name)]


FILE = _PathName("file")
DIRECTORY = _PathName("dir")


def not_empty(_: click.Context, __: click.Parameter, name: str) -> str:
    """A click callback that refuses an empty file name, which an unset shell variable gives."""
    if not name:
        raise click.BadParameter("the name is empty")
    return name


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
limit_option = click.option(
    "--limit", type=click.IntRange(1), default=100, show_default=True, help="The most to show."
)
dry_run_option = click.option("--dry-run", is_flag=True, help="Show what would change.")


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator that adds several options, in this order."""
    return lambda command: functools.reduce(lambda made, add: add(made), reversed(options), command)


client_cert_options = together(
    click.option("--client-cert", default="", type=FILE, help="Show nf this certificate (PEM)."),
    click.option(
        "--client-key", default="", type=FILE, help="Its key, unless that file holds it too."
    ),
)


def setting_option(declaration: str, setting: str, **options: Any) -> Callable[[Command], Command]:
    """A flag that overrides a setting of a command decorated `with_settings`."""
    return click.option(declaration, setting.replace(".", "__"), default=None, **options)


def with_settings(command: Command, *, logged: bool = False) -> Command:
    """Adds --config, --redis-url and --data-dir, and passes the Settings as first argument."""

    @setting_option("--redis-url", "redis.url", metavar="URL", help="Redis, Sentinel or Cluster.")
    @setting_option("--data-dir", "redis.data_dir", type=DIRECTORY, help="The embedded store.")
    @click.option("--config", "config_file", type=FILE, help="TOML settings [NF_CONFIG].")
    @functools.wraps(command)
    def run(config_file: str | None, **arguments: Any) -> Any:
        flags = {n.replace("__", "."): arguments.pop(n) for n in list(arguments) if "__" in n}
        # This comes first, so that a change of the file while it is read is not missed.
        click.get_current_context().meta[_SOURCES] = Sources.of(config_file, os.environ, flags)
        quiet = logged and not sys.stderr.isatty()
        with nullcontext() if quiet else working("Reading the settings"):
            settings, choice = config.resolve(config_file, os.environ, flags)
        click.get_current_context().meta[_CHOICE] = choice
        if logged:
            logs.configure(settings.log)
        for warning in choice.warnings:
            (log.warning if logged else print_warning)(warning)
        return command(settings, **arguments)

    return run


with_settings_and_log = functools.partial(with_settings, logged=True)
"""`with_settings` for a server. It also sets up the log, and sends warnings there."""


def store_choice() -> StoreChoice:
    """How the running command's store was chosen."""
    choice: StoreChoice = click.get_current_context().meta[_CHOICE]
    return choice


def settings_sources() -> Sources:
    """Where the running command has its settings from."""
    sources: Sources = click.get_current_context().meta[_SOURCES]
    return sources


def _audit(store: Store) -> Audit:
    """An `Audit` that records changes under the name of the user who runs this command."""
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return Audit(store, "command", logs.printable(f"{user} at {socket.gethostname()}"))


def with_store(settings: Settings, work: Callable[[Services], Awaitable[T]]) -> T:
    """Runs `work`, which only reads the store, and returns its result.

    If the store is embedded and is not running, it is started for the occasion. A missing store is
    an error, so that a mistyped directory is noticed.
    """
    place = visit_store_url(settings.redis, create=False, warn=print_warning)
    return _run(settings, place, work, record_format=False)


def change_store(
    settings: Settings,
    work: Callable[[Services, Audit], Awaitable[T]],
    *,
    dry_run: bool = False,
    create: bool = False,
) -> T:
    """Names the store on standard error, and runs `work`, which changes it unless `dry_run`.

    `work` is given the services, and an `Audit` with which to record its change.

    A command that can fill an empty store passes `create`. A missing store is then created, and the
    operator is told. A dry run creates none: `work` gets an empty store that is thrown away.
    """
    redis = settings.redis
    print_line(f"Store: {redis.location} ({store_choice().origin})", err=True)
    missing = create and is_missing(redis)

    async def note_if_new(store: Store) -> None:
        if not (missing or (redis.url and await is_blank(store))):
            return
        if create:
            await store.open()
            done = "Would create" if dry_run else "Created"
            print_line(f"{done} a new store in {redis.location}, which held none.", err=True)
        else:
            print_warning(f"{redis.location} holds no data of nf; is it the right store?")

    place = visit_store_url(redis, create=create, warn=print_warning)
    return _run(
        settings,
        scratch_url(redis.program) if missing and dry_run else place,
        lambda services: work(services, _audit(services.store)),
        record_format=create and not dry_run,
        before_opening=note_if_new,
    )


def _run(
    settings: Settings,
    place: AbstractAsyncContextManager[str],
    work: Callable[[Services], Awaitable[T]],
    *,
    record_format: bool,
    before_opening: Callable[[Store], Awaitable[None]] | None = None,
) -> T:
    """Opens the store whose URL `place` gives, and runs `work` on its services."""

    async def run() -> T:
        async with (
            place as url,
            open_services(settings, url, record_format=record_format) as services,
            diagnosing(services.store),
        ):
            if before_opening:
                await before_opening(services.store)
            await services.store.open()
            await try_to_join(services.store)
            return await work(services)

    with working("Working on the store"):
        return uvloop.run(run())
