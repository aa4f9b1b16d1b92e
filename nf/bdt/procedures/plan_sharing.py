"""Making this replica's plan the one by which every worker decides."""

import asyncio
import logging
from typing import NoReturn

from nf.bdt.store.conditions import ConditionsStore

log = logging.getLogger(__name__)

_PLAN_SECONDS = 15.0


class PlanSharing:
    def __init__(self, conditions: ConditionsStore) -> None:
        self._conditions = conditions
        self._starting = True

    async def run(self) -> NoReturn:
        while True:
            if await self._conditions.publish(starting=self._starting, seconds=_PLAN_SECONDS):
                log.info("the BDT plan of this replica is now in force")
            self._starting = False
            await asyncio.sleep(_PLAN_SECONDS / 3)
