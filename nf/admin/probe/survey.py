"""What the store tells a probe: the replicas, some applications with PFDs, and the PCFs."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec

from nf.admin.probe import binding
from nf.bsf.lookup import PcfBinding, UeQuery
from nf.bsf.procedures.operator.criteria import Criteria
from nf.config import Settings
from nf.diameter.message import DiameterError
from nf.diameter.settings import as_identity
from nf.ops.replicas import Replica, live_replicas
from nf.pfd.store.applications import PfdStore
from nf.rx.model import Worker, origin_of
from nf.rx.procedures.operator.peers import RxPeer
from nf.rx.rules.n5.targets import of_binding
from nf.services import Services

_SAMPLED_BINDINGS = 1000
_FETCHED_APPLICATIONS = 3
_LONGEST_APPLICATION_ID = 200

Pcf = tuple[str, ...]
"""A PCF's Diameter identity, or the origins of its N5, of which nf uses the first that works."""


@dataclass
class Survey:
    """It is empty if the store could not be read."""

    replicas: list[Replica] = field(default_factory=list)
    applications: list[str] = field(default_factory=list)
    workers: list[Worker] = field(default_factory=list)
    """The workers that serve Diameter."""
    peers: list[RxPeer] = field(default_factory=list)
    bindings: list[PcfBinding] = field(default_factory=list)
    """A sample, since a PCF that no call has reached yet is known only from its bindings."""

    async def read(self, services: Services) -> None:
        """What is read first is kept if the rest fails, as it does while one shard is away."""
        await services.store.open()
        self.replicas = await live_replicas(services.store)
        entries = (await PfdStore(services.store).changes(0)).entries
        names = [each.application_id for each in entries if each.application]
        short = [name for name in names if len(name.encode()) <= _LONGEST_APPLICATION_ID]
        self.applications = short[:_FETCHED_APPLICATIONS]
        self.workers = await services.rx_status.workers()
        if self.workers or services.settings.diameter.enabled:
            self.peers = await services.rx_status.health()
            page = await services.bsf.search.page(Criteria(), _SAMPLED_BINDINGS, "")
            self.bindings = [
                msgspec.convert(b.session, PcfBinding) for b in page.items if b.session
            ]

    def pcfs(self, settings: Settings) -> list[Pcf]:
        """The PCFs of the settings, those that nf deals with, and those that it would call."""
        diameter = settings.diameter
        names = [as_identity(name).decode() for name in diameter.pcfs]
        names += map(origin_of, diameter.fallback_urls)
        # A PCF that has been drained and taken away is remembered for an hour.
        in_use = (p for p in self.peers if p.sessions or p.owed or p.health != "unknown")
        names += (peer.name for peer in in_use if peer.role == "pcf")
        found: list[Pcf] = [(name,) for name in dict.fromkeys(names)]
        known = set(names)
        for pcf in sorted({_pcf_of(each, settings) for each in self.bindings}):
            if pcf and known.isdisjoint(pcf):
                found.append(pcf)
                known.update(pcf)
        return found


def _pcf_of(bound: PcfBinding, settings: Settings) -> Pcf:
    """Where nf would send a call of this binding's UE, if anywhere."""
    if bound.pcf_diam_host:
        return _distinct([as_identity(bound.pcf_diam_host).decode()])
    if not settings.diameter.n5 or bound.pcf_fqdn == binding.PCF:
        return ()
    try:
        urls = of_binding(bound, UeQuery(), tls=bool(settings.tls.cert_file)).collections
    except DiameterError:
        return ()
    return _distinct(map(origin_of, urls))


def _distinct(names: Iterable[str]) -> Pcf:
    return tuple(dict.fromkeys(filter(None, names)))
