"""Replicas that serve Diameter, and the peers around them."""

import contextlib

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
        await self._nodes.aclose()
        await self._peers.aclose()

    async def peer(self, host=messages.PCSCF, respond=None):
        return await self._peers.enter_async_context(Peer(host, respond))

    async def pcf(self, host=PCF1, respond=None, **options):
        """One that listens, and that replicas started later have in their settings."""
        pcf = await (await self.peer(host, respond)).listen(**options)
        self.listed[host] = f"127.0.0.1:{pcf.port}"
        return pcf

    async def replica(self, tables=None, **diameter):
        diameter = {"enabled": True, "origin_host": messages.BSF, "pcfs": self.listed, **diameter}
        starting = self._start_node(diameter=diameter, **{"jobs": False, **(tables or {})})
        return await self._nodes.enter_async_context(starting)

    async def pcscf(self, node, host=messages.PCSCF, respond=None, product="stand-in", **options):
        peer = await self.peer(host, respond)
        peer.product = product
        assert (await peer.connect(node.diameter_port, **options)).usable
        return peer


async def bind(http, pcf=PCF1, **members):
    return await register(http, pcfDiamHost=pcf, pcfDiamRealm="pcfs.test", **members)


def outcome(answer):
    return answer.result, answer["Origin-Host"]


def from_pcf(command, session, host=PCF1, **values):
    values = {"Destination_Host": messages.PCSCF, "Destination_Realm": "ims.test", **values}
    return messages.in_session(command, session, host=host, **values)
