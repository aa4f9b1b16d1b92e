"""The made-up calls: a P-CSCF, a PCF with Diameter and a PCF with N5. A few of the calls fail."""

import asyncio
import contextlib
import itertools
import random
import time
from collections import deque
from typing import Any, Self

from loadtest.demo import examples
from loadtest.rx import messages
from loadtest.rx.messages import Received
from loadtest.rx.peer import Peer
from loadtest.stand_in import listening
from nf.admin.stand_ins.pcf import Pcf

TRANSLATED = range(1, 20, 2)
"""The UEs whose voice binding is at the PCF with N5."""

_CALLS = 6
_NOT_AUTHORIZED, _SILENCE = 5063, None


class Voice:
    def __init__(self) -> None:
        self.pcf = Peer(examples.VOICE_PCF, self._decide)
        self._pcscf = Peer("pcscf.ims.example.org")
        self._stack = contextlib.AsyncExitStack()
        self._random = random.Random(7)
        self._calls: deque[str] = deque()
        self._numbers = itertools.count(1)
        self._verdicts: dict[str, int | None] = {}
        self._waiting: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        enter = self._stack.enter_async_context
        await (await enter(self.pcf)).listen()
        await enter(self._pcscf)
        n5 = await enter(listening(Pcf(lambda line: None).api))
        self.n5_port = int(n5.rpartition(":")[2])
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()
        await asyncio.gather(*self._waiting, return_exceptions=True)

    async def begin(self, diameter_port: int) -> None:
        """Places enough calls for the console to show each kind at once."""
        await self._pcscf.connect(diameter_port)
        await self._call(0)
        for number in range(1, 60):
            await (self._translated if number % 4 == 1 else self._proxied)(number)
            await self._hang_up()
        for failure in (self._unbound, self._refused, self._aborted, self._unanswered):
            await failure(0)

    async def talk(self, number: int) -> None:
        """Places a call, and ends an earlier one."""
        kinds = {self._proxied: 68, self._translated: 25, self._unbound: 3, self._refused: 2}
        kinds |= {self._aborted: 1, self._unanswered: 1}
        if self._pcscf.usable:
            await self._random.choices(list(kinds), list(kinds.values()))[0](number)
            await self._hang_up()

    async def _proxied(self, number: int) -> None:
        self._calls.append(await self._call(number))

    async def _translated(self, number: int) -> None:
        address = examples.voice_binding(TRANSLATED[number % len(TRANSLATED)])["ipv4Addr"]
        self._calls.append(await self._ask(self._session(), address))

    async def _unbound(self, number: int) -> None:
        await self._ask(self._session(), f"10.47.0.{number % 250 + 2}")

    async def _refused(self, number: int) -> None:
        await self._call(number, _NOT_AUTHORIZED)

    async def _unanswered(self, number: int) -> None:
        self._waiting.add(task := asyncio.create_task(self._call(number, _SILENCE)))
        task.add_done_callback(self._waiting.discard)

    async def _aborted(self, number: int) -> None:
        session, host = await self._call(number), self._pcscf.host
        abort = {"Destination_Host": host, "Abort_Cause": 0}
        await self.pcf.ask(messages.in_session(messages.ASR, session, host=self.pcf.host, **abort))
        await self._pcscf.ask(messages.termination(session, host=host))

    async def _hang_up(self) -> None:
        if len(self._calls) > _CALLS and self._pcscf.usable:
            session = self._calls.popleft()
            await self._pcscf.ask(messages.termination(session, host=self._pcscf.host))

    async def _call(self, number: int, verdict: int | None = 2001) -> str:
        """A call through the PCF with Diameter, which the UEs with an even number have."""
        self._verdicts[session := self._session()] = verdict
        return await self._ask(session, examples.binding(number - number % 2)["ipv4Addr"])

    async def _ask(self, session: str, address: str) -> str:
        media = messages.voice(address)
        await self._pcscf.ask(messages.aar(session, address, media, host=self._pcscf.host))
        return session

    def _session(self) -> str:
        return f"{self._pcscf.host};{int(time.time())};{next(self._numbers)}"

    def _decide(self, request: Received) -> int | None:
        return self._verdicts.pop(request["Session-Id"], 2001)
