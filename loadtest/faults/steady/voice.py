"""The voice peers of each site, and the judge that records their requests."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from time import monotonic

from loadtest.faults.steady.history import Exchange, History, Outage, Request
from loadtest.faults.steady.sbi import SBI_SECONDS, Replica, Sbi, at_site
from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.diameter_pcf import DiameterPcf
from loadtest.faults.voice.host import LOOPBACK
from loadtest.faults.voice.judge import Judge
from loadtest.faults.voice.n5_pcfs import Open5gsPcf
from loadtest.faults.voice.pcf import Pcf
from loadtest.faults.voice.pcscf import Pcscf


@dataclass(frozen=True, slots=True)
class Place:
    """Where a site's peers are, and its replicas of nf."""

    site: str
    peers_ip: str = LOOPBACK
    nf_ip: str = LOOPBACK


class Recorder(Judge):
    """Leaves each request to the strict judgement, and judges the sessions as any `Judge` does."""

    def __init__(self, patience: float) -> None:
        super().__init__()
        self.patience = patience
        """How long the Diameter peers wait for an answer."""
        self.troubled: set[Call] = set()
        """The calls of which a request has failed."""
        self._history = History(Outage("start"))
        self._replicas: Sequence[Replica] = ()

    def begin(self, history: History, replicas: Sequence[Replica]) -> None:
        self._history, self._replicas = history, replicas
        self.phase, self.findings = history.outage.name, []

    def exchanged(
        self, call: Call, request: Request, port: int, sent: float, result: int | None
    ) -> None:
        site = site_of(call)
        local = at_site(self._replicas, site)
        chosen = [each for each in local if each.diameter_port == port] or local
        replica = " or ".join(each.name for each in chosen)
        subject = f"of call {call.number} from {call.ue} at {call.pcf}"
        patience = SBI_SECONDS if request == "termination" else self.patience
        exchange = Exchange(
            request, site, replica, subject, sent, monotonic() - sent, patience, result
        )
        self._history.exchanges.append(exchange)
        if not exchange.succeeded:
            self.troubled.add(call)
        if request in ("ASR", "termination") and not self._history.outage.befell(exchange):
            call.must_end = True

    def when(self, time: float) -> str:
        return f"{time - self._history.outage.start:+.2f} s"


class SitePeers:
    """A P-CSCF like Kamailio, a PCF with Diameter and a PCF like Open5GS's.

    At a site that is `alone`, the Diameter PCF takes only one connection, as Open5GS's PCRF does.
    """

    def __init__(self, place: Place, recorder: Recorder, seed: int, sbi: Sbi, alone: bool) -> None:
        self.site = place.site
        self.pcscf = Pcscf(f"{place.site}.ims.test", recorder, seed, types_requests=False)
        self.pcscf.is_sticky = seed % 2 == 0
        self.diameter = DiameterPcf(
            f"{place.site}.5gc.test", recorder, seed, takes_one_connection=alone
        )
        self.pcscf.patience = self.diameter.patience = recorder.patience
        self._n5 = Open5gsPcf(f"{place.site}-n5", recorder, seed, sbi)
        self.pcfs: list[Pcf] = [self.diameter, self._n5]
        for host in (self.pcscf, *self.pcfs):
            host.ip, host.nf_ip = place.peers_ip, place.nf_ip

    @contextlib.asynccontextmanager
    async def started(self) -> AsyncIterator[None]:
        async with self.pcscf.started(), self.diameter.started(), self._n5.started():
            self._n5.spawn(self._n5.serve_other_af())
            yield


def site_of(call: Call) -> str:
    return call.pcscf.partition(".")[0]
