"""`nf config`."""

import json
from typing import Any

import click
import uvloop

from nf.app import application
from nf.cli.options import json_option, with_settings
from nf.cli.output import print_json, print_line, print_warning, working
from nf.config import Settings, check_files, doubts, masked


@click.group()
def config() -> None:
    """Check or show the settings, as flags, environment and file give them."""


@config.command()
@with_settings
def check(settings: Settings) -> None:
    """Check the settings and the files that they name, without connecting anywhere."""

    async def assemble() -> None:
        async with application(settings, settings.redis.url or "unix:///unused"):
            pass

    check_files(settings)
    with working("Checking the settings"):
        uvloop.run(assemble())
    for doubt in doubts(settings):
        print_warning(doubt)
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
