"""Telling the AF what a PCF has said of a translated session."""

import asyncio
import contextlib
from time import monotonic

from nf.base.tap import Tap
from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.dispatch import Exchange
from nf.diameter.message import DiameterError, Message, avp
from nf.diameter.node import Node
from nf.rx.procedures.n5.sessions import CallbackSession, TranslatedSessions
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules.n5 import events, features
from nf.rx.rules.n5.bodies import EventsNotification, TerminationInfo
from nf.store.errors import StoreError
from nf.store.steps import complete, one_step

# Kamailio never answers a RAR, so the PCF is kept waiting only to learn of a quick failure.
_ANSWER_SECONDS = 0.5
_AFTER_AAA_SECONDS = 0.02


class EventReporter:
    """Sends the AF an ASR or RARs for a PCF's callback. Raises DiameterError if it cannot."""

    def __init__(
        self, node: Node, sessions: TranslatedSessions, sender: Sender, tap: Tap[Exchange]
    ) -> None:
        self._tap = tap
        self._node = node
        self._sessions = sessions
        self._sender = sender
        self._sending: set[asyncio.Task[None]] = set()

    async def terminate(self, found: CallbackSession, info: TerminationInfo) -> None:
        # The call must end even if the store takes no write.
        with contextlib.suppress(StoreError):
            await self._sessions.abort(found.name, found.session)
        await self._tell(found, codes.ABORT_SESSION, [events.abort(info)])

    async def notify(self, found: CallbackSession, notification: EventsNotification) -> None:
        session = found.session
        agreed = features.of_session(session)
        contents = events.reports(notification, session.actions, agreed)
        await self._tell(found, codes.RE_AUTH, contents)

    def notify_after_answer(self, found: CallbackSession, notification: EventsNotification) -> None:
        """Reports the events in a PCF's answer, once the AF has had the AAA that we now send."""

        async def later() -> None:
            await asyncio.sleep(_AFTER_AAA_SECONDS)
            with contextlib.suppress(DiameterError, StoreError):
                await self.notify(found, notification)

        if notification.ev_notifs:
            spawn(later(), self._sending)

    async def _tell(self, found: CallbackSession, command: int, contents: list[bytes]) -> None:
        """Sends one request for each of `contents`, and waits a moment for the answers."""
        session = found.session
        to = avp(codes.DESTINATION_REALM, session.af_realm)
        to += avp(codes.DESTINATION_HOST, session.af_host)
        sent = []
        for avps in contents:
            request = self._node.session_request(command, session.session_id, to + avps)
            sent.append(spawn(self._send(found, request), self._sending))
        if sent:
            for done in (await asyncio.wait(sent, timeout=_ANSWER_SECONDS))[0]:
                done.result()

    async def _send(self, found: CallbackSession, data: bytes) -> None:
        started = monotonic()
        try:
            answer = await complete(one_step(self._sender.send(found.via, data)))
        except DiameterError as error:
            self._trace(found, data, error, started)
            raise
        self._trace(found, data, answer, started)

    def _trace(
        self, found: CallbackSession, data: bytes, answer: Message | DiameterError, started: float
    ) -> None:
        if self._tap.listener:
            request = Message(data)
            request.subject = found.ue
            if isinstance(answer, DiameterError):
                answer = self._node.refusal(request, answer)
            self._tap.listener(Exchange(found.via, request, answer, monotonic() - started))
