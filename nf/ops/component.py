"""What a service hands to the running program, and how its background jobs are kept running."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass

from nf.notifier.producer import Producer
from nf.sbi.routing import Api
from nf.store.errors import StoreError

Job = Callable[[], Awaitable[None]]

log = logging.getLogger(__name__)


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


@contextlib.asynccontextmanager
async def running(jobs: Iterable[Job]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(_keep(job)) for job in jobs]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _keep(job: Job) -> None:
    while True:
        try:
            await job()
            return
        except StoreError as error:
            # The store monitor reports an outage, once.
            log.debug("a background job lost the store", extra={"reason": str(error)})
        except Exception:
            log.exception("a background job failed, and will start again")
        await asyncio.sleep(1)
