"""The operator's end of a trace: it keeps a `Watch` alive, and gathers the processes' reports."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable
from time import monotonic
from typing import NoReturn

import msgspec

from nf.base.errors import UserError
from nf.base.words import counted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.search import Search
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import Ue
from nf.history.documents import EventDocument
from nf.ops.component import running
from nf.ops.replicas import live_replicas
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.pubsub import listen, publish
from nf.trace.messages import RENEW_SECONDS, Notice, Report, Watch, channel
from nf.trace.tracer import EVENTS_PER_SECOND, MAX_WATCHES

_CONFIRMATION_SECONDS = 1.0
_SUBSCRIBING_SECONDS = 5.0
_LAST_REPORT_SECONDS = 0.1
_MOST_UNREAD = 10_000
_MOST_KNOWN = 32


class TraceClient:
    """Publishes one watch repeatedly to keep it alive, and queues the events reported for it.

    `widened` gives, for one address of a UE, all the addresses that count as that one.
    """

    def __init__(self, store: Store, watch: Watch, widened: Callable[[Term], Term]) -> None:
        self._widened = widened
        self._store = store
        self._watch = watch
        self._reporting: set[str] = set()
        self._refused = False
        self._subscribed = asyncio.Event()
        self._changed = asyncio.Event()
        self._unread: asyncio.Queue[EventDocument | Notice] = asyncio.Queue()
        self._left_out = 0

    @property
    def processes(self) -> int:
        return len(self._reporting)

    async def next(self, seconds: float | None = None) -> EventDocument | Notice | None:
        """The next event or notice, or None if none comes within so many seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._unread.get()
        return None

    async def during(self, seconds: float) -> AsyncIterator[EventDocument | Notice]:
        """Yields what comes in so many seconds, and then the reports that were on their way."""
        end = monotonic() + seconds + _LAST_REPORT_SECONDS
        while (left := end - monotonic()) > 0:
            if message := await self.next(min(left, RENEW_SECONDS)):
                yield message
        self._notice_gap()
        for _ in range(self._unread.qsize()):
            yield self._unread.get_nowait()

    async def listen(self) -> NoReturn:
        await listen(self._store, channel(self._store, self._watch.id), self._receive)

    async def renew(self) -> NoReturn:
        await self._subscribed.wait()
        reachable, noticed = True, 0.0
        while True:
            self._changed.clear()
            try:
                await self.announce()
                reachable = True
            except StoreError as error:
                if reachable:
                    self._notice(f"nothing is traced while the store is away: {error}")
                reachable = False
            if monotonic() > noticed + RENEW_SECONDS:
                self._notice_gap()
                noticed = monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RENEW_SECONDS):
                    await self._changed.wait()

    async def announce(self) -> None:
        await publish(self._store, channel(self._store), msgspec.json.encode(self._watch))

    async def await_confirmations(self, expected: int) -> None:
        """Waits a moment for the processes to take the watch. Raises UserError if one refuses."""
        try:
            async with asyncio.timeout(_SUBSCRIBING_SECONDS):
                await self._subscribed.wait()
        except TimeoutError:
            raise StoreError("Redis does not let us subscribe to the channels nf:*") from None
        deadline = monotonic() + _CONFIRMATION_SECONDS
        while self.processes < max(1, expected) and monotonic() < deadline and not self._refused:
            await asyncio.sleep(0.01)
        if self._refused:
            raise UserError(f"{MAX_WATCHES} traces are running, which is the limit")

    def learn(self, ue: Ue, *, is_bound: bool = False) -> None:
        """Adds the traced UE's other identities and addresses to the watch, so they match too.

        `is_bound` says that a search for the traced address has found this UE.
        """
        watch = self._watch
        if watch.identities:
            known, is_traced = watch.identities, watch.names(ue)
        else:
            known = watch.holders
            is_traced = _is_one_ue(watch.network) and (is_bound or watch.traced.overlap(ue))
        if not is_traced:
            return
        names = [name for name in (ue.supi, ue.gpsi) if name and name not in known]
        own = map(self._widened, filter(None, map(address_term, ue.addresses)))
        new = [term for term in dict.fromkeys(own) if term not in watch.addresses]
        if names or new:
            known[:] = [*known, *names][:_MOST_KNOWN]
            watch.addresses = [*watch.addresses, *new][-_MOST_KNOWN:]
            self._changed.set()

    def warn_if_odd(self, wanted: Criteria) -> None:
        """Says if an identity is not understood. It is still traced, since a UE may have it."""
        try:
            wanted.check_understood()
        except UserError as error:
            self._notice(f"{error}, so it is traced as it is")

    def _receive(self, message: bytes | None) -> None:
        if message is None:
            if self._subscribed.is_set():
                self._notice("the connection to the store broke, so some events may be missing")
            self._subscribed.set()
            return
        report = msgspec.json.decode(message, type=Report)
        if report.refused:
            if not self._refused:
                self._notice(f"{report.process} is not traced, since it has {MAX_WATCHES} others")
            self._refused = True
            return
        self._reporting.add(report.process)
        self._left_out += report.left_out
        for event in report.events:
            # A request that failed may join one UE's name to another's address.
            if not event.failed:
                self.learn(Ue(event.supi, event.gpsi, event.addresses))
            if self._unread.qsize() < _MOST_UNREAD:
                self._unread.put_nowait(event)
            else:
                self._left_out += 1

    def _notice_gap(self) -> None:
        if self._left_out:
            limit = f"a process shows {EVENTS_PER_SECOND} a second at most"
            self._notice(f"left out {counted(self._left_out, 'event')}, since {limit}")
        self._left_out = 0

    def _notice(self, text: str) -> None:
        if self._unread.qsize() <= _MOST_UNREAD:
            self._unread.put_nowait(Notice(text))


def _is_one_ue(network: Term) -> bool:
    """Whether this is an address or a UE's own prefix, rather than a subnet or nothing."""
    shortest = {terms.IPV4: 32, terms.IPV6: terms.SUBNET_LENGTH}.get(network[:1], 0)
    return bool(network) and network[1] >= shortest


@contextlib.asynccontextmanager
async def follow(
    store: Store, search: Search, wanted: Criteria, *, errors: bool
) -> AsyncIterator[TraceClient]:
    """Runs a trace for the length of the block. With `errors`, it shows only failures.

    Of `wanted`, only the SUPI or GPSI and the address are used. A number that is given as both is
    taken as either. The processes have had time to take the watch when the block begins.
    """
    if None not in (wanted.supi, wanted.gpsi) and wanted.supi != wanted.gpsi:
        raise UserError("give a SUPI or a GPSI, and not both")
    identities = [*wanted.supis, *wanted.gpsis]
    network = search.widened(wanted.address_term or b"")
    watch = Watch(secrets.token_hex(8), errors, network, identities, by_gpsi=bool(wanted.gpsi))
    client = TraceClient(store, watch, search.widened)
    asked = [Criteria(supi=wanted.supi), Criteria(gpsi=wanted.gpsi)]
    asked = [each for each in asked if each.names_ue] or [Criteria(address=wanted.address)]
    known = [b for each in asked if each.names_ue for b in await search.of_ue(each, _MOST_KNOWN)]
    if not known and len(asked) == 1:
        client.warn_if_odd(wanted)
    for each in known:
        ue = Ue(each.identity("supi"), each.identity("gpsi"), each.addresses)
        client.learn(ue, is_bound=True)
    expected = sum(replica.workers + 1 for replica in await live_replicas(store))
    try:
        async with running([client.listen, client.renew]):
            await client.await_confirmations(expected)
            yield client
    finally:
        watch.ended = True
        with contextlib.suppress(StoreError):
            await client.announce()
