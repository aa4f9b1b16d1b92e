"""Finding the sessions of a selection, a page at a time or all at once."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from heapq import nsmallest

from nf.base.paging import Page, unknown_cursor
from nf.base.pasted import session_in
from nf.rx.model import Route
from nf.rx.procedures.operator.selection import Selection
from nf.rx.procedures.status import RxSession, is_shown, shown
from nf.rx.store.keys import name_for
from nf.rx.store.lists import SessionLists
from nf.rx.store.overview import BATCH, any_ue_list_is_full
from nf.rx.store.routes import read_routes, routes_of
from nf.store.client import Store

Advance = Callable[[int], None]
"""Is told how many more sessions have been examined."""

MOST_EXAMINED = 10_000
"""A page ends after this many sessions, however few of them have matched."""

_CURSOR = re.compile(r"([0-9a-f]{32}|)-([0-9]{1,18})-([0-9a-f]{32})")
_FAR_MICROSECONDS = 10**17
_LISTED = b"0" * 32

_Cursor = tuple[bytes, int, bytes]
"""A place in the order: sessions that are found directly by age, and then `_LISTED` ones by name.

Only the name stays: each AAR moves a session on its list, and its end moves it to another list.
"""


class Search:
    """Reads sessions from the store, so it works in any process.

    A Session-Id, and as a rule a UE, leads directly to its sessions. Any other search reads the
    lists of the peers that it may concern.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lists = SessionLists(store)

    async def page(
        self, wanted: Selection, limit: int, cursor: str, examined: Advance = lambda _: None
    ) -> Page[RxSession]:
        """One page of the live and the ending sessions. It may be short although more follow."""
        items: list[RxSession] = []
        last, count = _parsed(cursor), 0
        async with aclosing(self._after(wanted, last)) as sessions:
            async for place, route in sessions:
                if (route and len(items) == limit) or count == MOST_EXAMINED:
                    return Page(items, (b"%s-%d-%s" % last).decode())
                if route:
                    items.append(shown(route))
                last, count = place, count + 1
                examined(1)
        if not (items or cursor):
            wanted.check_understood()
        return Page(items, None)

    async def find(self, wanted: Selection, limit: int, examined: Advance) -> Page[RxSession]:
        """The first sessions, however long that takes. `next` is set only if there are more."""
        found: dict[tuple[str, str], RxSession] = {}
        cursor: str | None = ""
        while cursor is not None and len(found) <= limit:
            page = await self.page(wanted, limit + 1 - len(found), cursor, examined)
            found |= {(each.session_id, each.pcf): each for each in page.items}
            cursor = page.next
        if not found:
            wanted.check_understood()
        return Page(list(found.values())[:limit], "more" if len(found) > limit else None)

    async def live(self, wanted: Selection, examined: Advance) -> AsyncIterator[dict[bytes, Route]]:
        """Each live session once, by name, in batches. None is missed if it lives throughout."""
        direct, is_all = await self._direct(wanted)
        yield {name: route for name, route in direct.items() if route.is_live}
        seen = set(direct)
        for between in [] if is_all else await self._lists.all():
            if all(between) and wanted.may_be_on(between):
                async for names in self._lists.names(between):
                    routes = await read_routes(self._store, (n for n in names if n not in seen))
                    batch = {n: r for n, r in routes.items() if r.is_live and wanted.admits(r)}
                    seen.update(batch)
                    examined(len(names))
                    yield batch

    async def _direct(self, wanted: Selection) -> tuple[dict[bytes, Route], bool]:
        """The matching sessions that are found without a peer's list, and whether they are all."""
        routes: dict[bytes, Route] = {}
        if is_all := wanted.session_id is not None:
            for spelling in (wanted.session_id, session_in(wanted.session_id.decode()).encode()):
                routes = routes or await read_routes(self._store, [name_for(spelling)])
        elif ue := wanted.ue:
            for name in ue.names:
                routes |= await routes_of(self._store, name)
            is_all = ue.has_all_names and not await any_ue_list_is_full(self._store, ue.names)
        return {name: route for name, route in routes.items() if wanted.admits(route)}, is_all

    async def _after(
        self, wanted: Selection, after: _Cursor
    ) -> AsyncGenerator[tuple[_Cursor, Route | None]]:
        """The place of each session after a cursor, with its route if it is to be shown."""
        direct, is_all = await self._direct(wanted)
        newest_first = {
            (b"", _FAR_MICROSECONDS - int(route.since * 1e6), name): route
            for name, route in direct.items()
        }
        for place in sorted(newest_first):
            if place > after and is_shown(newest_first[place]):
                yield place, newest_first[place]
        # An older release's cursor is a place in another order, so the lists are read anew.
        last = after[2] if after[0] == _LISTED else b""
        names = [] if is_all else await self._listed(wanted, last)
        for start in range(0, len(names), BATCH):
            batch = names[start : start + BATCH]
            routes = await read_routes(self._store, (n for n in batch if n not in direct))
            for name in batch:
                route = routes.get(name)
                fits = route and _is_listed(route) and wanted.admits(route)
                yield (_LISTED, 0, name), route if fits else None

    async def _listed(self, wanted: Selection, after: bytes) -> list[bytes]:
        """The next names on the lists that may concern a selection, and one more than a page takes.

        The lists of live sessions are read first, since a session goes from those to the others.
        """
        names: set[bytes] = set()
        for between in sorted(filter(wanted.may_be_on, await self._lists.all()), key=all)[::-1]:
            async for batch in self._lists.names(between):
                names.update(name for name in batch if name > after)
                if len(names) > 4 * MOST_EXAMINED:
                    names = set(nsmallest(MOST_EXAMINED + 1, names))
        return sorted(names)[: MOST_EXAMINED + 1]


def _is_listed(route: Route) -> bool:
    """Whether a session still belongs on a list of live sessions, or of what a peer is owed."""
    return route.ending.owes_af or route.ending.owes_pcf if route.ending else route.is_live


def _parsed(cursor: str) -> _Cursor:
    if not cursor:
        return b"", 0, b""
    if not (parts := _CURSOR.fullmatch(cursor)):
        raise unknown_cursor()
    return parts[1].encode(), int(parts[2]), parts[3].encode()
