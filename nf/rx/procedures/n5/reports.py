"""Telling the AF what a PCF has said of a translated session."""

import asyncio
import contextlib

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, avp
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.n5.sessions import known_session
from nf.rx.procedures.relay.own_requests import OwnRequests
from nf.rx.rules import avps, lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.n5 import events, features
from nf.rx.rules.n5.bodies import EventsNotification, TerminationInfo
from nf.store.errors import StoreError

# Kamailio never answers a RAR, so the PCF is kept waiting only to learn of a quick failure.
_ANSWER_SECONDS = 0.5
_AFTER_AAA_SECONDS = 0.02


class EventReporter:
    """Sends the AF an ASR or RARs for a PCF's callback. Raises DiameterError if it cannot.

    An ASR that does not arrive is sent again later, whatever the PCF has been told.
    """

    def __init__(self, book: SessionBook, endings: Endings, requests: OwnRequests) -> None:
        self._book = book
        self._endings = endings
        self._requests = requests
        self._sending: set[asyncio.Task[None]] = set()

    async def terminate(self, name: bytes, route: Route, info: TerminationInfo) -> None:
        cause = events.abort_cause(info)
        try:
            await self._book.end_same(name, route, Reason.PCF_ABORTED, cause)
        except StoreError:
            # The call must end even if the store takes no write.
            self._endings.end(name, route, Reason.PCF_ABORTED, cause)
        await self._tell(name, route, codes.ABORT_SESSION, [avp(avps.ABORT_CAUSE, cause)])

    async def notify(self, name: bytes, route: Route, notification: EventsNotification) -> None:
        session = known_session(route)
        contents = events.reports(notification, session.actions, features.of_session(session))
        await self._tell(name, route, codes.RE_AUTH, contents)

    def notify_after_answer(
        self, name: bytes, route: Route, notification: EventsNotification
    ) -> None:
        """Reports the events in a PCF's answer, once the AF has had the AAA that we now send."""

        async def later() -> None:
            await asyncio.sleep(_AFTER_AAA_SECONDS)
            with contextlib.suppress(DiameterError, StoreError):
                await self.notify(name, route, notification)

        spawn(later(), self._sending)

    async def _tell(self, name: bytes, route: Route, command: int, contents: list[bytes]) -> None:
        """Sends one request for each of `contents`, and waits a moment for the answers."""

        async def send(content: bytes) -> None:
            answer = await self._requests.ask_af(route, command, lifecycle.to_af(route) + content)
            self._endings.af_answered(name, route, answer)

        if sent := [spawn(send(content), self._sending) for content in contents]:
            for done in (await asyncio.wait(sent, timeout=_ANSWER_SECONDS))[0]:
                done.result()
