"""The records of a translated session in the store.

A translated session is an Rx session that we serve by way of N5. It has a route, which is its own
record, and an entry in `AppSessions` that says when to delete it at the PCF.

The two are in different Redis slots, so they cannot change together. The entry is written before
the route names the application session, and is extended only after the route has been. So a fault
between two writes may have the session deleted too early, but never too late. Only a new entry gets
its whole lifetime at once, to save its caller a wait for Redis. It is compared with its route a
minute later, and ends then if the route does not name it.

While the store is away, the writes of a request are held, and the route alone is believed.
"""

import contextlib
import functools
import hmac
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from msgspec.structs import asdict, replace

from nf.base.clock import time
from nf.bsf.lookup import Ue
from nf.diameter.message import DiameterError
from nf.rx import metrics
from nf.rx.model import AppSession, Json, Proof, Route, Translation
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.rules.forwarding import unknown_session
from nf.rx.rules.lifecycle import ENDED_SECONDS, Reason
from nf.rx.rules.n5 import targets
from nf.rx.rules.n5.members import without
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.lists import Between
from nf.rx.store.routes import MARGIN_SECONDS, PROPOSAL_SECONDS
from nf.store.errors import OutageError, StoreError
from nf.store.servers.pipeline import Reply
from nf.store.steps import all_replies, start

T = TypeVar("T")

CALLBACK_ROOT = "/callbacks/v1/rx"

_ENDED: Json = {"phase": "ended", "information": {}, "removals": {}, "answer": b""}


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

    def __init__(self, book: SessionBook, app_sessions: AppSessions) -> None:
        self.api_root = ""
        """The API root at which a PCF reaches our callbacks."""
        self._book = book
        self._routes = book.routes
        self._app_sessions = app_sessions
        self.at_pcf = app_sessions.live
        self.is_away = app_sessions.is_away
        self.forget_stale_proofs = app_sessions.forget_stale_proofs

    def callback(self, name: bytes, session: Translation) -> str:
        return f"{self.api_root}{CALLBACK_ROOT}/{name.decode()}/{session.secret}"

    async def find(self, name: bytes, secret: str) -> Route | None:
        """The route that a callback URI names. None if it has ended or has another secret."""
        route = await start(self._routes.read(name))
        if route and (session := route.translation) and not route.ended:
            known = hmac.compare_digest(secret.encode(), session.secret.encode())
            return route if known else None
        return None

    async def prove(self, name: bytes, route: Route) -> None:
        """Gives a session of an older release its proof."""
        if route.af or not ((session := route.translation) and session.uri):
            return
        with contextlib.suppress(DiameterError, OutageError):
            if (found := await self.at_pcf(session)) and not found.proof:
                await self._app_sessions.prove(session, self._proof_by(name, route, session))

    async def for_request(self, name: bytes, route: Route) -> AppSession | None:
        """Like `at_pcf`, but in an outage it takes the session to be as its route says."""
        session = known_session(route)
        await self.prove(name, route)
        try:
            return await self.at_pcf(session)
        except OutageError:
            proof = self._proof_by(name, route, session) if session.uri else None
            return AppSession(session.uri, proof) if proof else None

    def _proof_by(self, name: bytes, route: Route, session: Translation) -> Proof:
        ue = targets.of_session(session, route.ue or Ue()).ue
        # The route has only the second in which the session's first AAR came.
        return Proof(self.callback(name, session), route.opened + 1, ue)

    async def lose(self, name: bytes, route: Route, *, has_lease: bool = False) -> None:
        """Aborts a session that its PCF does not have, unless a request is replacing it there."""
        if not (session := route.translation):
            return
        if has_lease or not await self._routes.update_lease(name).is_taken():

            def applies(stored: Route) -> bool:
                return bool((own := _own(stored, session)) and own.uri == session.uri)

            end = functools.partial(self._book.end, name, Reason.PCF_FORGOT, applies)
            try:
                await end()
            except OutageError:
                self._book.defer(end)

    def note_unanswered(self, name: bytes, ue: Ue) -> None:
        """Notes that a session's first AAR has timed out. A copy of it may still succeed."""
        metrics.ENDED.labels(Reason.UNANSWERED).inc()
        self._routes.by_ue.list_attempt(name, ue)

    async def withdraw(self, name: bytes, session: Translation, *, maybe_created: bool) -> None:
        """Ends a session whose creation has failed.

        If the PCF may have created it, the route stays a while, so no copy of the AAR creates
        another.
        """
        await self._change(name, session, PROPOSAL_SECONDS if maybe_created else 0, **_ENDED)

    async def record(self, uri: str, proof: Proof, seconds: float) -> None:
        """Records a new application session. It is deleted in `seconds`, unless `keep` follows."""
        await self._app_sessions.add(uri, proof, seconds)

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

    async def establish(
        self, name: bytes, route: Route, session: Translation, proof: Proof
    ) -> None:
        """Stores a new application session for a whole lifetime. `route` is the proposed one.

        If the session was aborted or ended meanwhile, this ends the application session and raises.
        """
        life = self._book.lifetime + MARGIN_SECONDS
        renew = functools.partial(self._renew, name, route, session)
        if not await self._app_sessions.add_with(renew, session.uri, proof, life, PROPOSAL_SECONDS):
            await self._app_sessions.end(session)
            raise unknown_session()

    async def keep(self, name: bytes, route: Route, session: Translation, **members: Any) -> None:
        """Stores the session for a whole lifetime, and sets these members of its route.

        `route` is the route as it was last read. Raises if the session was aborted or ended.
        """
        if not (
            await self._renew(name, route, session, **members)
            and await self._app_sessions.renew(session, self._book.lifetime + MARGIN_SECONDS)
        ):
            raise unknown_session()

    async def is_wanted(self, uri: str, proof: Proof) -> bool:
        """Whether an application session's route names it, and has not ended."""
        *_, name, secret = proof.callback.split("/")
        self._routes.check_settled(name.encode())
        route = await self.find(name.encode(), secret)
        return bool(route and route.translation and route.translation.uri == uri)

    def look_again(self, name: bytes, route: Route, seconds: float) -> Reply:
        """Has the session checked in so many seconds, unless `keep` follows."""
        between = Between(route.af_name, route.pcf_name)
        return self._book.lists.postpone(between, name, time() + seconds)

    async def end(self, name: bytes, route: Route) -> None:
        """Ends a session, and has the notifier delete its application session."""
        if not (session := route.translation):
            return
        await self.prove(name, route)
        if session.uri:
            await self._app_sessions.end(session)
        await self._close_route(name, route, session)

    async def end_unless_taken_on(self, name: bytes, route: Route) -> None:
        """Ends a session that its PCF has created too late, unless an AAR has renewed it since."""
        stored, left = await self._routes.with_time_left(name)
        if stored and stored.nonce == route.nonce and stored.is_live and left <= PROPOSAL_SECONDS:
            await self.end(name, stored)
            self._book.unlist(name, stored)

    async def end_at_once(
        self,
        name: bytes,
        route: Route,
        delete: Callable[[AppSession], Awaitable[T]],
        seconds: float,
    ) -> T | None:
        """Ends a session, and gives the outcome of `delete`, which may take up to `seconds`.

        If that fails, or this process dies, the notifier deletes the application session instead.
        """
        session = known_session(route)
        steps = self.for_request(name, route), self._app_sessions.renew(session, 2 * seconds)
        found, is_live = await all_replies(steps)
        await self._close_route(name, route, session)
        if not (found and is_live):
            return None
        try:
            outcome = await delete(found)
        except (DiameterError, StoreError):
            # Another process may hold a renewal, which would put the expiry off.
            with contextlib.suppress(StoreError):
                await self._app_sessions.end(session)
            return None
        with contextlib.suppress(StoreError):
            await self.deleted(session)
        return outcome

    async def deleted(self, session: Translation) -> None:
        """Notes that the PCF no longer has the application session, so that nobody deletes it."""
        await self._app_sessions.remove(session)

    async def _renew(
        self, name: bytes, likely: Route, session: Translation, **members: Any
    ) -> bool:
        """Puts a session into its route for a whole lifetime, unless it is no longer open."""

        def renewed(route: Route) -> Route | None:
            if not (old := _own(route, session)) or old.phase != "open":
                return None
            if _is_later(old, session):
                return None
            return replace(route, translation=session, provisional=False, **members)

        life = self._book.lifetime + 2 * MARGIN_SECONDS
        route = await self._routes.change_or_hold(name, renewed, life, likely)
        if not (route and route.translation is session):
            return False
        self._book.list_live(name, route)
        return True

    async def _close_route(self, name: bytes, route: Route, session: Translation) -> None:
        now = await self._change(name, session, ENDED_SECONDS, route, **_ENDED)
        if now and now.uri != session.uri:
            await self._app_sessions.end(now)

    async def _change(
        self,
        name: bytes,
        session: Translation,
        seconds: float,
        likely: Route | None = None,
        **members: Any,
    ) -> Translation | None:
        """Sets members of the stored session, unless it has ended, and lets it live `seconds`.

        Returns the session as it then is, or None if the route has gone or is another session's.
        """

        def edited(route: Route) -> Route | None:
            if not (old := _own(route, session)) or route.ended:
                return None
            if "uri" in members and _is_later(old, session):
                return None
            return replace(route, translation=replace(old, **members))

        return _own(await self._routes.change_or_hold(name, edited, seconds, likely), session)


def _is_later(stored: Translation, held: Translation) -> bool:
    """Whether another process has stored a further AAR, while this one was holding its write."""
    has_ours = held.applied and held.applied[-1] in stored.applied
    return bool(has_ours and stored.applied[-1] not in held.applied)


def _own(route: Route | None, session: Translation) -> Translation | None:
    """The stored form of this session, or None if the route is another session's."""
    found = route.translation if route else None
    return found if found and found.secret == session.secret else None
