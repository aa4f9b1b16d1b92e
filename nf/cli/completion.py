"""`nf completion`, which prints the script for tab completion in a shell."""

import click
from click.shell_completion import BashComplete, FishComplete, ShellComplete, ZshComplete

_SHELLS: dict[str, type[ShellComplete]] = {
    "bash": BashComplete,
    "zsh": ZshComplete,
    "fish": FishComplete,
}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS), case_sensitive=False))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete commands, flags and file names.

    \b
    bash 4.4 or later, in ~/.bashrc:  eval "$(nf completion bash)"
    zsh, in ~/.zshrc after compinit:  eval "$(nf completion zsh)"
    fish, in its config.fish:         nf completion fish | source

    To keep new shells quick, save the script to a file once, and source that file.
    """
    click.echo(_SHELLS[shell](context.find_root().command, {}, "nf", "_NF_COMPLETE").source())
