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
from nf.trace.messages import LAPSE_SECONDS, Event, Report, Watch, channel
from nf.trace.observations import Notification, Observation, Request, RxMessage

log = logging.getLogger(__name__)

MAX_WATCHES = 8
EVENTS_PER_SECOND = 100
"""For each watch, in each process."""

_REPORT_SECONDS = 0.05
_LONGEST_WHY = 500


@dataclass(slots=True)
class _Held:
    watch: Watch
    quoted: list[bytes] = field(default_factory=list)
    """Its identities as JSON."""
    lapses: float = 0
    second: int = 0
    shown: int = 0
    """In that second."""
    left_out: int = 0
    waiting: list[tuple[float, Observation, Ue]] = field(default_factory=list)
    greeted: bool = False


class Tracer:
    def __init__(self, store: Store, explainer: Explainer, rx: RxStatus) -> None:
        self.requests: Tap[http.Exchange] = Tap()
        self.rx_messages: Tap[diameter.Exchange] = Tap()
        self.notifications: Tap[Attempt] = Tap()
        self._store = store
        self._explainer = explainer
        self._rx = rx
        self._process = f"{socket.gethostname()}/{os.getpid()}"
        self._held: dict[str, _Held] = {}
        self._refused: set[str] = set()
        self._unplaced: deque[tuple[float, RxMessage, asyncio.Task[Ue | None]]] = deque()
        self._watched = asyncio.Event()

    async def listen(self) -> NoReturn:
        await listen(self._store, channel(self._store), self._hear)

    async def report(self) -> NoReturn:
        while True:
            await self._watched.wait()
            self._drop_lapsed()
            with contextlib.suppress(StoreError):
                await self._place()
                for held in list(self._held.values()):
                    await self._report(held)
                while self._refused:
                    await self._publish(self._refused.pop(), Report(self._process, refused=True))
            await asyncio.sleep(_REPORT_SECONDS)

    def _hear(self, message: bytes | None) -> None:
        try:
            watch = msgspec.json.decode(message or b"", type=Watch)
        except msgspec.DecodeError:
            return
        if watch.ended:
            self._held.pop(watch.id, None)
        elif watch.id in self._held or len(self._held) < MAX_WATCHES:
            held = self._held.setdefault(watch.id, _Held(watch))
            held.watch, held.lapses = watch, time.monotonic() + LAPSE_SECONDS
            held.quoted = list(map(msgspec.json.encode, watch.identities))
        else:
            self._refused.add(watch.id)
        self._drop_lapsed()

    def _drop_lapsed(self) -> None:
        """Also opens or closes the taps."""
        now = time.monotonic()
        self._held = {name: held for name, held in self._held.items() if held.lapses > now}
        self.requests.listener = self._listener(Request)
        self.rx_messages.listener = self._listener(RxMessage)
        self.notifications.listener = self._listener(Notification)
        (self._watched.set if self._held else self._watched.clear)()

    def _listener(self, kind: Callable[[Any], Observation]) -> Callable[[Any], None] | None:
        def see(heard: Any) -> None:
            try:
                self._see(kind(heard))
            except Exception:
                log.exception("a message could not be traced")

        return see if self._held else None

    def _see(self, observation: Observation) -> None:
        if not (isinstance(observation, RxMessage) and (session := observation.session)):
            self._offer(time.time(), observation)
        elif len(self._unplaced) < EVENTS_PER_SECOND:
            # The route is asked for at once, since an STR may soon delete it.
            asking = asyncio.create_task(self._rx.ue_in(session))
            asking.add_done_callback(overlook_failure)
            self._unplaced.append((time.time(), observation, asking))
        else:
            for held in self._held.values():
                held.left_out += 1

    async def _place(self) -> None:
        for _ in range(len(self._unplaced)):
            moment, observation, asking = self._unplaced.popleft()
            with contextlib.suppress(StoreError):
                observation.heard.request.subject = await asking
            self._offer(moment, observation)

    def _offer(self, moment: float, observation: Observation) -> None:
        ue, second = None, int(time.monotonic())
        for held in self._held.values():
            watch = held.watch
            if watch.errors and not observation.failed:
                continue
            if (
                held.quoted
                and type(observation) is Request
                and observation.names_other(held.quoted)
            ):
                continue
            if watch.needs_ue and not watch.admits(ue := ue or observation.ue()):
                continue
            if held.second != second:
                held.second, held.shown = second, 0
            if max(held.shown, len(held.waiting)) < EVENTS_PER_SECOND:
                held.shown += 1
                held.waiting.append((moment, observation, ue := ue or observation.ue()))
            else:
                held.left_out += 1

    async def _report(self, held: _Held) -> None:
        if held.greeted and not (held.waiting or held.left_out):
            return
        waiting, left_out = sorted(held.waiting, key=lambda each: each[0]), held.left_out
        # Until they are published, these count as left out.
        held.waiting, held.left_out = [], left_out + len(waiting)
        events = await asyncio.gather(*(self._event(*each) for each in waiting))
        await self._publish(held.watch.id, Report(self._process, events, left_out))
        held.left_out -= left_out + len(waiting)
        held.greeted = True

    async def _event(self, moment: float, observation: Observation, ue: Ue) -> Event:
        words = await observation.words(self._explainer)
        return Event(
            format_milliseconds(int(moment * 1000)),
            self._process,
            words.kind,
            words.peer,
            words.operation,
            words.result,
            observation.failed,
            words.why[:_LONGEST_WHY],
            round(observation.heard.seconds * 1000, 3),
            ue.supi,
            ue.gpsi,
            ue.addresses,
        )

    async def _publish(self, watch_id: str, report: Report) -> None:
        await publish(self._store, channel(self._store, watch_id), msgspec.json.encode(report))
