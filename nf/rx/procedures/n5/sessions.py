"""The life of a translated session in the store, and its deletion at the PCF in the end.

A translated session is an Rx session that we serve by way of N5. It has a route, which is its own
record, and an entry in `AppSessions` that says when to delete it at the PCF.

The two are in different Redis slots, so they cannot change together. The entry is written before
the route names the application session, and is extended only after the route has been. So a fault
between two writes may have the session deleted too early, but never too late.
"""

import asyncio
import contextlib
import hmac
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

from msgspec.structs import asdict, replace

from nf.bsf.lookup import Ue
from nf.diameter.message import DiameterError
from nf.notifier.producer import Delivery
from nf.rx.model import Json, Route, Translation
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.rules.forwarding import unknown_session
from nf.rx.rules.n5.members import without
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes
from nf.sbi.message import Response
from nf.store.errors import StoreError

T = TypeVar("T")

# After an ASR the AF sends an STR. If it does not, the session ends anyway.
_STR_SECONDS = 30
# An ended session is kept for as long as a request may come again (RFC 6733 clause 3).
_ENDED_SECONDS = 240
_ENDED: Json = {"phase": "ended", "information": {}, "removals": {}, "answer": b""}


class CallbackSession(NamedTuple):
    """The session that a PCF's callback is about, and the peer through which its AF is reached."""

    name: bytes
    via: bytes
    session: Translation
    ue: Ue | None


def known_session(route: Route | None) -> Translation:
    """The translated session of this route. Raises DiameterError if there is no live one."""
    if not (route and route.translation) or route.ended:
        raise unknown_session()
    return route.translation


def open_session(route: Route | None) -> Translation:
    """Like `known_session`, but also refuses a session that its PCF has aborted."""
    if (session := known_session(route)).phase != "open":
        raise unknown_session()
    return session


class TranslatedSessions:
    """Changes a session's route and its entry in `AppSessions`, in the safe order.

    A method that needs a session raises DiameterError if that is gone.
    """

    def __init__(self, routes: Routes, app_sessions: AppSessions, lifetime: float) -> None:
        self._routes = routes
        self._app_sessions = app_sessions
        self._lifetime = lifetime

    async def find(self, name: bytes, secret: str) -> CallbackSession | None:
        """The session that a callback URI names. None if it has ended or has another secret."""
        route = await self._routes.get(name)
        if route and (session := route.translation) and not route.ended:
            known = hmac.compare_digest(secret.encode(), session.secret.encode())
            return CallbackSession(name, route.via, session, route.ue) if known else None
        return None

    async def check_alive(self, session: Translation) -> None:
        """Raises if the application session has ended, or its URI has gone to another session."""
        if not await self._app_sessions.lives(session):
            raise unknown_session()

    async def withdraw(self, name: bytes, session: Translation, *, maybe_created: bool) -> None:
        """Ends a session whose creation has failed.

        If the PCF may have created it, the route stays a while, so no copy of the AAR creates
        another.
        """
        await self._change(name, session, PROPOSAL_SECONDS if maybe_created else 0, **_ENDED)

    async def shorten_unless_open(self, name: bytes) -> None:
        """Shortens the life of a route whose session is aborted, ended or not yet created.

        Every AAR renews its route, even an AAR that is then refused. This cuts it to 4 minutes.
        """

        def unless_open(route: Route) -> Route | None:
            session = route.translation
            return route if session and not (session.uri and session.phase == "open") else None

        await self._routes.change(name, unless_open, _ENDED_SECONDS)

    async def record(self, session: Translation) -> None:
        """Records a new application session. It is deleted in a minute, unless `keep` follows."""
        await self._app_sessions.add(session, PROPOSAL_SECONDS)

    async def created(self, name: bytes, session: Translation) -> None:
        """Puts the application session's URI, and what the PCF has said of it, into the route.

        If the session was aborted, ended or lost meanwhile, this ends the application session and
        raises.
        """
        members = without(asdict(session), "phase")
        now = await self._change(name, session, PROPOSAL_SECONDS, **members)
        if not now or now.phase != "open":
            await self._app_sessions.end(session)
            raise unknown_session()

    async def keep(self, name: bytes, via: bytes, session: Translation) -> None:
        """Stores the session for a whole lifetime. Raises if it was aborted or ended meanwhile."""

        def renewed(route: Route) -> Route | None:
            is_open = (old := _own(route, session)) and old.phase == "open"
            return (
                replace(route, via=via, translation=session, provisional=False) if is_open else None
            )

        route = await self._routes.change(name, renewed, self._lifetime)
        kept = route and route.translation is session
        if not (kept and await self._app_sessions.schedule(session, self._lifetime)):
            raise unknown_session()

    async def abort(self, name: bytes, session: Translation) -> None:
        if now := await self._change(name, session, 2 * _STR_SECONDS, phase="aborted"):
            await self._app_sessions.schedule(now, _STR_SECONDS)

    async def end(self, name: bytes, session: Translation) -> None:
        """Ends a session, and has the notifier delete its application session."""
        if session.uri:
            await self._app_sessions.end(session)
        await self._close_route(name, session)

    async def end_at_once(
        self, name: bytes, session: Translation, delete: Callable[[], Awaitable[T]], seconds: float
    ) -> T | None:
        """Ends a session, and gives the outcome of `delete`, which may take up to `seconds`.

        If that fails, or this process dies, the notifier deletes the application session instead.
        """
        is_ours = session.uri and await self._app_sessions.schedule(session, 2 * seconds)
        await self._close_route(name, session)
        if not is_ours:
            return None
        try:
            outcome = await delete()
        except DiameterError:
            return None
        with contextlib.suppress(StoreError):
            await self.deleted(session)
        return outcome

    async def deleted(self, session: Translation) -> None:
        """Notes that we have deleted the application session ourselves."""
        await self._app_sessions.remove(session)

    async def _close_route(self, name: bytes, session: Translation) -> None:
        now = await self._change(name, session, _ENDED_SECONDS, **_ENDED)
        if now and now.uri != session.uri:
            await self._app_sessions.end(now)

    async def _change(
        self, name: bytes, session: Translation, seconds: float, **members: Any
    ) -> Translation | None:
        """Sets members of the stored session, unless it has ended, and lets it live `seconds`.

        Returns the session as it then is, or None if the route has gone or is another session's.
        """

        def edited(route: Route) -> Route | None:
            if not (old := _own(route, session)) or route.ended:
                return None
            return replace(route, translation=replace(old, **members))

        return _own(await self._routes.change(name, edited, seconds), session)


def _own(route: Route | None, session: Translation) -> Translation | None:
    """The stored form of this session, or None if the route is another session's."""
    found = route.translation if route else None
    return found if found and found.secret == session.secret else None


class Deletions:
    """The `Producer` that has the notifier delete ended application sessions at their PCFs."""

    def __init__(self, app_sessions: AppSessions, pcf: PcfClient) -> None:
        self.outbox = app_sessions.outbox
        self._app_sessions = app_sessions
        self._pcf = pcf

    async def keep_expiring(self) -> NoReturn:
        while True:
            if not await self._app_sessions.end_expired():
                await asyncio.sleep(1)

    async def prepare(self, subscription: str) -> Delivery | None:
        ended = await self._app_sessions.ended(subscription)
        return self._pcf.deletion(ended[1], ended[0]) if ended else None

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        await self._app_sessions.forget(subscription, delivery.receipt)
        return False

    async def drop(self, subscription: str) -> None:
        if ended := await self._app_sessions.ended(subscription):
            await self._app_sessions.forget(subscription, ended[0])
