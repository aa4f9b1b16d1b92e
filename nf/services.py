"""Builds each service once, when it is first needed, for the server, the commands and the console.

A service's modules are imported only then too, so that a command starts without loading the rest.
"""

from __future__ import annotations

import contextlib
import socket
from collections.abc import AsyncIterator
from functools import cached_property
from typing import TYPE_CHECKING

from msgspec.structs import replace

from nf.base.errors import UserError
from nf.base.hosts import is_loopback
from nf.config import Settings
from nf.events.recorder import Recorder
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.security.tls import Certificates
from nf.store.client import Store
from nf.store.opening import connected

if TYPE_CHECKING:
    from nf.bdt.service import Bdt
    from nf.bsf.service import Bsf
    from nf.events.model import Event
    from nf.history.search import History
    from nf.http.client import Client, Credentials
    from nf.notifier.poster import Poster
    from nf.nrf.client import NrfClient
    from nf.nrf.service import NrfService
    from nf.nrf.state import Names
    from nf.ops.component import Component
    from nf.pfd.service import Pfdf
    from nf.rx.procedures.lifecycle.book import SessionBook
    from nf.rx.procedures.operator.ending import Ender
    from nf.rx.procedures.operator.search import Search
    from nf.rx.procedures.status import RxStatus
    from nf.rx.service import RxAgent
    from nf.sbi.message import Headers
    from nf.trace.tracer import Tracer

SERVICES = ("bsf", "pfd", "bdt")
"""The services that have subscribers, by the names that the operator gives them."""


class Services:
    """The services of one process, on one store. Building one connects to nothing.

    `bsf`, `pfd`, `bdt` and the `rx_` properties exist even if the settings turn their service
    off, because other replicas may run it. A property raises UserError if the settings contradict
    each other.
    """

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.store = store
        to_log = self._log_events if settings.history.log != "off" else None
        self.recorder = Recorder(store, settings.history, to_log)
        self._clients: list[Client] = []

    @cached_property
    def bsf(self) -> Bsf:
        from nf.bsf.service import Bsf

        return Bsf(
            self.settings.bsf,
            self.store,
            lambda *lost: self.rx_book.end_with_binding(*lost),
            self.recorder,
        )

    @cached_property
    def pfd(self) -> Pfdf:
        from nf.pfd.service import Pfdf

        return Pfdf(self.settings.pfd, self.store)

    @cached_property
    def bdt(self) -> Bdt:
        from nf.bdt.service import Bdt

        return Bdt(self.settings.bdt, self.store)

    @cached_property
    def rx_book(self) -> SessionBook:
        from nf.rx.procedures.lifecycle.book import SessionBook

        return SessionBook(self.store, self.settings.diameter, self.bsf.discovery, self.recorder)

    @cached_property
    def rx_status(self) -> RxStatus:
        from nf.rx.procedures.status import RxStatus

        return RxStatus(self.store, redirects=self.settings.diameter.mode == "redirect")

    @cached_property
    def rx_search(self) -> Search:
        from nf.rx.procedures.operator.search import Search

        return Search(self.store)

    @cached_property
    def rx_ender(self) -> Ender:
        from nf.rx.procedures.operator.ending import Ender

        return Ender(self.rx_book, self.rx_search, self.rx_status)

    @cached_property
    def rx(self) -> RxAgent | None:
        """The Rx agent, or None if Diameter is turned off."""
        from nf.rx.service import RxAgent

        if not self.settings.diameter.enabled:
            return None
        check_diameter(self.settings)
        return RxAgent(
            self.settings.diameter,
            self.store,
            self.bsf.discovery,
            book=self.rx_book,
            status=self.rx_status,
            delivery_seconds=self.settings.notifier.timeout,
            guard=self.guard,
            client=self._guarded_client,
            poster=self.poster,
            credentials=self._credentials("BSF"),
            certificates=self.certificates,
            recorder=self.recorder,
        )

    @cached_property
    def nrf(self) -> NrfService | None:
        """Our registration at the NRF, or None if no NRF is configured."""
        from nf.nrf.address import advertised_root
        from nf.nrf.service import NrfService

        settings = self.settings
        if not settings.nrf.enabled:
            return None
        return NrfService(
            settings.nrf,
            self.store,
            self.nrf_client,
            oauth2=settings.oauth2,
            apis=[api for component in self.components for api in component.apis],
            api_root=advertised_root(settings.server, tls=bool(settings.tls.cert_file)),
            pcf_gone=self.bsf.cleanups.pcf_gone,
        )

    @cached_property
    def components(self) -> list[Component]:
        """The APIs, jobs and gauges of each service that the settings turn on."""
        settings, rx, components = self.settings, self.rx, []
        if settings.bsf.enabled:
            components.append(self.bsf.component(self.guard))
        if settings.pfd.enabled:
            components.append(self.pfd.component(self.guard))
        if settings.bdt.enabled:
            root, credentials = settings.server.api_root.rstrip("/"), self._credentials("PCF")
            components.append(self.bdt.component(self.guard, self._client, credentials, root))
        if rx:
            components.append(rx.component)
        return components

    @cached_property
    def tracer(self) -> Tracer:
        from nf.trace.tracer import Tracer

        return Tracer(self.store, self.recorder)

    @cached_property
    def history(self) -> History:
        from nf.history.search import History

        return History(self.recorder.stored, self.bsf.search)

    @cached_property
    def certificates(self) -> Certificates:
        return Certificates(self.settings.tls)

    @cached_property
    def guard(self) -> Guard:
        return Guard(self.settings.notifier.allow, self.settings.diameter.fallback_urls)

    @cached_property
    def poster(self) -> Poster:
        """The sender of requests to URIs that peers gave us: notifications, and N5 calls."""
        from nf.notifier.poster import Poster
        from nf.notifier.scp import Scp

        notifier, scp_uri = self.settings.notifier, self.settings.nrf.scp_uri
        if notifier.via_scp and not scp_uri:
            raise UserError("notifier.via_scp needs nrf.scp_uri")
        scp = Scp(scp_uri, self._client) if notifier.via_scp else None
        return Poster(notifier, self._guarded_client, self.guard, self.names.of, scp)

    @cached_property
    def nrf_client(self) -> NrfClient:
        from nf.nrf.client import NrfClient
        from nf.nrf.state import Identity

        nrf = self.settings.nrf
        identity = Identity(self.store, nrf.instance_ids, self.settings.server.site)
        return NrfClient(nrf, self._client, identity)

    @cached_property
    def names(self) -> Names:
        """What we call ourselves in the `User-Agent` and `Server` headers."""
        from nf.nrf.state import Names

        server = self.settings.server
        address = server.api_root.rstrip("/") or f"{socket.gethostname()}:{server.port}"
        return Names(self.nrf_client.identity, has_nrf=self.settings.nrf.enabled, address=address)

    def reconfigure(self, settings: Settings) -> None:
        """Puts settings in force that differ only in reloadable ones."""
        self.settings = settings
        self.guard.reconfigure(settings.notifier.allow, settings.diameter.fallback_urls)
        self._guarded_client.keep_only(self.guard.allows)
        if self.rx:
            self.rx.reconfigure(settings.diameter)

    async def aclose(self) -> None:
        for client in self._clients:
            await client.close()
        await self.recorder.aclose()

    def _log_events(self, process: str, events: list[Event]) -> None:
        from nf.history.log import log_events

        log_events(process, events, only_failures=self.settings.history.log == "failures")

    @cached_property
    def _client(self) -> Client:
        """The HTTP client for addresses that come from the settings, such as the NRF's."""
        return self._new_client(None)

    @cached_property
    def _guarded_client(self) -> Client:
        """The HTTP client for addresses that come from peers. It obeys `notifier.allow`."""
        return self._new_client(self.guard)

    def _new_client(self, guard: Guard | None) -> Client:
        from nf.http.client import Client

        check = guard.check_address if guard else None
        self._clients.append(Client(self.certificates.client_context, check))
        return self._clients[-1]

    def _credentials(self, own_type: str) -> Credentials:
        """A function that makes the headers for calling another NF as `own_type`.

        They are our `User-Agent` and, if `oauth2.fetch_tokens` is set, an access token.
        """
        from nf.http.client import no_credentials
        from nf.nrf.credentials import TokenFetcher

        tokens: Credentials = no_credentials
        if self.settings.oauth2.fetch_tokens:
            tokens = TokenFetcher(self.nrf_client, own_type).credentials

        async def credentials(nf_type: str, scope: str) -> Headers:
            return ((b"user-agent", await self.names.of(own_type)), *await tokens(nf_type, scope))

        return credentials


@contextlib.asynccontextmanager
async def open_services(
    settings: Settings, store_url: str, *, record_format: bool = True
) -> AsyncIterator[Services]:
    """Gives the services on the store at this URL, and closes their connections afterwards."""
    async with (
        connected(store_url, settings.redis, record_format=record_format) as store,
        contextlib.aclosing(Services(settings, store)) as services,
    ):
        yield services


def check_diameter(settings: Settings) -> None:
    """Raises UserError if Diameter cannot be served with these settings."""
    from nf.nrf.address import advertised_root

    diameter, server = settings.diameter, settings.server
    if not (diameter.allow or is_loopback(diameter.host or server.host)):
        raise UserError("beyond loopback, diameter.allow must say who may connect")
    if diameter.port in {server.port, settings.ops.port} - {0} and not diameter.host:
        raise UserError("diameter.port must differ from server.port and ops.port")
    if diameter.tls and not settings.tls.cert_file:
        raise UserError("diameter.tls needs tls.cert_file")
    for url in diameter.fallback_urls:
        try:
            Guard().check_uri(url)
        except ForbiddenTargetError as error:
            raise UserError(f"diameter.fallback: {url}: {error}") from None
    if diameter.translates:
        # Any port will do for this check, and 0 stands for one that is picked later.
        any_port = replace(server, port=server.port or 1)
        advertised_root(any_port, tls=False, problem="a PCF cannot call us back at")
