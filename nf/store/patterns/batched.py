"""One run of a script for all who need it in the same loop tick."""

import asyncio
import itertools
from collections.abc import Sequence

from nf.base.tasks import Gathering
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.servers.pipeline import Reply
from nf.store.steps import Argument, Steps, advance

COLUMNS_LUA = lua(__file__, "columns")
"""Gives the script that follows it `columns`, which reads the rows of a batch."""

_MOST_ROWS = 256

_Call = tuple[Sequence[Argument], Reply]


class BatchedScript:
    """Gathers rows of arguments, and runs a script once for them all.

    Redis spends more on starting a script than on its commands, and one command can take many
    members. The script gets the `leading` arguments and then the rows, and returns a list with one
    result for each row. A row may be overtaken by a command that is sent after it, so whoever needs
    an order must await the reply.
    """

    def __init__(
        self, store: Store, script: Script, keys: Sequence[bytes], *leading: Argument, write: bool
    ) -> None:
        self._trip = store.writes if write else store.reads
        self._command = script.command(keys, leading)
        self._calls = Gathering(self._send)

    def run(self, *row: Argument) -> Reply:
        self._calls.add((row, reply := asyncio.get_running_loop().create_future()))
        return reply

    def _send(self, calls: list[_Call]) -> None:
        for first in range(0, len(calls), _MOST_ROWS):
            advance(self._run(calls[first : first + _MOST_ROWS]))

    def _run(self, calls: list[_Call]) -> Steps[None]:
        rows, replies = zip(*calls, strict=True)
        try:
            (results,) = yield self._trip(tuple(itertools.chain(self._command, *rows)))
        except Exception as error:
            for reply in replies:
                if not reply.done():
                    reply.set_exception(error)
        else:
            for reply, result in zip(replies, results, strict=True):
                if not reply.done():
                    reply.set_result(result)
