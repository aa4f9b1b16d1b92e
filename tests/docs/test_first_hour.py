"""The tutorial works as pasted, from its settings file on, and prints what it shows."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from loadtest.processes import clean_environment
from loadtest.stores import free_port, wait_until
from tests.docs import reference
from tests.support.tools import require

STAYING = {"nf serve": "is running", "nf rx pcf": "Playing"}
"""The commands that keep a terminal, and what each prints once it is ready."""


def is_shown(sample, output):
    """Whether each line of a sample is in the output. An ellipsis or a time stands for any."""
    patterns = (re.escape(line).replace(r"\ ", " ") for line in sample.splitlines())
    patterns = (re.sub(r"\d+ ms", r"\\d+ ms", re.sub(" ?… ?", ".*", each)) for each in patterns)
    return all(re.search(f"^{each}$", output, re.M) for each in patterns)


@pytest.mark.slow
def test_a_newcomer_gets_to_a_call_and_to_the_reason_for_a_failed_one(tmp_path):
    require("curl", "bash")
    page = (reference.DOCS / "first-hour.md").read_text().partition("## Start a server")[2]
    ports = {usual: str(free_port()) for usual in ("7777", "9777", "3868", "7778")}
    page = re.sub("|".join(ports), lambda found: ports[found[0]], page)
    page = page.replace("$ nf rx pcf", f"$ nf rx pcf --port {ports['7778']}")
    names = ("NF_SERVER__PORT", "NF_OPS__PORT", "NF_DIAMETER__PORT")
    own = {"HOME": str(tmp_path), "no_proxy": "*", **dict(zip(names, ports.values(), strict=False))}
    own["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    shell = {"cwd": tmp_path, "env": clean_environment(own), "stderr": subprocess.STDOUT}

    def run(script):
        command = ["bash", "-euo", "pipefail", "-c", script]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, **shell)

    def start(command, ready):
        with (log := tmp_path / f"terminal-{len(screens)}").open("w") as file:
            process = subprocess.Popen(["bash", "-c", f"exec {command}"], stdout=file, **shell)
        terminals.enter_context(process)
        terminals.callback(process.terminate)
        output = log.read_text
        wait_until(lambda: ready in output() or process.poll() is not None, command, 60)
        assert process.poll() is None, output()
        return output

    def step(command, sample):
        if ready := next((v for k, v in STAYING.items() if command.startswith(k)), ""):
            screens.append(start(command, ready))
            assert is_shown(sample, screens[-1]())
        elif command.startswith("nf history"):
            # An event is stored within a second, which is quicker than a reader.
            wait_until(lambda: is_shown(sample, run(command).stdout), "the history", 60)
        else:
            result = run(command)
            assert is_shown(sample, result.stdout), result.stdout
            assert result.returncode == sample.startswith("nf: ")
            advised.append(result.stdout.partition("run: ")[2])

    screens, advised = [], []
    with contextlib.ExitStack() as terminals:
        for language, block in re.findall(r"^```(sh|console)\n(.*?)^```", page, re.M | re.S):
            if language == "console":
                step(*block.removeprefix("$ ").split("\n", 1))
            else:
                result = run(block)
                assert result.returncode == 0, result.stdout
        wait_until(lambda: "Ended session" in screens[-1](), "the PCF's line")
        assert "but its dnn is ims" in run(advised[-1]).stdout
        assert "binding_differs" in run(f"curl -fsS http://127.0.0.1:{ports['9777']}/calls").stdout
        assert "All is well" in run("nf status").stdout
