"""The one place that wires everything together."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator

from msgspec.structs import replace

from nf.base.errors import UserError
from nf.base.hosts import is_loopback
from nf.bdt import service as bdt
from nf.bsf import service as bsf
from nf.bsf.store.maintenance import CleanupStore
from nf.config import Settings
from nf.http.client import Client, Credentials, no_credentials
from nf.http.dispatch import Dispatcher
from nf.http.server import serving
from nf.notifier import runner
from nf.notifier.delivery import Deliverer, Poster
from nf.notifier.guard import Guard
from nf.notifier.scp import Scp
from nf.nrf.address import advertised_root
from nf.nrf.client import NrfClient
from nf.nrf.credentials import TokenFetcher
from nf.nrf.service import NrfService
from nf.nrf.state import Identity, Names
from nf.ops.component import Component, Job, running
from nf.pfd import service as pfd
from nf.rx.service import RxAgent
from nf.sbi.message import Headers, authority_of
from nf.security.consumers import Consumers
from nf.security.tls import Certificates
from nf.security.tokens import TokenChecker
from nf.store.client import Store
from nf.trace.tracer import Tracer

_IDENTITY_INTERVAL = 5


class App:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.store = store
        self.certificates = Certificates(settings.tls)
        self._guard = Guard(settings.notifier.allow)
        # One client calls the peers that the operator names, the other those that peers name.
        self._client = Client(self.certificates.client_context)
        self._callbacks = Client(self.certificates.client_context, self._guard.check_address)
        identity, server = Identity(store, settings.nrf.instance_ids), settings.server
        address = server.api_root.rstrip("/") or f"{socket.gethostname()}:{server.port}"
        self._names = Names(identity, has_nrf=settings.nrf.enabled, address=address)
        self._nrf_client = NrfClient(settings.nrf, self._client, identity)
        if settings.notifier.via_scp and not settings.nrf.scp_uri:
            raise UserError("notifier.via_scp needs nrf.scp_uri")
        self._scp = Scp(settings.nrf.scp_uri, self._client) if settings.notifier.via_scp else None
        self._tokens = self._token_checker()
        self.bsf = bsf.Bsf(settings.bsf, store)
        self.tracer = Tracer(store, self.bsf.explainer)
        self.rx = self._rx_agent() if settings.diameter.enabled else None
        components = self._components()
        self.membership = self._membership(components) if settings.nrf.enabled else None
        if self.membership:
            components.append(self.membership.component())
        components.append(Component(gauges=[self.certificates.refresh_gauges]))
        self.apis = [api for component in components for api in component.apis]
        self.producers = [producer for component in components for producer in component.producers]
        self.jobs = [job for component in components for job in component.jobs]
        self._notifier_jobs = [job for component in components for job in component.notifier_jobs]
        self._worker_jobs = [job for component in components for job in component.worker_jobs]
        self.gauges = [gauge for component in components for gauge in component.gauges]
        self.backlog_gauges: Job = functools.partial(runner.refresh_gauges, self.producers)
        self.watchers: list[Job] = [self.certificates.watch, self.tracer.listen, self.tracer.report]
        """Jobs that every process runs."""
        if self._tokens:
            self.watchers.append(self._tokens.watch)
        if settings.nrf.enabled:
            self.watchers.append(self._learn_ids)

    def _components(self) -> list[Component]:
        settings, store, guard = self.settings, self.store, self._guard
        components = []
        if settings.bsf.enabled:
            components.append(bsf.build(settings.bsf, store, self.bsf, guard))
        if settings.pfd.enabled:
            components.append(pfd.build(settings.pfd, store, guard))
        if settings.bdt.enabled:
            components.append(
                bdt.build(
                    settings.bdt,
                    store,
                    guard,
                    client=self._client,
                    credentials=self._credentials("PCF"),
                    api_root=settings.server.api_root.rstrip("/"),
                )
            )
        if self.rx:
            components.append(self.rx.component)
        return components

    def _rx_agent(self) -> RxAgent:
        settings, diameter = self.settings, self.settings.diameter
        if not (diameter.allow or is_loopback(diameter.host or settings.server.host)):
            raise UserError("beyond loopback, diameter.allow must say who may connect")
        if diameter.port in {settings.server.port, settings.ops.port} - {0} and not diameter.host:
            raise UserError("diameter.port must differ from server.port and ops.port")
        if diameter.tls and not settings.tls.cert_file:
            raise UserError("diameter.tls needs tls.cert_file")
        if diameter.n5:
            server = replace(settings.server, port=settings.server.port or 1)
            advertised_root(server, tls=False, problem="a PCF cannot call us back at")
        return RxAgent(
            diameter,
            self.store,
            self.bsf.discovery,
            guard=self._guard,
            client=self._callbacks,
            poster=Poster(settings.notifier, self._callbacks, self._guard, None, self._scp),
            credentials=self._credentials("BSF"),
            certificates=self.certificates,
            tap=self.tracer.rx_messages,
        )

    def _membership(self, services: list[Component]) -> NrfService:
        settings = self.settings
        return NrfService(
            settings.nrf,
            self.store,
            self._nrf_client,
            oauth2=settings.oauth2,
            apis=[api for component in services for api in component.apis],
            api_root=advertised_root(settings.server, tls=bool(settings.tls.cert_file)),
            pcf_gone=CleanupStore(self.store).pcf_gone,
        )

    def _credentials(self, own_type: str) -> Credentials:
        tokens: Credentials = no_credentials
        if self.settings.oauth2.fetch_tokens:
            tokens = TokenFetcher(self._nrf_client, own_type).credentials

        async def credentials(nf_type: str, scope: str) -> Headers:
            return ((b"user-agent", await self._names.of(own_type)), *await tokens(nf_type, scope))

        return credentials

    def _token_checker(self) -> TokenChecker | None:
        oauth2, has_nrf = self.settings.oauth2, self.settings.nrf.enabled
        if oauth2.fetch_tokens and not has_nrf:
            raise UserError("oauth2.fetch_tokens needs nrf.uri or nrf.scp_uri")
        if not oauth2.public_key_file:
            return None
        return TokenChecker(oauth2, None if has_nrf else self._nrf_client.identity.configured)

    async def _learn_ids(self) -> None:
        """Our errors name them, and a token may name one as its audience."""
        while True:
            ids = await self._nrf_client.identity.refresh()
            if self._tokens:
                self._tokens.instance_ids = ids
            await asyncio.sleep(_IDENTITY_INTERVAL)

    def dispatcher(self) -> Dispatcher:
        settings, authorize = self.settings, self._tokens.authorize if self._tokens else None
        apis = self.apis
        if settings.oauth2.check_consumers:
            lookup = self.membership.type_of if self.membership else None
            apis = list(map(Consumers(settings.oauth2, lookup).checking, apis))
        return Dispatcher(
            apis,
            settings.overload,
            settings.server.max_uri_bytes,
            authorize,
            self._names.now,
            self.tracer.requests,
        )

    @contextlib.asynccontextmanager
    async def serving(
        self, listener: socket.socket, diameter: socket.socket | None = None
    ) -> AsyncIterator[None]:
        """What a worker does. It drains when the block ends."""
        server, tls = self.settings.server, self.certificates.server_context()
        address = authority_of(server.host.strip("[]"), listener.getsockname()[1])
        api_root = server.api_root.rstrip("/") or f"{'https' if tls else 'http'}://{address}"
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(running(self._worker_jobs))
            await stack.enter_async_context(serving(listener, self.dispatcher(), server, tls))
            if self.rx and diameter:
                await stack.enter_async_context(self.rx.serving(diameter, api_root))
            yield

    async def notify(self) -> None:
        settings = self.settings.notifier
        deliverer = Deliverer(
            settings,
            self._callbacks,
            self._guard,
            agent=self._names.of,
            scp=self._scp,
            tap=self.tracer.notifications,
        )
        async with running(self._notifier_jobs):
            await runner.run_notifier(self.store, self.producers, deliverer, settings)

    async def close(self) -> None:
        await self._client.close()
        await self._callbacks.close()


@contextlib.asynccontextmanager
async def application(settings: Settings, store_url: str) -> AsyncIterator[App]:
    """Connects to nothing until something is asked of it."""
    async with contextlib.AsyncExitStack() as stack:
        store = Store(store_url, settings.redis)
        stack.push_async_callback(store.close)
        app = App(settings, store)
        stack.push_async_callback(app.close)
        yield app
