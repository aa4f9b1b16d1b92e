"""Deleting at the PCF the application sessions that have ended, by way of the notifier."""

import asyncio
from typing import NoReturn

from nf.notifier.producer import Delivery
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.store.app_sessions import AppSessions
from nf.sbi.message import Response


class Deletions:
    def __init__(self, sessions: AppSessions, pcf: PcfClient) -> None:
        self.outbox = sessions.outbox
        self._sessions = sessions
        self._pcf = pcf

    async def keep_expiring(self) -> NoReturn:
        while True:
            if not await self._sessions.end_expired():
                await asyncio.sleep(1)

    async def prepare(self, subscription: str) -> Delivery | None:
        ended = await self._sessions.ended(subscription)
        return self._pcf.deletion(ended[1], ended[0]) if ended else None

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        await self._sessions.forget(subscription, delivery.receipt)
        return False

    async def drop(self, subscription: str) -> None:
        if ended := await self._sessions.ended(subscription):
            await self._sessions.forget(subscription, ended[0])
