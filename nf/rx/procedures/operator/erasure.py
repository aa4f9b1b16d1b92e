"""Finding and removing one subscriber's Rx sessions, without leaving one open at a peer.

A session is ended as an operator would end it, and its route loses all that describes the UE. The
rest of the route is needed to tell the peers, and is deleted when both know.
"""

import asyncio
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from time import monotonic

from msgspec.structs import replace

from nf.rx.model import Proof, Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.rules.lifecycle import ENDED_SECONDS, Reason, session_id
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.keys import name_for
from nf.rx.store.lists import Between
from nf.rx.store.routes import OWED_SECONDS, all_routes, read_routes
from nf.rx.store.ue_lists import listed
from nf.store.client import Store

_POLL_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class Untold:
    """The sessions that are kept, because a peer has not yet heard of their end."""

    count: int
    peers: list[str]
    until: float
    """When the last of them goes at the latest, on the steady clock."""


class RxErasure:
    """The Rx agent's part of an erasure. A `name` is the digest of a Session-Id, or a stray's."""

    def __init__(self, store: Store, book: SessionBook) -> None:
        self._store = store
        self._book = book
        self._app_sessions = AppSessions(store)

    async def naming(self, identities: Collection[str]) -> dict[bytes, Route]:
        """The routes with one of these SUPIs or GPSIs, and the strays that name no UE.

        This reads every route, since a session that has ended is on no UE's list.
        """
        found = {}
        async for routes in all_routes(self._store):
            for name, route in routes.items():
                if ue := route.ue:
                    if ue.supi in identities or ue.gpsi in identities:
                        found[name] = route
                elif route.ending and name != name_for(session_id(route)):
                    found[name] = route
        return found

    async def app_sessions_of(
        self, supis: Collection[str], gpsis: Collection[str]
    ) -> dict[bytes, bytes]:
        """The stored proofs of a subscriber's application sessions, by name."""

        def is_own(proof: Proof) -> bool:
            return (
                supi in supis if (supi := proof.ue.get("supi")) else proof.ue.get("gpsi") in gpsis
            )

        return await self._app_sessions.with_proof(is_own)

    async def end(self, routes: dict[bytes, Route]) -> None:
        """Ends these sessions, and takes the UE out of their routes. The peers are told later."""
        await asyncio.gather(*(self._end(*each) for each in routes.items()))

    async def remove(self, routes: dict[bytes, Route], patience: float) -> Untold | None:
        """Deletes each ended session once its peers know, for up to `patience` seconds."""
        deadline = monotonic() + patience
        while True:
            kept = await asyncio.gather(*(self._remove_if_told(*each) for each in routes.items()))
            routes = {name: route for name, route in zip(routes, kept, strict=True) if route}
            if not routes or monotonic() >= deadline:
                return _untold(routes.values()) if routes else None
            await asyncio.sleep(_POLL_SECONDS)

    async def remove_app_sessions(self, proofs: dict[bytes, bytes], patience: float) -> int:
        """Has the notifier delete application sessions. Says how many outlast `patience` seconds.

        A proof stays whole until then. Without it, we might delete another UE's session at a PCF
        that has restarted and given the URI out again.
        """
        deadline, end = monotonic() + patience, self._app_sessions.end_proven
        while True:
            proofs = {name: proof for name, proof in proofs.items() if await end(name, proof)}
            if not proofs or monotonic() >= deadline:
                return len(proofs)
            await asyncio.sleep(_POLL_SECONDS)

    async def clear_lists(self, own: Iterable[str], shared: Iterable[str]) -> None:
        """Deletes the lists under a subscriber's `own` names.

        The lists under a `shared` name, such as an address, keep the sessions of other UEs.
        """
        by_ue = self._book.routes.by_ue
        for ue_name in own:
            await by_ue.erase(ue_name)
        for ue_name in shared:
            routes = await read_routes(self._store, names := await listed(self._store, ue_name))
            await by_ue.erase(ue_name, [n for n in names if n not in routes or not routes[n].ue])

    async def _end(self, name: bytes, route: Route) -> None:
        def nameless(stored: Route) -> Route | None:
            if stored.nonce != route.nonce:
                return None
            if own := stored.translation:
                own = replace(own, information={}, removals={}, origin={}, answer=b"")
            return replace(stored, ue=None, named=b"", translation=own)

        if self._book.follows(route):
            await self._book.end_same(name, route, Reason.OPERATOR)
        await self._book.routes.change(name, nameless, ENDED_SECONDS)

    async def _remove_if_told(self, name: bytes, route: Route) -> Route | None:
        """Gives the session's route if that must stay, and otherwise deletes it."""

        def unneeded(stored: Route) -> Route | None:
            return stored if stored.nonce == route.nonce and not stored.owed else None

        stored = await self._book.routes.change(name, unneeded, 0)
        if stored and stored.nonce != route.nonce:
            return None
        if stored and stored.owed:
            return stored
        af, pcf = route.af_name, route.pcf_name
        for between in (Between(af, pcf), Between(af, b""), Between(b"", pcf)):
            await self._book.lists.remove(between, name)
        return None


def _untold(routes: Collection[Route]) -> Untold:
    peers = {peer.decode(errors="replace") for route in routes for peer in route.owed.values()}
    ended = max(route.ending.since for route in routes if route.ending)
    return Untold(len(routes), sorted(peers), ended + OWED_SECONDS + ENDED_SECONDS)
