"""Background work that outlives its own failures."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterable

from nf.ops.component import Job
from nf.store.errors import StoreError

log = logging.getLogger(__name__)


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
