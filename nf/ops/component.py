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
    """One service's APIs, background jobs and gauges, sorted by the process that needs them.

    Every process builds every component, so building one does no I/O on the store.
    """

    apis: Sequence[Api] = ()
    """The workers serve these."""
    producers: Sequence[Producer] = ()
    """The notifier delivers what these have to send."""
    notifier_jobs: Sequence[Job] = ()
    """These run wherever a notifier runs."""
    jobs: Sequence[Job] = ()
    """These run in each supervisor of `nf serve`."""
    worker_jobs: Sequence[Job] = ()
    """These run in each worker."""
    common_jobs: Sequence[Job] = ()
    """These run in each worker and in each supervisor."""
    gauges: Sequence[Job] = ()
    """These run before each scrape of `nf serve`, and set the gauges that describe the store."""


@contextlib.asynccontextmanager
async def running(jobs: Iterable[Job]) -> AsyncIterator[None]:
    """Runs the jobs until the block ends. A job that fails is started again a second later."""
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
