"""The made-up core: PCFs, SMFs, a P-CSCF and some AFs. Every callback leads back to it."""

import asyncio
import contextlib
import math
import random
import time
from typing import Any, NoReturn, Self

import aiohttp

from loadtest.demo import examples
from loadtest.demo.voice import TRANSLATED, Voice
from loadtest.paths import ADMIN, BINDINGS, POLICIES
from loadtest.processes import NfProcess
from loadtest.stand_in import listening
from nf.sbi.message import NO_CONTENT, Request, Response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Route

_UES = 400


class Core:
    def __init__(self) -> None:
        self.voice = Voice()
        self._stack = contextlib.AsyncExitStack()
        self._random = random.Random(5)
        self._locations: dict[int, str] = {}

    async def __aenter__(self) -> Self:
        enter = self._stack.enter_async_context
        await enter(self.voice)
        api = Api("demo", "/notify/v1", [Route("POST", "/{name}", "notify", _notified)])
        self._callbacks = await enter(listening(api))
        self._http = await enter(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(10)))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def settle(self, server: NfProcess) -> None:
        """Gives the server its example data."""
        self._server = server
        for number in range(_UES):
            await self._attach(number)
        await self._create("PCF", BINDINGS, examples.voice_binding(0))
        for number in TRANSLATED:
            await self._create(
                "PCF", BINDINGS, examples.translated_binding(number, self.voice.n5_port)
            )
        callback = f"{self._callbacks}/notify/v1/"
        for nf_type, path, body in examples.subscriptions(callback):
            await self._create(nf_type, path, body)
        await self._create("", f"{ADMIN}/pfd/apply?name=catalogue.json", examples.catalogue())
        await self._create("AF", *examples.af_transaction())
        for request in examples.transfers(callback):
            location, policy = await self._create("NEF", POLICIES, request)
            if "selTransPolicyId" not in policy["bdtPolData"]:
                choice = {"bdtPolData": {"selTransPolicyId": 1}}
                await self._ask("NEF", "PATCH", location, choice)
        await self._create("", f"{ADMIN}/bdt/degradations", examples.degradation())
        await self.voice.begin(server.diameter_port)

    async def keep_busy(self) -> NoReturn:
        """About thirty requests a second, a few of which fail as they do in a real core."""
        acts = {self._discover: 80, self._reconnect: 8, self.voice.talk: 5, self._slip: 1}
        while True:
            (act,) = self._random.choices(list(acts), list(acts.values()))
            # The first UE is the one that a newcomer is told to look at.
            number = 0 if self._random.random() < 0.04 else self._random.randrange(1, _UES)
            with contextlib.suppress(aiohttp.ClientError, OSError):
                await act(number)
            await asyncio.sleep(1 / (28 + 8 * math.sin(time.time() / 17)))

    async def _discover(self, number: int) -> None:
        wrong_network = "&dnn=ims" * (self._random.random() < (0.01 if number else 0.15))
        address = examples.binding(number)["ipv4Addr"]
        await self._ask("NEF", "GET", f"{BINDINGS}?ipv4Addr={address}{wrong_network}")

    async def _reconnect(self, number: int) -> None:
        await self._ask("PCF", "DELETE", self._locations[number])
        await self._attach(number)

    async def _slip(self, number: int) -> None:
        await self._ask("PCF", "POST", BINDINGS, examples.binding(number) | {"snssai": {}})

    async def _attach(self, number: int) -> None:
        self._locations[number], _ = await self._create("PCF", BINDINGS, examples.binding(number))

    async def _create(self, nf_type: str, path: str, body: Any) -> tuple[str, Any]:
        """The path of what was made, and the answer."""
        response = await self._ask(nf_type, "POST", path, body)
        response.raise_for_status()
        location = response.headers.get("location", "")
        return location.removeprefix(self._server.url), await response.json()

    async def _ask(
        self, nf_type: str, method: str, path: str, body: Any = None
    ) -> aiohttp.ClientResponse:
        root = self._server.ops_url if path.startswith("/admin/") else self._server.url
        headers = {"user-agent": nf_type}
        response = await self._http.request(method, root + path, json=body, headers=headers)
        await response.read()
        return response


async def _notified(request: Request) -> Response:
    if request.params[0] == examples.FAILING:
        raise Problem(503, "NF_CONGESTION", "this SMF is overloaded")
    return NO_CONTENT
