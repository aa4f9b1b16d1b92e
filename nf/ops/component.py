"""What a service hands to the running program. `nf.app` puts them together."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from nf.notifier.producer import Producer
from nf.sbi.routing import Api

Job = Callable[[], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class Component:
    """Every process builds every component, so building one does no I/O on the store."""

    apis: Sequence[Api] = ()
    """Served by the workers."""
    producers: Sequence[Producer] = ()
    """What the notifier delivers."""
    notifier_jobs: Sequence[Job] = ()
    """Run for good wherever a notifier runs."""
    jobs: Sequence[Job] = ()
    """Run for good in each `nf serve` supervisor, and started again if they fail."""
    worker_jobs: Sequence[Job] = ()
    """Run for good in each worker."""
    gauges: Sequence[Job] = ()
    """Awaited before each scrape of `nf serve`, to set the gauges that describe the store."""
