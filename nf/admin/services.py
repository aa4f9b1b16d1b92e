"""What the operator may ask of every service alike."""

from collections.abc import Sequence
from typing import Protocol

from nf.bdt.service import Bdt
from nf.bsf.service import Bsf
from nf.config import Settings
from nf.notifier.outbox import Outbox
from nf.pfd.service import Pfdf
from nf.store.client import Store

SERVICES = ("bsf", "pfd", "bdt")


class ServiceStatus(Protocol):
    @property
    def outboxes(self) -> Sequence[Outbox]: ...

    async def counts(self) -> dict[str, int]:
        """How many it holds of each thing, by the names that `nf status --json` has."""


def statuses(settings: Settings, store: Store) -> dict[str, ServiceStatus]:
    """Also of the services that `settings` turn off, since other replicas may run them."""
    return {
        "bsf": Bsf(settings.bsf, store).status,
        "pfd": Pfdf(settings.pfd, store).status,
        "bdt": Bdt(settings.bdt, store).status,
    }


async def census(settings: Settings, store: Store) -> dict[str, int]:
    counts: dict[str, int] = {}
    for service in statuses(settings, store).values():
        counts |= await service.counts()
    return counts
