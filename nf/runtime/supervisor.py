"""The supervisor, which is the main process of `nf serve` and of `nf notifier`.

It starts the ops port, the workers and the background jobs, and stops them in a safe order: the
workers finish first, and the store is closed last. If it is killed, its workers and its embedded
server notice a closed pipe and exit.
"""

import asyncio
import contextlib
import functools
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Sequence

from aiohttp import web

from nf import __version__
from nf.app import App
from nf.config import Settings, Sources, warnings_about
from nf.ops import exposition
from nf.ops.audit import log_commands
from nf.ops.component import Job, running
from nf.ops.listening import Listening, listening
from nf.ops.own import HEALTH, OWN
from nf.ops.replicas import OwnReplica, Replica, announce, login_of
from nf.ops.server import ops_application, serving_ops
from nf.ops.traffic import record_traffic
from nf.runtime.descriptors import allow_descriptors, needed_by_worker
from nf.runtime.garbage import collect_garbage_seldom
from nf.runtime.monitor import StoreMonitor
from nf.runtime.pool import Pool
from nf.runtime.reloading import SettingsReloader
from nf.runtime.sockets import listen, url_of
from nf.services import Services, open_services
from nf.store.errors import StoreError
from nf.store.opening import is_new, own_store_url
from nf.store.servers.embedded import running_url

log = logging.getLogger(__name__)

_GAUGE_SECONDS = 2.0


AddRoutes = Callable[[web.Application, Services], None]


async def serve(settings: Settings, sources: Sources, ops_routes: Sequence[AddRoutes]) -> None:
    """Runs a replica until it is told to stop. `ops_routes` adds routes to its ops port."""
    server, reloader = settings.server, SettingsReloader(sources)
    for warning in warnings_about(settings):
        log.warning(warning)
    allow_descriptors(needed_by_worker(settings))
    note = {"note": "created a new, empty store"} if await is_new(settings.redis) else {}
    async with own_store_url(settings.redis) as url, open_services(settings, url) as services:
        app = App(services)
        ports = [listen(server.host, server.port, server.workers)]
        sbi = url_of(ports[0][0], "https" if settings.tls.cert_file else "http")
        if services.rx:
            host = settings.diameter.host or server.host
            ports.append(listen(host, settings.diameter.port, server.workers))
            note["diameter"] = url_of(ports[1][0], "aaas" if services.rx.tls else "aaa")
        pool = Pool(list(zip(*ports, strict=True)), settings, url)
        replica = _Replica(app, pool, reloader, notifier=settings.notifier.enabled)
        for add_routes in ops_routes:
            add_routes(replica.ops, services)
        await replica.run(sbi=sbi, workers=server.workers, **note)


async def notify(settings: Settings, sources: Sources) -> None:
    """Runs a replica that has a notifier and no workers, until it is told to stop."""
    reloader = SettingsReloader(sources)
    allow_descriptors()
    url = settings.redis.url or running_url(settings.redis.data_path, or_stopped=True)
    async with open_services(settings, url) as services:
        await _Replica(App(services), None, reloader, notifier=True).run()


class _Replica:
    """One running supervisor, with its ops port and jobs. `pool` is None in `nf notifier`."""

    def __init__(
        self, app: App, pool: Pool | None, reloader: SettingsReloader, *, notifier: bool
    ) -> None:
        self._app = app
        self.ops = ops_application(self._why_unready, self._scrape)
        self.ops[OWN] = own = OwnReplica(self._describe)
        HEALTH.set(float("nan"))
        self._pool = pool
        self._notifier = notifier
        self._monitor = StoreMonitor(app.store)
        self._stop = asyncio.Event()
        self._started = time.time()
        self._login = login_of(app.settings.redis)
        self._listening = Listening()
        self._jobs: list[Job] = [*app.common_jobs, functools.partial(reloader.run, app, pool)]
        if pool:
            self._jobs += app.jobs
            self._jobs.append(
                functools.partial(record_traffic, app.store, pool.snapshots, own.traffic)
            )
            self._jobs.append(functools.partial(log_commands, app.store))
        self._jobs.append(functools.partial(announce, app.store, self._describe))
        if notifier:
            self._jobs.append(app.notify)
        gauges = app.gauges if pool else []
        self._gauges: list[Job] = [*gauges, app.backlog_gauges, self._monitor.refresh_gauges]

    async def run(self, **about: object) -> None:
        """Runs until SIGTERM or SIGINT. `about` goes into the log line that announces the start."""
        settings = self._app.settings
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)
        (listener,) = listen(settings.ops.host or settings.server.host, settings.ops.port)
        about["ops"] = url_of(listener)
        if self._pool:
            about["console"] = f"{url_of(listener)}/"
        about["store"] = settings.redis.location
        urls = (str(about.get(port, "")) for port in ("sbi", "ops", "diameter"))
        self._listening = listening(settings.server, *urls)
        await self._monitor.start()
        # The stack unwinds in reverse, so the probes answer until the workers have drained.
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(serving_ops(listener, self.ops))
            if self._pool:
                stack.push_async_callback(self._pool.stop)
                await self._pool.start()
            await stack.enter_async_context(running(self._jobs))
            collect_garbage_seldom()
            log.info("nf %s is running", __version__, extra=about)
            await self._until_stopped()
            log.info("stopping")
            if self._pool:
                await asyncio.sleep(settings.server.shutdown_delay)
                await self._pool.stop()

    async def _until_stopped(self) -> None:
        waits = [asyncio.create_task(self._stop.wait()), asyncio.create_task(self._monitor.watch())]
        done, _ = await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for wait in waits:
            wait.cancel()
        done.pop().result()

    async def _why_unready(self) -> str:
        if self._stop.is_set():
            return "shutting down"
        if self._pool and not self._pool.serving:
            return "no worker is serving"
        return await self._monitor.why_unready()

    async def _scrape(self) -> bytes:
        await asyncio.gather(*map(_refresh, self._gauges))
        workers = await self._pool.snapshots() if self._pool else []
        return exposition.render(exposition.merge([exposition.snapshot(), *workers]))

    def _describe(self) -> Replica:
        workers = self._pool.serving if self._pool else 0
        host, site = socket.gethostname(), self._app.settings.server.site or None
        return Replica(
            host,
            os.getpid(),
            __version__,
            self._started,
            workers,
            self._notifier,
            site,
            self._listening,
            self._login,
            reload_failed=exposition.is_set("nf_settings_reload_failed"),
            restart_pending=exposition.is_set("nf_settings_restart_pending"),
        )


async def _refresh(gauge: Job) -> None:
    """Refreshes a gauge. If the store fails or is slow, the gauge keeps its last value.

    That is not logged here, because `nf_redis_up` reports an outage.
    """
    try:
        async with asyncio.timeout(_GAUGE_SECONDS):
            await gauge()
    except (StoreError, TimeoutError):
        pass
    except Exception:
        log.exception("a gauge could not be refreshed")
