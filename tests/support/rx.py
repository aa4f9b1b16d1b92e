"""Replicas that serve Diameter, and the peers around them."""

import asyncio
import contextlib
from ipaddress import ip_address

from loadtest.rx import messages
from loadtest.rx.peer import Peer
from tests.support.bindings import register

PCF1, PCF2 = "pcf1.5gc.test", "pcf2.5gc.test"
UE = "10.45.0.2"


class Core:
    """Whatever it starts ends with it. The peers outlast the replicas."""

    def __init__(self, start_node):
        self._start_node = start_node
        self._peers, self._nodes = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()
        self.listed = {}

    async def close(self):
        await self.stop_replicas()
        await self._peers.aclose()

    async def stop_replicas(self):
        await self._nodes.aclose()

    async def peer(self, host=messages.PCSCF, respond=None):
        return await self._peers.enter_async_context(Peer(host, respond))

    async def pcf(self, host=PCF1, respond=None, **options):
        """One that listens, and that replicas started later have in their settings."""
        pcf = await (await self.peer(host, respond)).listen(**options)
        self.listed[host] = f"127.0.0.1:{pcf.port}"
        return pcf

    async def keeping_pcf(self, host=PCF1, state=None):
        """A listed PCF whose `sessions` are the UEs by Session-Id. `delay` holds up its AARs."""

        async def respond(request):
            session = request["Session-Id"]
            if request.command == messages.STR:
                return 2001 if pcf.sessions.pop(session, None) else 5002
            await asyncio.sleep(pcf.delay)
            given = [each.payload for each in request.members if each.code == 8]
            pcf.sessions[session] = str(ip_address(*given)) if given else pcf.sessions.get(session)
            return 2001

        pcf = await self.pcf(host, respond)
        pcf.sessions, pcf.delay, pcf.state = {}, 0, state
        return pcf

    async def replica(self, tables=None, **diameter):
        diameter = {"enabled": True, "origin_host": messages.BSF, "pcfs": self.listed, **diameter}
        starting = self._start_node(diameter=diameter, **{"jobs": False, **(tables or {})})
        return await self._nodes.enter_async_context(starting)

    async def pcscf(
        self,
        node,
        host=messages.PCSCF,
        respond=None,
        product="stand-in",
        *,
        state=None,
        port=None,
        **options,
    ):
        peer = await self.peer(host, respond)
        peer.product, peer.state = product, state
        assert (await peer.connect(port or node.diameter_port, **options)).usable
        return peer


async def bind(http, pcf=PCF1, **members):
    return await register(http, pcfDiamHost=pcf, pcfDiamRealm="pcfs.test", **members)


def outcome(answer):
    return answer.result, answer["Origin-Host"]


def from_pcf(command, session, host=PCF1, **values):
    values = {"Destination_Host": messages.PCSCF, "Destination_Realm": "ims.test", **values}
    return messages.in_session(command, session, host=host, **values)
