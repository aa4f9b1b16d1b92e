"""One process's part in the trace: it holds the watches, and reports what matches them."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import msgspec

from nf.base.tap import Tap
from nf.base.tasks import overlook_failure
from nf.bsf.procedures.operator.explanation import Explainer
from nf.bsf.rules.ue import Ue
from nf.diameter import dispatch as diameter
from nf.http import dispatch as http
from nf.notifier.delivery import Attempt
from nf.rx.procedures.status import RxStatus
from nf.sbi.types import format_milliseconds
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.pubsub import listen, publish
from nf.trace.messages import EXPIRY_SECONDS, Event, Report, Watch, channel
from nf.trace.observations import HttpRequest, Notification, Observation, RxMessage

log = logging.getLogger(__name__)

MAX_WATCHES = 8
EVENTS_PER_SECOND = 100
"""The most events that one process reports for one watch."""

_REPORT_SECONDS = 0.05
_LONGEST_WHY = 500


@dataclass(slots=True)
class _ActiveWatch:
    """A watch that this process has taken, with the events that it has yet to report."""

    watch: Watch
    quoted: list[bytes] = field(default_factory=list)
    """The watch's identities as JSON strings."""
    expires: float = 0
    second: int = 0
    shown: int = 0
    """How many events were queued during `second`."""
    left_out: int = 0
    unsent: list[tuple[float, Observation, Ue]] = field(default_factory=list)
    confirmed: bool = False


class Tracer:
    """Observes HTTP, Diameter and notifier traffic through a `Tap` each, while there is a watch."""

    def __init__(self, store: Store, explainer: Explainer, rx: RxStatus) -> None:
        self.requests: Tap[http.Exchange] = Tap()
        self.rx_messages: Tap[diameter.Exchange] = Tap()
        self.notifications: Tap[Attempt] = Tap()
        self._store = store
        self._explainer = explainer
        self._rx = rx
        self._process = f"{socket.gethostname()}/{os.getpid()}"
        self.watches: dict[str, _ActiveWatch] = {}
        self._refused: set[str] = set()
        self._awaiting_ue: deque[tuple[float, RxMessage, asyncio.Task[Ue | None]]] = deque()
        self._watched = asyncio.Event()

    async def listen(self) -> NoReturn:
        await listen(self._store, channel(self._store), self._receive)

    async def report(self) -> NoReturn:
        while True:
            await self._watched.wait()
            self._drop_expired()
            with contextlib.suppress(StoreError):
                await self._offer_awaiting()
                for active in list(self.watches.values()):
                    await self._report(active)
                while self._refused:
                    await self._publish(self._refused.pop(), Report(self._process, refused=True))
            await asyncio.sleep(_REPORT_SECONDS)

    def _receive(self, message: bytes | None) -> None:
        try:
            watch = msgspec.json.decode(message or b"", type=Watch)
        except msgspec.DecodeError:
            return
        if watch.ended:
            self.watches.pop(watch.id, None)
        elif watch.id in self.watches or len(self.watches) < MAX_WATCHES:
            active = self.watches.setdefault(watch.id, _ActiveWatch(watch))
            active.watch, active.expires = watch, time.monotonic() + EXPIRY_SECONDS
            active.quoted = list(map(msgspec.json.encode, watch.identities))
        else:
            self._refused.add(watch.id)
        self._drop_expired()

    def _drop_expired(self) -> None:
        """Drops the watches that were not renewed, and listens at the taps only if any is left."""
        now = time.monotonic()
        self.watches = {
            name: active for name, active in self.watches.items() if active.expires > now
        }
        self.requests.listener = self._listener(HttpRequest)
        self.rx_messages.listener = self._listener(RxMessage)
        self.notifications.listener = self._listener(Notification)
        (self._watched.set if self.watches else self._watched.clear)()

    def _listener(self, kind: Callable[[Any], Observation]) -> Callable[[Any], None] | None:
        def observe(exchange: Any) -> None:
            try:
                self._observe(kind(exchange))
            except Exception:
                log.exception("a message could not be traced")

        return observe if self.watches else None

    def _observe(self, observation: Observation) -> None:
        if not (isinstance(observation, RxMessage) and (session := observation.session)):
            self._offer(time.time(), observation)
        elif len(self._awaiting_ue) < EVENTS_PER_SECOND:
            # The route is asked for at once, since an STR may soon delete it.
            asking = asyncio.create_task(self._rx.ue_in(session))
            asking.add_done_callback(overlook_failure)
            self._awaiting_ue.append((time.time(), observation, asking))
        else:
            for active in self.watches.values():
                active.left_out += 1

    async def _offer_awaiting(self) -> None:
        """Calls `_offer` for the Rx messages whose UE had to be read from their session's route."""
        for _ in range(len(self._awaiting_ue)):
            moment, observation, asking = self._awaiting_ue.popleft()
            with contextlib.suppress(StoreError):
                observation.exchange.request.subject = await asking
            self._offer(moment, observation)

    def _offer(self, moment: float, observation: Observation) -> None:
        """Queues an observation for each watch that it matches, up to that watch's limit."""
        ue, second = None, int(time.monotonic())
        for active in self.watches.values():
            watch, quoted = active.watch, active.quoted
            if watch.errors and not observation.failed:
                continue
            if quoted and type(observation) is HttpRequest and observation.names_other(quoted):
                continue
            if watch.needs_ue and not watch.admits(ue := ue or observation.ue()):
                continue
            if active.second != second:
                active.second, active.shown = second, 0
            if max(active.shown, len(active.unsent)) < EVENTS_PER_SECOND:
                active.shown += 1
                active.unsent.append((moment, observation, ue := ue or observation.ue()))
            else:
                active.left_out += 1

    async def _report(self, active: _ActiveWatch) -> None:
        if active.confirmed and not (active.unsent or active.left_out):
            return
        unsent, left_out = sorted(active.unsent, key=lambda each: each[0]), active.left_out
        # Until they are published, these count as left out.
        active.unsent, active.left_out = [], left_out + len(unsent)
        events = await asyncio.gather(*(self._event(*each) for each in unsent))
        await self._publish(active.watch.id, Report(self._process, events, left_out))
        active.left_out -= left_out + len(unsent)
        active.confirmed = True

    async def _event(self, moment: float, observation: Observation, ue: Ue) -> Event:
        summary = await observation.summary(self._explainer)
        return Event(
            format_milliseconds(int(moment * 1000)),
            self._process,
            summary.kind,
            summary.peer,
            summary.operation,
            summary.result,
            observation.failed,
            summary.why[:_LONGEST_WHY],
            round(observation.exchange.seconds * 1000, 3),
            ue.supi,
            ue.gpsi,
            ue.addresses,
            summary.placed,
        )

    async def _publish(self, watch_id: str, report: Report) -> None:
        await publish(self._store, channel(self._store, watch_id), msgspec.json.encode(report))
