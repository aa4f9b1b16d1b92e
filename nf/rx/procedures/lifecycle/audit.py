"""Asking an AF which of its sessions it still has, since an STR or an AAA may have been lost."""

import asyncio
from collections.abc import Sequence

from nf.base.clock import time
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

# The pause after each round. Together they outlast the 30 seconds after which Kamailio redials.
_PAUSES = (2, 4, 8, 16, 32, 0)
# An agent answers 3002 for an AF that is silent, but also for one that is away for a moment.
_PASSING = (codes.UNABLE_TO_DELIVER, codes.TOO_BUSY)


class Audit:
    """One audit of one AF. Only 5002 ends a session, and 3002 or 3004 repeats the question."""

    def __init__(
        self, book: SessionBook, records: PeerRecords, requests: OwnRequests, timeout: float
    ) -> None:
        self._book = book
        self._records = records
        self._requests = requests
        self._timeout = timeout
        self._before = 0.0
        self._asked: set[bytes] = set()
        self._again: set[bytes] = set()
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
            self._again.clear()
            began = time()
            async for routes in self._book.live(lambda between: between.af == af):
                await in_window(routes, self._ask)
                if self._round_is_futile:
                    break
            if self._is_mute or not (self._unreachable or self._again):
                break
            if not (self._asked or self._again):
                await asyncio.sleep(max(pause, 20 * (time() - began)))
                return
            await asyncio.sleep(pause)
        await asyncio.gather(*map(self._records.finish_link, lost))

    @property
    def _is_mute(self) -> bool:
        """Whether the AF answers our probes but no RAR, as Kamailio does."""
        return len(self._asked) >= WINDOW and not self._answers

    @property
    def _round_is_futile(self) -> bool:
        """Whether a window of questions has met only with silence or with passing refusals."""
        return len(self._asked) + len(self._again) >= WINDOW and not self._answers

    async def _ask(self, name: bytes, route: Route) -> None:
        is_due = name not in self._asked and route.since < self._before
        if not (is_due and lifecycle.session_id(route)) or self._round_is_futile:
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
        if answer.result in _PASSING:
            self._again.add(name)
            return
        self._asked.add(name)
        self._answers += 1
        if answer.result == codes.UNKNOWN_SESSION_ID:
            await self._book.end_same(name, route, Reason.AF_FORGOT)
