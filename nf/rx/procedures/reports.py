"""Telling the AF what a PCF has said of a translated session."""

import asyncio
import contextlib
import hmac
from typing import NamedTuple

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import Message, avp
from nf.diameter.node import Node
from nf.rx.model import Translation
from nf.rx.procedures.delivery import Delivery
from nf.rx.procedures.translated import TranslatedSessions
from nf.rx.rules import events
from nf.rx.rules.events import EventsNotification, TerminationInfo
from nf.store.errors import StoreError
from nf.store.steps import complete, one_step

# Kamailio never answers a RAR, so the PCF is kept waiting only to learn of a quick failure.
_PATIENCE_SECONDS = 0.5


class Found(NamedTuple):
    name: bytes
    via: bytes
    session: Translation


class Reports:
    """`terminate` and `notify` raise DiameterError if the AF cannot be reached."""

    def __init__(self, node: Node, sessions: TranslatedSessions, delivery: Delivery) -> None:
        self._node = node
        self._sessions = sessions
        self._delivery = delivery
        self._sending: set[asyncio.Task[Message]] = set()

    async def find(self, name: str, secret: str) -> Found | None:
        route = await self._sessions.route(name.encode())
        if route and (session := route.translation):
            known = hmac.compare_digest(secret.encode(), session.secret.encode())
            return Found(name.encode(), route.via, session) if known else None
        return None

    async def terminate(self, found: Found, info: TerminationInfo) -> None:
        # The call must end even if the store takes no write.
        with contextlib.suppress(StoreError):
            await self._sessions.abort(found.name, found.session)
        await self._tell(found, codes.ABORT_SESSION, [events.abort(info)])

    async def notify(self, found: Found, notification: EventsNotification) -> None:
        await self._tell(found, codes.RE_AUTH, events.reports(notification, found.session.actions))

    async def _tell(self, found: Found, command: int, contents: list[bytes]) -> None:
        _, via, session = found
        to = avp(codes.DESTINATION_REALM, session.af_realm)
        to += avp(codes.DESTINATION_HOST, session.af_host)
        sent = []
        for avps in contents:
            request = self._node.session_request(command, session.session_id, to + avps)
            sending = complete(one_step(self._delivery.send(via, request)))
            sent.append(spawn(sending, self._sending))
        if sent:
            for done in (await asyncio.wait(sent, timeout=_PATIENCE_SECONDS))[0]:
                done.result()
