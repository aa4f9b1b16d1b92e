"""What a worker and a supervisor run: the APIs, jobs and gauges of the services that are on."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator
from time import monotonic

# Importing these registers the metrics, whose names a replica lists even for a service that is off.
import nf.bdt.metrics
import nf.bsf.metrics
import nf.diameter.metrics
import nf.nrf.metrics
import nf.pfd.metrics
import nf.rx.metrics  # noqa: F401
from nf.base import logs
from nf.base.errors import UserError
from nf.config import Settings
from nf.http.dispatch import Dispatcher
from nf.http.holding import Holding
from nf.http.server import serving
from nf.notifier import runner
from nf.notifier.delivery import Deliverer
from nf.ops.audit import record_drop
from nf.ops.component import Component, Job, running
from nf.security.consumers import Consumers
from nf.security.tokens import TokenChecker
from nf.services import Services
from nf.store import shared_clock

_IDENTITY_INTERVAL = 5
_EXIT_SECONDS = 2


class App:
    """The work of one process of a replica.

    A worker calls `serving`. A supervisor runs `jobs` and `notify`. Both run `common_jobs`, most
    of which keep certificates, token keys, instance ids, the clock and the trace up to date.

    The constructor builds every enabled service, so it raises UserError for contradictory settings.
    """

    def __init__(self, services: Services) -> None:
        self.services = services
        self.settings = settings = services.settings
        self.store = services.store
        self.tracer = tracer = services.tracer
        certificates, nrf, recorder = services.certificates, settings.nrf, services.recorder
        recorder.stored.sets_limits = True
        self._deliverer = Deliverer(
            settings.notifier,
            services.poster,
            recorder,
            functools.partial(record_drop, services.store),
        )
        self._tokens = self._token_checker()
        self._consumers = Consumers(settings.oauth2, services.nrf.type_of if services.nrf else None)
        components = [*services.components, *([services.nrf.component()] if services.nrf else [])]
        components.append(Component(gauges=[certificates.refresh_gauges]))
        components.append(
            Component(jobs=[recorder.keep_trimming], gauges=[recorder.refresh_gauges])
        )
        self.apis = [api for component in components for api in component.apis]
        self.producers = [producer for component in components for producer in component.producers]
        self.jobs = [job for component in components for job in component.jobs]
        self._notifier_jobs = [job for component in components for job in component.notifier_jobs]
        self._worker_jobs = [job for component in components for job in component.worker_jobs]
        self.gauges = [gauge for component in components for gauge in component.gauges]
        self.backlog_gauges: Job = functools.partial(runner.refresh_gauges, self.producers)
        self.common_jobs: list[Job] = [
            self.store.ride_out_failovers,
            functools.partial(shared_clock.keep_time, self.store),
            certificates.watch,
            tracer.listen,
            tracer.report,
        ]
        self.common_jobs += [job for component in components for job in component.common_jobs]
        if self._tokens:
            self.common_jobs.append(self._tokens.watch)
        if nrf.enabled:
            self.common_jobs.append(self._learn_ids)

    @contextlib.asynccontextmanager
    async def serving(
        self, listener: socket.socket, diameter: socket.socket | None = None
    ) -> AsyncIterator[None]:
        """Answers peers on these sockets until the block ends, and then finishes their requests."""
        server, tls = self.settings.server, self.services.certificates.server_context()
        await shared_clock.try_to_join(self.store)
        stopped = 0.0
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(running(self._worker_jobs))
            stack.push_async_callback(lambda: self._finish_held_writes(monotonic() - stopped))
            await stack.enter_async_context(serving(listener, self._dispatcher(), server, tls))
            if self.services.rx and diameter:
                api_root = server.root_at(listener.getsockname()[1], tls=bool(tls))
                await stack.enter_async_context(self.services.rx.serving(diameter, api_root))
            yield
            stopped = monotonic()

    def reconfigure(self, settings: Settings) -> None:
        """Puts settings in force in this process. They may differ only in reloadable ones."""
        self.settings = settings
        logs.set_level(settings.log)
        self._consumers.reconfigure(settings.oauth2)
        self.services.reconfigure(settings)

    async def notify(self) -> None:
        """Delivers the services' notifications until it is cancelled."""
        settings = self.settings.notifier
        async with running(self._notifier_jobs):
            await runner.run_notifier(self.store, self.producers, self._deliverer, settings)

    async def _finish_held_writes(self, drained_for: float) -> None:
        """Waits a moment for all, and for those that are owed until `server.drain_timeout`."""
        left = self.settings.server.drain_timeout - drained_for
        await self.store.held.finish(_EXIT_SECONDS)
        await self.store.held.finish(left - _EXIT_SECONDS, only_owed=True)

    def _dispatcher(self) -> Dispatcher:
        settings, apis = self.settings, self.apis
        if settings.oauth2.check_consumers:
            apis = list(map(self._consumers.checking, apis))
        return Dispatcher(
            apis,
            settings.overload,
            settings.server.max_uri_bytes,
            self._tokens.authorize if self._tokens else None,
            self.services.names.now,
            self.services.recorder,
            holding=Holding(self.store, settings.redis.patience),
        )

    def _token_checker(self) -> TokenChecker | None:
        oauth2, has_nrf = self.settings.oauth2, self.settings.nrf.enabled
        if oauth2.fetch_tokens and not has_nrf:
            raise UserError("oauth2.fetch_tokens needs nrf.uri or nrf.scp_uri")
        if not oauth2.public_key_file:
            return None
        identity = self.services.nrf_client.identity
        return TokenChecker(oauth2, None if has_nrf else identity.configured)

    async def _learn_ids(self) -> None:
        """Keeps reading our NF instance ids from the store.

        Our error responses name these ids, and an access token may have one as its audience.
        """
        while True:
            ids = await self.services.nrf_client.identity.refresh()
            if self._tokens:
                self._tokens.instance_ids = ids
            await asyncio.sleep(_IDENTITY_INTERVAL)
