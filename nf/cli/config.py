"""`nf config`, which writes a first settings file, and checks or shows the settings in force."""

import json
import shlex
from pathlib import Path
from typing import Any

import click

from nf.base.errors import UserError
from nf.cli.examples import packaged, write_new
from nf.cli.options import FILE, json_option, not_empty, settings_sources, with_settings
from nf.cli.terminal.output import print_json, print_line, print_warning
from nf.cli.terminal.progress import working
from nf.config import Settings, masked, warnings_about
from nf.runtime.changes import check_settings

_CORES = ("open5gs", "free5gc", "none")


@click.group()
def config() -> None:
    """Start a settings file, or check or show the settings in force."""


@config.command()
@click.argument("file", type=FILE, default="-", callback=not_empty)
@click.option(
    "--core",
    type=click.Choice(_CORES, case_sensitive=False),
    default="none",
    help="The core to join.",
)
def init(file: str, core: str) -> None:
    """Write settings to start from to FILE, or else to standard output. No file is overwritten."""
    settings = packaged(f"{core}.toml")
    if file == "-":
        click.echo(settings, nl=False)
    elif file.lower() in _CORES:
        raise UserError(f"{file} names a core, not a file: try --core {file.lower()} nf.toml")
    elif file.rpartition("/")[2] in ("", ".", ".."):
        raise UserError(f"{file} names a directory: try {file.rstrip('/')}/nf.toml")
    elif write_new(Path(file), settings):
        print_line(f"Settings are in {file}. Serve with: nf serve --config {shlex.quote(file)}")
    else:
        raise UserError(f"{file} exists, so nothing was written: name another file")


@config.command()
@with_settings
def check(settings: Settings) -> None:
    """Check the settings and the files that they name, without connecting anywhere."""
    with working("Checking the settings"):
        check_settings(settings)
    for warning in warnings_about(settings):
        print_warning(warning)
    if not settings_sources().file:
        print_warning("no settings file was read: name yours with --config FILE")
    print_line("The settings are valid.")


@config.command()
@json_option
@with_settings
def show(settings: Settings, as_json: bool) -> None:
    """Print every setting as TOML, with secrets masked."""
    tables = masked(settings)
    if as_json:
        print_json(tables)
        return
    for section, table in tables.items():
        print_line(f"[{section}]")
        for name, value in table.items():
            if value is not None:
                print_line(f"{name} = {_toml(value)}")
        print_line("")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        members = (f"{_toml(k)} = {_toml(v)}" for k, v in value.items() if v is not None)
        return f"{{ {', '.join(members)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
