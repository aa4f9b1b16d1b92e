"""The operator's ending of sessions. This marks them in the store, and a worker tells the peers."""

import asyncio
import math
from dataclasses import dataclass, field

from nf.base.clock import time
from nf.base.cutoffs import cutoff_in, seen_at
from nf.base.errors import UnavailableError, UserError
from nf.base.words import counted
from nf.ops.audit import Audit
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.operator.search import Advance, Search
from nf.rx.procedures.operator.selection import Selection
from nf.rx.procedures.status import RxSession, RxStatus, shown
from nf.rx.rules.lifecycle import Reason
from nf.store.errors import StoreError

SAMPLE_SIZE = 10
NO_WORKER = "no worker serves Diameter just now, so the peers are told only once one does"


@dataclass(slots=True)
class Ended:
    """The sessions that have been ended, or in a dry run would be."""

    began: float
    """The sessions that were opened after this Unix time are spared."""
    workers: int
    """How many workers serve Diameter. Without one, the peers hear nothing."""
    seen: str = ""
    """What ties an end to this one, if this is a dry run."""
    count: int = 0
    sample: list[RxSession] = field(default_factory=list)
    """The first few sessions, as they were before."""
    uncertain: int = 0
    """How many the store was asked to end, and did not answer for."""
    redirected: int = 0
    """How many match but are left alone, because their requests pass us by."""

    def add(self, route: Route) -> None:
        self.count += 1
        if len(self.sample) < SAMPLE_SIZE:
            self.sample.append(shown(route))


class InterruptedEndError(UnavailableError):
    """The store failed while sessions were being ended. The message says how far that had got."""

    def __init__(self, cause: Exception, ended: Ended) -> None:
        outcome = f"{counted(ended.count, 'session')} had been ended"
        if ended.uncertain:
            outcome += f", and another {ended.uncertain:,} may have been"
        super().__init__(f"the store failed: {cause}\n{outcome}. Do it again to end the rest.")


class Ender:
    """Ends the sessions of a selection, and writes the audit entry."""

    def __init__(self, book: SessionBook, search: Search, status: RxStatus) -> None:
        self._book = book
        self._search = search
        self._status = status

    async def end(
        self,
        wanted: Selection,
        *,
        dry_run: bool,
        audit: Audit,
        began: float | None = None,
        seen: str | None = None,
        examined: Advance = lambda _: None,
    ) -> Ended:
        """Ends the live sessions that match, except those opened since this began.

        A caller that has shown a dry run passes its `began` or its `seen`, so that no more ends
        than was shown.
        """
        if not wanted.selective:
            raise UserError("name a UE, a P-CSCF, a PCF or a session")
        if seen is not None:
            began = cutoff_in(seen, wanted.description) / 1000
        began = time() if began is None else min(began, time())
        ended = Ended(began, len(await self._status.workers()))
        ended.seen = seen_at(math.ceil(began * 1000), wanted.description)
        outcome = ", and then broke off"
        try:
            async for batch in self._search.live(wanted, examined):
                older = {name: route for name, route in batch.items() if route.since <= began}
                await self._end(older, ended, dry_run=dry_run)
            outcome = ""
        except StoreError as error:
            if dry_run:
                raise
            raise InterruptedEndError(error, ended) from error
        finally:
            if not dry_run and (ended.count or outcome):
                what = f"ended {counted(ended.count, 'Rx session')}{outcome}"
                named = ended.sample if wanted.ue or wanted.session_id else []
                subjects = (each.supi or each.gpsi for each in named)
                await audit.record("rx.end", what, wanted.description, subjects)
        if not (ended.count or ended.redirected):
            wanted.check_understood()
        return ended

    async def _end(self, routes: dict[bytes, Route], ended: Ended, *, dry_run: bool) -> None:
        async def end(name: bytes, route: Route) -> None:
            if not self._book.follows(route):
                ended.redirected += 1
            elif dry_run or await self._book.end_same(name, route, Reason.OPERATOR):
                ended.add(route)

        outcomes = await asyncio.gather(*(end(*e) for e in routes.items()), return_exceptions=True)
        if failures := [each for each in outcomes if isinstance(each, BaseException)]:
            ended.uncertain = len(failures)
            raise failures[0]
