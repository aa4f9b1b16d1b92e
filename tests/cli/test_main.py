import os
import subprocess
import sys
from pathlib import Path

import click
import pytest

from nf.cli.main import main
from tests.support.commands import invoke


def commands(group=main, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield (*path, name), command
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))


def test_every_mistyped_command_gets_a_suggestion():
    for (*groups, name), _ in commands():
        result = invoke(*groups, name + name[-1])
        assert (result.exit_code, f"'{name}'" in result.stderr) == (2, True), result.stderr
    assert "Did you mean 'status'?" in invoke("STATSU").stderr
    assert "Did you mean" not in invoke("xyzzy").stderr


def completions(line):
    words = {"COMP_WORDS": line, "COMP_CWORD": len(line.split(" ")) - 1}
    return invoke(prog_name="nf", env={"_NF_COMPLETE": "bash_complete", **words}).stdout.split()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("nf sub", "plain,subscriptions"),
        ("nf subscriptions d", "plain,delete"),
        ("nf restore --rep", "plain,--replace"),
        ("nf subscriptions list --service p", "plain,pfd"),
        ("nf backup n", "file,n"),
        ("nf restore n", "file,n"),
        ("nf serve --config n", "file,n"),
        ("nf status --data-dir n", "dir,n"),
    ],
)
def test_commands_flags_and_file_names_are_completed(line, expected):
    assert completions(line) == [expected]


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_each_shell_has_a_script(shell):
    assert f"_NF_COMPLETE={shell}_complete" in invoke("completion", shell).stdout


def test_bash_completes_with_the_script():
    script = invoke("completion", "bash").stdout
    script += 'COMP_WORDS=(nf res); COMP_CWORD=1; _nf_completion nf; echo "${COMPREPLY[@]}"'
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=environment) == b"restore\n"
