"""The workers of one supervisor: started, replaced when they die, and asked for their metrics."""

import asyncio
import contextlib
import itertools
import logging
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from prometheus_client import Counter, Gauge

from nf.base.errors import UserError
from nf.config import Settings
from nf.diameter.server import drain_seconds
from nf.ops.exposition import Snapshot, cumulative, merge
from nf.runtime.changes import Values, with_values
from nf.runtime.worker import Channel

log = logging.getLogger(__name__)

_WORKERS = Gauge("nf_workers", "Worker processes that are serving.")
_RESTARTS = Counter("nf_worker_restarts_total", "Workers that exited and were replaced.")

_REPORT_SECONDS = 1.0
_PING_SECONDS = 5.0
_MOST_MISSED_PINGS = 3
# SIGHUP is for the supervisor. It is ignored before the imports, which take most of a start.
_WORKER = (
    "import runpy, signal; signal.signal(signal.SIGHUP, signal.SIG_IGN);"
    " runpy.run_module('nf.runtime.worker', run_name='__main__')"
)


@dataclass(eq=False, slots=True)
class _Worker:
    """One worker process as the supervisor sees it. `metrics` is empty until it is serving."""

    process: asyncio.subprocess.Process
    channel: Channel
    metrics: Snapshot = field(default_factory=list)
    reported: asyncio.Event = field(default_factory=asyncio.Event)

    def ask_for_metrics(self) -> None:
        if self.reported.is_set():
            self.reported.clear()
            self.channel.send(True)

    async def kill_if_hung(self) -> None:
        """Kills a serving worker that has been silent for 15 seconds, so that it is replaced."""
        silent = 0
        while silent < _MOST_MISSED_PINGS:
            self.ask_for_metrics()
            await asyncio.sleep(_PING_SECONDS)
            silent = 0 if self.reported.is_set() or not self.metrics else silent + 1
        log.error("a worker has stopped answering", extra={"worker": self.process.pid})
        self.process.kill()


class Pool:
    """Keeps one worker process running on each set of listening sockets."""

    def __init__(
        self, listeners: Sequence[Sequence[socket.socket]], settings: Settings, store_url: str
    ) -> None:
        """`listeners` has each worker's sockets: one for HTTP, and then any for Diameter."""
        self._listeners = listeners
        self._settings = settings
        self._store_url = store_url
        self._workers: set[_Worker] = set()
        self._tasks: list[asyncio.Task[None]] = []
        self._counts_of_exited: Snapshot = []
        self._deaths = 0
        self._stopping = False
        _WORKERS.set_function(lambda: self.serving)

    @property
    def serving(self) -> int:
        return sum(bool(worker.metrics) for worker in self._workers)

    async def start(self) -> None:
        self._tasks = [asyncio.create_task(self._keep_one_running(own)) for own in self._listeners]
        while self.serving < len(self._listeners):
            if self._deaths:
                raise UserError("a worker failed to start; its reason is above")
            await asyncio.sleep(0.01)

    async def stop(self) -> None:
        self._stopping = True
        for listener in itertools.chain(*self._listeners):
            listener.close()
        timeout = self._settings.server.drain_timeout + drain_seconds(self._settings.diameter) + 3
        for ending in ("terminate", "kill"):
            for worker in self._workers:
                with contextlib.suppress(ProcessLookupError):
                    getattr(worker.process, ending)()
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=timeout)

    async def reconfigure(self, values: Values) -> None:
        """Gives reloaded settings to every worker, and to those that start later.

        This waits a moment for them. One that is busy or still starting applies them when it can.
        """
        self._settings = with_values(self._settings, values)
        for worker in self._workers:
            worker.channel.send(values)
        await self.snapshots()

    async def snapshots(self) -> list[Snapshot]:
        """Collects the workers' metrics, and the final counts of the workers that have exited.

        If a worker is too busy to answer, its previous report is used.
        """
        asked = [worker for worker in self._workers if worker.metrics]
        for worker in asked:
            worker.ask_for_metrics()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REPORT_SECONDS):
                for worker in asked:
                    await worker.reported.wait()
        return [self._counts_of_exited, *(worker.metrics for worker in self._workers)]

    async def _keep_one_running(self, listeners: Sequence[socket.socket]) -> None:
        pause = 0.0
        while not self._stopping:
            worker = await self._spawn(listeners)
            await self._receive_reports(worker)
            status = await worker.process.wait()
            if self._stopping:
                return
            self._deaths += 1
            _RESTARTS.inc()
            about = {"worker": worker.process.pid, "status": status}
            log.error("a worker exited; starting another", extra=about)
            pause = 0 if worker.metrics else min(2 * pause + 0.2, 3)
            await asyncio.sleep(pause)

    async def _spawn(self, listeners: Sequence[socket.socket]) -> _Worker:
        ours, theirs = socket.socketpair()
        with theirs:
            descriptors = [each.fileno() for each in (theirs, *listeners)]
            process = await asyncio.create_subprocess_exec(
                # -P keeps Python from importing a folder named nf in the working directory.
                *(sys.executable, "-P", "-c", _WORKER, *map(str, descriptors)),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=descriptors,
                # Ctrl-C reaches the supervisor alone, which stops things in order.
                start_new_session=True,
            )
        worker = _Worker(process, await Channel.over(ours))
        worker.channel.send((self._settings, self._store_url))
        return worker

    async def _receive_reports(self, worker: _Worker) -> None:
        self._workers.add(worker)
        if self._stopping:
            worker.process.kill()
        watchdog = asyncio.create_task(worker.kill_if_hung())
        with contextlib.suppress(EOFError):
            while True:
                worker.metrics = await worker.channel.receive(Snapshot)
                worker.reported.set()
        worker.reported.set()
        watchdog.cancel()
        worker.channel.close()
        self._workers.remove(worker)
        # The worker's counts stay in the totals, because a counter must never fall.
        self._counts_of_exited = merge([self._counts_of_exited, cumulative(worker.metrics)])
