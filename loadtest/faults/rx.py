"""A P-CSCF whose Rx sessions must each stay with the PCF that opened it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from ipaddress import IPv4Address
from time import monotonic
from typing import Any

from loadtest.faults.caller import Caller, UnansweredError
from loadtest.faults.fleet import Fleet
from loadtest.faults.voice.host import reserved_port
from loadtest.faults.workload import Resource, Workload
from loadtest.paths import BINDINGS
from loadtest.rx import messages
from loadtest.rx.messages import Received
from loadtest.rx.peer import Link, Peer

_PCFS = ("pcf0.5gc.test", "pcf1.5gc.test")
_UPDATE = 1


class RxPeers:
    """The P-CSCF dials every replica, and every replica the first PCF. The second PCF dials only
    the newest replica, to which the others must hand its requests.
    """

    def __init__(self) -> None:
        self.pcscf = Peer(messages.PCSCF)
        self._dialled, self._dialling = map(Peer, _PCFS)

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[dict[str, str]]:
        """Gives the address of each PCF, by its identity. That of the second refuses to connect."""
        async with self.pcscf, self._dialling, await self._dialled.listen():
            with reserved_port() as closed:
                ports = self._dialled.port, closed.getsockname()[1]
                yield {pcf: f"127.0.0.1:{port}" for pcf, port in zip(_PCFS, ports, strict=True)}

    @contextlib.asynccontextmanager
    async def following(self, fleet: Fleet) -> AsyncIterator[None]:
        followers = [
            asyncio.create_task(_follow(self.pcscf, fleet, slice(None))),
            asyncio.create_task(_follow(self._dialling, fleet, slice(-1, None))),
        ]
        try:
            while not (self.pcscf.usable and self._dialling.usable):
                await asyncio.sleep(0.02)
            yield
        finally:
            for follower in followers:
                follower.cancel()


async def _follow(peer: Peer, fleet: Fleet, chosen: slice) -> None:
    links: dict[int, Link] = {}
    while True:
        ports = [replica.diameter_port for replica in fleet.replicas[chosen]]
        with contextlib.suppress(OSError):
            for port in ports:
                if port not in links or links[port].closed.is_set():
                    links[port] = await peer.connect(port)
            for replica in fleet.replicas:
                if replica.diameter_port not in ports and replica.diameter_port in links:
                    await peer.disconnect(links.pop(replica.diameter_port))
        await asyncio.sleep(0.02)


class RxSessions(Workload):
    """A session's state is the PCF that answers for it. Once it is open, its binding is deleted
    or taken over by the other PCF.
    """

    noun = "Rx session"

    def __init__(self, caller: Caller, seed: int, pcscf: Peer) -> None:
        super().__init__(caller, seed)
        self._pcscf = pcscf

    async def create(self, resource: Resource) -> None:
        n, own = resource.number, _own(resource)
        address = str(IPv4Address("10.128.0.0") + n)
        body = {
            "supi": f"imsi-00103{n:010}",
            "gpsi": f"msisdn-1556{n:07}",
            "ipv4Addr": address,
            "dnn": "ims",
            "snssai": {"sst": 1},
            "pcfId": f"{n % 2:08}-0000-4000-8000-000000000001",
            "pcfDiamHost": own,
            "pcfDiamRealm": "5gc.test",
        }
        bound = await self._caller.call("POST", BINDINGS, body)
        resource.possible.append(own)
        if not self._settle(resource, await self._ask(messages.aar(f"call;{n}", address))):
            return
        resource.possible = [own]
        if n % 4 < 2:
            await self._caller.call("DELETE", bound.location)
        else:
            await self._caller.call("PATCH", bound.location, {"pcfDiamHost": _PCFS[1 - n % 2]})

    async def change(self, resource: Resource) -> None:
        if self._random.random() < 0.5:
            # An ended session's route may linger, but it must never lead elsewhere.
            resource.possible.append(None)
            self._settle(resource, await self._ask(messages.termination(f"call;{resource.number}")))

    async def observe(self, resource: Resource) -> Any:
        answer = await self._ask(messages.aar(f"call;{resource.number}", Rx_Request_Type=_UPDATE))
        if answer.result != 2001:
            return None if answer.result == 5002 else answer.result
        # A request that was under way puts back a route that the store has just lost.
        back = answer["Origin-Host"] == _own(resource) and resource.possible == [None]
        return None if back else answer["Origin-Host"]

    def _settle(self, resource: Resource, answer: Received) -> bool:
        if answer.result == 2001 and answer["Origin-Host"] == _own(resource):
            self.acknowledged += 1
            return True
        if answer.result == 2001:
            self._report(resource, "outdated", f"it was misrouted to {answer['Origin-Host']}")
        elif self._rewinding is None:
            self._report(resource, "missing", f"command {answer.command} got {answer.result}")
        return False

    async def _ask(self, request: bytes) -> Received:
        sent = monotonic()
        with contextlib.suppress(OSError, IndexError):
            answer = await self._random.choice(self._pcscf.usable).ask(request)
            if answer.result not in (3002, 3004):
                self._caller.note(sent, answered=True)
                return answer
        self._caller.note(sent, answered=False)
        raise UnansweredError


def _own(resource: Resource) -> str:
    return _PCFS[resource.number % 2]
