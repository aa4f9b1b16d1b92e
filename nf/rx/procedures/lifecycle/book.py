"""Moving sessions through their life cycle in the store.

This sends nothing to a peer, so it works in any process. A worker's `Keeper` does the sending.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from msgspec.structs import replace

from nf.base.clock import time
from nf.bsf.lookup import BindingLookup, Match
from nf.diameter.settings import DiameterSettings, as_identity
from nf.events.model import Event
from nf.events.recorder import Recorder
from nf.rx import metrics
from nf.rx.model import Ending, Route
from nf.rx.rules import lifecycle
from nf.rx.rules.lifecycle import ENDED_SECONDS, Reason
from nf.rx.rules.ue import queries_for
from nf.rx.store.keys import name_for
from nf.rx.store.lists import Between, SessionLists
from nf.rx.store.routes import MARGIN_SECONDS, OWED_SECONDS, Routes, read_routes, routes_of
from nf.store.client import Store
from nf.store.steps import all_replies

# No STR removes the route of a redirected session.
_REDIRECTED_SECONDS = 3600
_LONG_SECONDS = 86400
# A UE's own list keeps only its latest sessions, so with this many it may lack some.
_MANY = 16

Change = Callable[[], Awaitable[object]]
"""It must be safe to repeat."""


def stray_name(session_id: bytes, pcf: bytes) -> bytes:
    """The name of a stray, which is a session that a PCF may have, though no route leads there."""
    return name_for(b"%s\0%s" % (session_id, pcf))


class SessionBook:
    """The routes, and the lists that point to them. A `name` is the digest of a Session-Id."""

    def __init__(
        self, store: Store, settings: DiameterSettings, bindings: BindingLookup, recorder: Recorder
    ) -> None:
        self._recorder = recorder
        lifetime = settings.session_lifetime
        if lifetime > _LONG_SECONDS:
            # A route's key then lives just as long as an older release lets it. So its time to live
            # tells when the last AAR came, whichever release has served that.
            lifetime -= 2 * MARGIN_SECONDS
        self.lifetime = lifetime
        self.redirects = settings.mode == "redirect"
        relayed = min(lifetime, _REDIRECTED_SECONDS) if self.redirects else lifetime
        self.routes = Routes(store, relayed, lifetime if settings.translates else 0)
        self.lists = SessionLists(store)
        self._store = store
        self._bindings = bindings

    def defer(self, change: Change) -> None:
        """Makes a change that no request waits for, now or when the store takes it."""
        self._store.held.defer(change, seconds=OWED_SECONDS)

    def follows(self, route: Route) -> bool:
        """Whether we see a session's end. The STR of a redirected one passes us by.

        The route of an older release does not say which it is, so the settings decide.
        """
        return bool(route.af or route.translation) or not (route.began or self.redirects)

    def list_live(self, name: bytes, route: Route) -> None:
        """Lists a live session after an AAR, to be looked at when its life would be over."""
        due = time() + lifecycle.life_of(route, self.lifetime)
        self.lists.post(route.af_name, route.pcf_name, name, due, route.is_call)

    def unlist(self, name: bytes, route: Route) -> None:
        """Takes a session off each list that its route puts it on."""
        if route.ending:
            self.lists.drop(route.af_name, b"", name)
            self.lists.drop(b"", route.pcf_name, name)
        else:
            self.lists.drop(route.af_name, route.pcf_name, name, route.is_call)

    def forget(self, name: bytes, route: Route) -> None:
        """Forgets a session that both peers know to have ended. Nobody waits for this."""
        self.routes.forget(name, route)
        self.unlist(name, route)

    async def end(
        self, name: bytes, reason: Reason, applies: Callable[[Route], bool], abort_cause: int = 0
    ) -> bool:
        """Ends the session if its route passes `applies`, and says whether that changed anything.

        The peers that do not know of the end are then owed the news.
        """
        before: Route | None = None

        def edit(route: Route) -> Route | None:
            nonlocal before
            new = lifecycle.ended(route, reason, time(), abort_cause) if applies(route) else None
            before = route if new else None
            return new

        if not (route := await self.routes.change(name, edit, ENDED_SECONDS)):
            return False
        if before and not before.ending:
            metrics.ENDED.labels(reason).inc()
            if before.is_call and reason in lifecycle.CUTTING:
                metrics.CALLS_CUT.labels(reason).inc()
            self._note_end(name, route, reason)
            self.unlist(name, before)
            if route.ue:
                self.routes.by_ue.unlist(name, route.ue)
        # Even with no change, this may be the repetition of an end that a fault has cut short.
        await self.list_owed(name, route, keep=not before)
        return bool(before)

    def _note_end(self, name: bytes, route: Route, reason: Reason) -> None:
        event = Event(ue=route.ue, session=lifecycle.session_id(route), session_name=name)
        event.kind, event.operation, event.pcf = "change", "rx.end", route.pcf_name
        event.failed = reason not in lifecycle.HARMLESS
        event.reason, event.detail = reason, lifecycle.IN_WORDS[reason]
        self._recorder.write(event)

    async def end_same(self, name: bytes, route: Route, reason: Reason, cause: int = 0) -> bool:
        """Ends the session that had this route, unless another has taken its Session-Id since."""
        return await self.end(name, reason, lambda stored: stored.nonce == route.nonce, cause)

    async def add_stray(self, route: Route, reason: str) -> None:
        """Has a Diameter PCF sent an STR for a session, whatever becomes of the session's route."""
        name, ending = stray_name(route.session_id, route.pcf), Ending(reason, time(), False, True)
        await self.routes.add(name, stray := replace(route, ending=ending))
        await self.list_owed(name, stray)

    async def told(self, name: bytes, route: Route, *, af: bool = False, pcf: bool = False) -> None:
        """Notes that a peer now knows of the ending in `route`."""

        def edit(stored: Route) -> Route | None:
            old = stored.ending
            if not (old and route.ending and old.since == route.ending.since):
                return None
            owed = {"owes_af": old.owes_af and not af, "owes_pcf": old.owes_pcf and not pcf}
            return replace(stored, ending=replace(old, **owed))

        stored = await self.routes.change(name, edit, ENDED_SECONDS)
        owed = stored.ending if stored else None
        if af and not (owed and owed.owes_af):
            self.lists.drop(route.af_name, b"", name)
        if pcf and not (owed and owed.owes_pcf):
            self.lists.drop(b"", route.pcf_name, name)

    async def list_owed(self, name: bytes, route: Route, *, keep: bool = False) -> None:
        """Puts an ending session on the list of each peer that must still be told."""
        owed = {}
        if (ending := route.ending) and ending.owes_af:
            owed[Between(route.af_name, b"")] = lifecycle.af_due(ending)
        if ending and ending.owes_pcf:
            owed[Between(b"", route.pcf_name)] = lifecycle.pcf_due(ending)
        await all_replies([self.lists.add(to, name, due, keep=keep) for to, due in owed.items()])

    async def live(self, chosen: Callable[[Between], bool]) -> AsyncIterator[dict[bytes, Route]]:
        """The live sessions on the chosen lists, by name, in batches. One may come twice."""
        for between in await self.lists.all():
            if all(between) and chosen(between):
                async for names in self.lists.names(between):
                    routes = await read_routes(self._store, names)
                    yield {name: route for name, route in routes.items() if route.is_live}

    async def end_with_binding(self, binding: Match, registered: float) -> None:
        """Aborts the sessions of a binding that was removed without its PCF asking for it.

        A session is spared if it began after a newer binding for its address was registered.
        """
        if not await self.lists.exist():
            return
        pcf, addresses = as_identity(binding.pcf_diam_host), set(binding.ue.addresses)
        routes = await routes_of(self._store, binding.ue.name)
        if len(routes) >= _MANY:
            async for batch in self.live(lambda between: not pcf or between.pcf == pcf):
                routes |= {n: r for n, r in batch.items() if r.ue and r.ue.name == binding.ue.name}
        own = {
            name: route
            for name, route in routes.items()
            if route.pcf == pcf and not route.unbound and route.is_live and self.follows(route)
            if route.ue and (route.ue == binding.ue or addresses.intersection(route.ue.addresses))
        }
        if not own:
            return
        others = [await self._bindings.registrations(each) for each in queries_for(binding.ue)]
        until = min((at for each in others for _, at in each if at > registered), default=time())
        lost = {name: route for name, route in own.items() if route.since < until}
        await asyncio.gather(*(self.end_same(*e, Reason.BINDING_REMOVED) for e in lost.items()))
