"""Asking an AF which of its sessions it still has, since an STR or an AAA may have been lost."""

import asyncio
from collections.abc import Sequence
from time import time

from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.duties import WINDOW, in_window
from nf.rx.procedures.lifecycle.witness import RENEW_SECONDS
from nf.rx.procedures.relay.own_requests import OwnRequests
from nf.rx.rules import lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.store.peers import Link, PeerRecords

_PAUSES = (2, 4, 8, 16)


class Audit:
    """One audit of one AF. It asks about each session once, and only the answer 5002 ends one."""

    def __init__(
        self, book: SessionBook, records: PeerRecords, requests: OwnRequests, timeout: float
    ) -> None:
        self._book = book
        self._records = records
        self._requests = requests
        self._timeout = timeout
        self._before = 0.0
        self._asked: set[bytes] = set()
        self._unreachable: set[bytes] = set()
        self._answers = 0

    async def run(self, af: bytes, lost: Sequence[Link]) -> None:
        """Deals with the lost connections, unless the AF cannot be reached at all just now."""
        # The sessions from before the loss count, once their first AARs have had their outcome.
        last = max(link.at for link in lost) + RENEW_SECONDS
        await asyncio.sleep(last + self._timeout + 1 - time())
        self._before = time() - self._timeout - 1
        for pause in _PAUSES:
            self._unreachable.clear()
            began = time()
            async for routes in self._book.live(lambda between: between.af == af):
                await in_window(routes, self._ask)
                if self._is_mute:
                    break
            if self._is_mute or not self._unreachable:
                break
            await asyncio.sleep(max(pause, 20 * (time() - began)) if not self._asked else pause)
            if not self._asked:
                return
        await asyncio.gather(*map(self._records.finish_link, lost))

    @property
    def _is_mute(self) -> bool:
        """Whether the AF answers our probes but no RAR, as Kamailio does."""
        return len(self._asked) >= WINDOW and not self._answers

    async def _ask(self, name: bytes, route: Route) -> None:
        is_due = name not in self._asked and route.since < self._before
        if not (is_due and lifecycle.session_id(route)) or self._is_mute:
            return
        if route.via in self._unreachable:
            return
        try:
            answer = await self._requests.ask_af(route, codes.RE_AUTH, lifecycle.enquiry(route))
        except DiameterError as error:
            if isinstance(error, UnansweredError) and await self._requests.is_answering(route.via):
                self._asked.add(name)
            else:
                self._unreachable.add(route.via)
            return
        self._asked.add(name)
        # An agent answers 3002 for an AF that is silent.
        self._answers += answer.result != codes.UNABLE_TO_DELIVER
        if answer.result == codes.UNKNOWN_SESSION_ID:
            await self._book.end_same(name, route, Reason.AF_FORGOT)
