"""One process's part in the trace: it holds the watches, and reports what matches them."""

import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass, field
from typing import NoReturn

import msgspec

from nf.events.model import Event
from nf.events.recorder import Recorder
from nf.history.documents import document, ue_of
from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.pubsub import listen, publish
from nf.trace.messages import EXPIRY_SECONDS, Report, Watch, channel

log = logging.getLogger(__name__)

MAX_WATCHES = 8
EVENTS_PER_SECOND = 100
"""The most events that one process reports for one watch."""

_REPORT_SECONDS = 0.05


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
    unsent: list[Event] = field(default_factory=list)
    confirmed: bool = False


class Tracer:
    """Listens to this process's events while there is a watch."""

    def __init__(self, store: Store, recorder: Recorder) -> None:
        self._store = store
        self._recorder = recorder
        self._process = recorder.process
        self.watches: dict[str, _ActiveWatch] = {}
        self._refused: set[str] = set()
        self._watched = asyncio.Event()

    async def listen(self) -> NoReturn:
        await listen(self._store, channel(self._store), self._receive)

    async def report(self) -> NoReturn:
        while True:
            await self._watched.wait()
            self._drop_expired()
            with contextlib.suppress(StoreError):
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
        """Drops the watches that were not renewed, and listens only if any is left."""
        now = time.monotonic()
        self.watches = {
            name: active for name, active in self.watches.items() if active.expires > now
        }
        self._recorder.listen(self._observe if self.watches else None)
        (self._watched.set if self.watches else self._watched.clear)()

    def _observe(self, event: Event) -> None:
        try:
            if event.kind != "change":
                self._offer(event)
        except Exception:
            log.exception("a message could not be traced")

    def _offer(self, event: Event) -> None:
        """Queues an event for each watch that it matches, up to that watch's limit."""
        ue, second = None, int(time.monotonic())
        for active in self.watches.values():
            watch = active.watch
            if (watch.errors and not event.failed) or _names_other(event, active.quoted):
                continue
            if watch.needs_ue and not watch.admits(ue := ue or ue_of(event), failed=event.failed):
                continue
            if active.second != second:
                active.second, active.shown = second, 0
            if max(active.shown, len(active.unsent)) < EVENTS_PER_SECOND:
                active.shown += 1
                active.unsent.append(event)
            else:
                active.left_out += 1

    async def _report(self, active: _ActiveWatch) -> None:
        if active.confirmed and not (active.unsent or active.left_out):
            return
        unsent, left_out = active.unsent, active.left_out
        # Until they are published, these count as left out.
        active.unsent, active.left_out = [], left_out + len(unsent)
        events = [document(self._process, each) for each in unsent]
        await self._publish(active.watch.id, Report(self._process, events, left_out))
        active.left_out -= left_out + len(unsent)
        active.confirmed = True

    async def _publish(self, watch_id: str, report: Report) -> None:
        await publish(self._store, channel(self._store, watch_id), msgspec.json.encode(report))


def _names_other(event: Event, identities: list[bytes]) -> bool:
    """Whether the event's binding has a SUPI, and has none of these identities.

    This parses nothing, and so rules out most of the traffic cheaply.
    """
    has_supi = identities and b'"supi":"' in event.binding
    return bool(has_supi) and not any(identity in event.binding for identity in identities)
