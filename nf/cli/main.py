"""The entry point of `nf`, which finds the subcommand and turns its errors into an exit status."""

import difflib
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
    "probe": "probe",
    "trace": "trace",
    "history": "history",
    "audit": "audit",
    "erase": "erase",
    "bindings": "bindings",
    "rx": "rx",
    "subscriptions": "subscriptions",
    "pfd": "pfd",
    "bdt": "bdt",
    "nrf": "nrf",
    "backup": "backup",
    "restore": "backup",
    "store": "store",
    "config": "config",
    "examples": "examples",
    "completion": "completion",
}


class _Commands(click.Group):
    """The subcommands. Each one's module is imported only when it is used, for a quick start."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"nf.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Finds a subcommand, and suggests a close name for a mistyped one.

        Click's own suggestions cover only the commands that are loaded, and none is loaded yet.
        """
        name = args[0]
        if name not in _MODULES and not name.startswith("-") and not ctx.resilient_parsing:
            close = difflib.get_close_matches(name.lower(), _MODULES, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            ctx.fail(f"No such command {name!r}.{hint}")
        return super().resolve_command(ctx, args)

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
    """Stateless 5G core network functions on Redis: BSF, Rx agent, PFDs and BDT policy control.

    Exit status: 0 done; 1 nothing found, or not healthy; 2 bad input; 3 store or peer unreachable.
    """
