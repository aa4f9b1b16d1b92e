"""One run of a script for all who need it in the same loop tick."""

import asyncio
from collections.abc import Sequence

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.servers.pipeline import Reply
from nf.store.steps import Argument, Steps, advance

COLUMNS_LUA = lua(__file__, "columns")
"""Gives the script that follows it `columns`, which reads the rows of a batch."""

_MOST_ROWS = 256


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
        self._arguments: list[Argument] = []
        self._replies: list[Reply] = []

    def run(self, *row: Argument) -> Reply:
        loop = asyncio.get_running_loop()
        if not self._replies:
            loop.call_soon(self._send)
        self._arguments += row
        self._replies.append(reply := loop.create_future())
        if len(self._replies) >= _MOST_ROWS:
            self._send()
        return reply

    def _send(self) -> None:
        if self._replies:
            batch = self._run(self._arguments, self._replies)
            self._arguments, self._replies = [], []
            advance(batch)

    def _run(self, arguments: list[Argument], replies: list[Reply]) -> Steps[None]:
        try:
            (results,) = yield self._trip((*self._command, *arguments))
        except Exception as error:
            for reply in replies:
                if not reply.done():
                    reply.set_exception(error)
        else:
            for reply, result in zip(replies, results, strict=True):
                if not reply.done():
                    reply.set_result(result)
