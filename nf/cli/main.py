"""The `nf` command. Each subcommand's module is loaded only when it is used."""

import importlib
import re
from typing import Any

import click

from nf import __version__
from nf.base.errors import UnavailableError, UserError
from nf.base.logs import printable
from nf.store.errors import StoreError

_UNDECODED = re.compile("[\\ud800-\\udfff]")
_MODULES = {
    "serve": "serve",
    "notifier": "serve",
    "status": "status",
    "bindings": "bindings",
    "subscriptions": "subscriptions",
    "pfd": "pfd",
    "bdt": "bdt",
    "nrf": "nrf",
    "backup": "backup",
    "restore": "backup",
    "config": "config",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"nf.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            if any(map(_UNDECODED.search, ctx.args)):
                raise UserError("an argument is not UTF-8 text")
            return super().invoke(ctx)
        except UserError as error:
            message, status = str(error), error.exit_status
        except StoreError as error:
            message, status = f"the store failed: {error}", UnavailableError.exit_status
        click.echo("\n".join(map(printable, f"nf: {message}".split("\n"))), err=True)
        raise SystemExit(status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="nf %(version)s")
def main() -> None:
    """Stateless 5G core network functions on Redis: BSF, PFD function and BDT policy control.

    Exit status: 0 done; 1 nothing found, or not healthy; 2 bad input; 3 store or peer unreachable.
    """
