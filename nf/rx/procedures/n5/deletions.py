"""Deleting the application sessions that have ended, by way of the notifier."""

import asyncio
from typing import NoReturn

from nf.notifier.producer import Delivery
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.store.app_sessions import AppSessions
from nf.sbi.message import Response


class Deletions:
    """The `Producer` that has the notifier delete ended application sessions at their PCFs."""

    def __init__(
        self,
        app_sessions: AppSessions,
        sessions: TranslatedSessions,
        pcf: PcfClient,
        seconds: float,
    ) -> None:
        """`seconds` is how long one attempt may take."""
        self._seconds = seconds
        self.outbox = app_sessions.outbox
        self._app_sessions = app_sessions
        self._sessions = sessions
        self._pcf = pcf

    async def keep_expiring(self) -> NoReturn:
        while True:
            if not await self._app_sessions.end_expired():
                await asyncio.sleep(1)

    async def keep_checking(self) -> NoReturn:
        """Ends each application session that was recorded, but has not got into its route."""
        while True:
            if not await self._app_sessions.end_unwanted(self._sessions.is_wanted):
                await asyncio.sleep(1)

    async def prepare(self, subscription: str) -> Delivery | None:
        ended = await self._app_sessions.ended(subscription)
        return self._pcf.deletion(ended[1], ended[0], self._seconds) if ended else None

    async def acknowledge(
        self, subscription: str, delivery: Delivery, reply: Response
    ) -> bool | None:
        return None if await self._app_sessions.forget(subscription, delivery.receipt) else False

    async def drop(self, subscription: str) -> None:
        if ended := await self._app_sessions.ended(subscription):
            await self._app_sessions.forget(subscription, ended[0])
