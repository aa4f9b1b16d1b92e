"""Running `nf` commands from tests whose event loop must keep serving."""

import asyncio
import contextlib
import json
import os
import sys
import termios
import threading
from unittest import mock

from click.testing import CliRunner

from nf.cli.main import main


class Operator:
    def __init__(self, nf, *store):
        self._nf, self._store = nf, store

    async def run(self, *arguments, **options):
        return await asyncio.to_thread(self._nf, *arguments, *self._store, **options)

    async def text(self, *arguments):
        result = await self.run(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    async def json(self, *arguments):
        return json.loads(await self.text(*arguments, "--json"))


def invoke(*arguments, env=None, **options):
    """A command in this process, which is far quicker than `nf`. It runs its own event loop."""
    outside = {name: None for name in os.environ if name.startswith("NF_")}
    environment = outside | {name: str(value) for name, value in (env or {}).items()}
    line = list(map(str, arguments))
    return CliRunner().invoke(main, line, env=environment, catch_exceptions=False, **options)


def invoke_patiently(*arguments):
    """`invoke`, with a timeout for Redis that no busy machine reaches."""
    return invoke(*arguments, env={"NF_REDIS__TIMEOUT": 30})


@contextlib.contextmanager
def terminal(stream="stdout", columns=80):
    """Makes `sys.stdout` or `sys.stderr` a terminal. Gives a function that returns its text."""
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, columns))
    shown = bytearray()

    def drain():
        with contextlib.suppress(OSError):
            while data := os.read(ours, 65536):
                shown.extend(data)

    reader = threading.Thread(target=drain)
    reader.start()
    try:
        with (
            open(theirs, "w", encoding="utf-8") as file,
            mock.patch.object(sys, stream, file),
            mock.patch.dict(os.environ, COLUMNS=str(columns)),
        ):
            yield lambda: shown.decode(errors="replace").replace("\r\n", "\n")
    finally:
        reader.join()
        os.close(ours)
