"""The six stand-ins of the voice calls, and the faults that befall them."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Literal

from loadtest.faults.caller import Caller
from loadtest.faults.voice.calls import Call, Session
from loadtest.faults.voice.diameter_pcf import DiameterPcf
from loadtest.faults.voice.host import Host
from loadtest.faults.voice.judge import Judge, Path
from loadtest.faults.voice.n5_pcfs import N5Pcf, Open5gsPcf
from loadtest.faults.voice.pcf import Pcf
from loadtest.faults.voice.pcscf import Pcscf

# The restarts come first, since a restart wipes out the evidence of the faults before it.
PeerFault = Literal[
    "restart-pcf",
    "restart-n5-pcf",
    "restart-pcscf",
    "hang-pcf",
    "hang-n5-pcf",
    "hang-pcscf",
    "half-open-pcf",
    "half-open-n5-pcf",
    "half-open-pcscf",
]

_DOWN_SECONDS = 1.0
# This is longer than the `diameter.timeout` that the harness sets.
_HANG_SECONDS = 6.5


class Peers:
    """Two P-CSCFs, two PCFs with Diameter and two with N5. The first of each pair is the harder."""

    def __init__(self, judge: Judge, seed: int, caller: Caller) -> None:
        self.pcscfs = [
            Pcscf("kamailio.ims.test", judge, seed, types_requests=False),
            Pcscf("standard.ims.test", judge, seed, types_requests=True),
        ]
        self._diameter = [
            DiameterPcf("one-connection.5gc.test", judge, seed, takes_one_connection=True),
            DiameterPcf("diameter.5gc.test", judge, seed, takes_one_connection=False),
        ]
        self._open5gs = Open5gsPcf("open5gs-n5", judge, seed, caller)
        self._n5 = [self._open5gs, N5Pcf("standard-n5", judge, seed, caller)]
        self.pcfs: list[Pcf] = [*self._diameter, *self._n5]
        self._replicas: Callable[[], Iterable[int]] = tuple

    @contextlib.asynccontextmanager
    async def started(self) -> AsyncIterator[dict[str, str]]:
        """Gives the address of each Diameter PCF, by its identity."""
        async with contextlib.AsyncExitStack() as stack:
            for host in (*self.pcscfs, *self.pcfs):
                await stack.enter_async_context(host.started())
            self._open5gs.spawn(self._open5gs.serve_other_af())
            yield {pcf.name: f"127.0.0.1:{pcf.port}" for pcf in self._diameter}

    def follow(self, replicas: Callable[[], Iterable[int]]) -> None:
        """Has the P-CSCFs dial each of the Diameter ports that `replicas` gives."""
        self._replicas = replicas
        for pcscf in self.pcscfs:
            pcscf.spawn(pcscf.follow(replicas))

    def are_connected(self) -> bool:
        """Whether each P-CSCF has a connection to each replica."""
        ports = set(self._replicas())
        return all(ports <= {link.replica for link in pcscf.links} for pcscf in self.pcscfs)

    @property
    def paths(self) -> list[Path]:
        """Every way that an AAR can take."""
        return [
            (pcscf.name, replica, pcf.name)
            for pcscf in self.pcscfs
            for replica in self._replicas()
            for pcf in self.pcfs
        ]

    @property
    def live_calls(self) -> list[Call]:
        return [c for pcscf in self.pcscfs for c in pcscf.calls.values() if c.state == "live"]

    @property
    def sessions(self) -> list[Session]:
        """The sessions that nf has opened and the PCFs still hold."""
        return [each for pcf in self.pcfs for each in pcf.sessions.values() if each.call]

    def victim(self, fault: PeerFault, turn: int) -> Host:
        """The peer that a fault befalls. From one turn to the next, it is the other of its pair."""
        which = (turn + fault.startswith("hang")) % 2
        if fault.endswith("pcscf"):
            return self.pcscfs[which]
        return self._n5[which] if fault.endswith("n5-pcf") else self._diameter[which]


async def inflict(fault: PeerFault, victim: Host) -> None:
    """Returns when the victim runs again. Its connections may not yet work."""
    if fault.startswith("restart"):
        await victim.restart(_DOWN_SECONDS)
    elif fault.startswith("hang"):
        await victim.hang(_HANG_SECONDS)
    else:
        victim.half_open()
