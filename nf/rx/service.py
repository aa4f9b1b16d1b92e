"""The Rx agent put together."""

import contextlib
import socket
from collections.abc import AsyncIterator

from nf.base.tap import Tap
from nf.bsf.lookup import BindingLookup
from nf.diameter import server
from nf.diameter.dialling import Dialler
from nf.diameter.dispatch import Dispatcher, Exchange
from nf.diameter.node import Node
from nf.diameter.peers import Peers
from nf.diameter.settings import DiameterSettings, as_identity
from nf.http.client import Client, ClientError, Credentials
from nf.notifier.delivery import Poster
from nf.notifier.guard import Guard
from nf.ops.component import Component
from nf.rx.api.callbacks import callback_api
from nf.rx.api.requests import handler
from nf.rx.procedures.fallback import Fallback
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import Deletions, TranslatedSessions
from nf.rx.procedures.n5.translation import Translator
from nf.rx.procedures.relay.agents import REDIRECTED_SECONDS, Proxy, Redirect
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.handover import Handover
from nf.rx.procedures.relay.sending import Sender
from nf.rx.procedures.routing import Routing
from nf.rx.procedures.sessions import Sessions
from nf.rx.procedures.status import RxStatus
from nf.rx.rules.avps import GROUPED, RX
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.routes import Routes
from nf.security.tls import Certificates
from nf.store.client import Store


class RxAgent:
    """Builds the parts of the Rx agent, and serves the Diameter port with them."""

    def __init__(
        self,
        settings: DiameterSettings,
        store: Store,
        bindings: BindingLookup,
        *,
        status: RxStatus,
        guard: Guard,
        client: Client,
        poster: Poster,
        credentials: Credentials,
        certificates: Certificates,
        tap: Tap[Exchange],
    ) -> None:
        has_certificate = certificates.server_context() is not None
        self.tls = has_certificate if settings.tls is None else settings.tls
        self._certificates, self._guard, self._client = certificates, guard, client
        node = Node(as_identity(settings.origin_host), settings.realm, RX, GROUPED)
        self._peers = peers = Peers(node, settings)
        tls = certificates.client_context if self.tls else None
        self._dialler = dialler = Dialler(peers, self._resolve, tls)
        directory = Directory(store, peers, dialler)
        handover = Handover(store, peers, directory.own_id)
        sender = Sender(peers, dialler, directory, handover)

        lifetime, redirects = settings.session_lifetime, settings.mode == "redirect"
        relayed_lifetime = min(lifetime, REDIRECTED_SECONDS) if redirects else lifetime
        routes = Routes(store, relayed_lifetime, lifetime if settings.translates else 0)
        proxy = Proxy(node, routes, sender)
        agent = Redirect(node, routes, dialler, lifetime, tls=self.tls) if redirects else proxy
        app_sessions = AppSessions(store)
        translated = TranslatedSessions(routes, app_sessions, lifetime)
        pcf = PcfClient(poster, guard, credentials)
        reporter = EventReporter(node, translated, sender, tap)
        self._translator = Translator(
            settings,
            routes,
            translated,
            pcf,
            reporter,
            product_of=peers.product_of,
            tls=has_certificate,
        )
        sessions = Sessions(node, routes, agent, self._translator)
        fallback = Fallback(node, settings, routes, directory, sessions)
        routing = Routing(settings, bindings, routes, sessions, fallback)
        peers.serve = Dispatcher(node, handler(routing, proxy), settings.max_in_flight, tap).serve
        # Deletions and callbacks work even with `n5` off, for the sessions opened while it was on.
        deletions = Deletions(app_sessions, pcf)
        self.component = Component(
            apis=[callback_api(translated, reporter)],
            producers=[deletions],
            notifier_jobs=[deletions.keep_expiring],
            worker_jobs=[directory.announce, handover.receive],
            gauges=[status.refresh_gauges],
        )

    @contextlib.asynccontextmanager
    async def serving(self, listener: socket.socket, api_root: str) -> AsyncIterator[None]:
        """Serves Diameter on the listener. `api_root` is where a PCF reaches our HTTP port."""
        self._translator.api_root = api_root
        tls = self._certificates.server_context() if self.tls else None
        async with server.serving(listener, self._peers, self._dialler, tls):
            yield
        await self._translator.finish()

    async def _resolve(self, host: str, listed: bool) -> list[str]:
        """Resolves a PCF's host name. The `Guard` must allow its addresses, unless it is `listed`.

        A listed PCF is one that the operator has named in the settings.
        """
        try:
            addresses = await self._client.resolve(host)
            for address in () if listed else addresses:
                self._guard.check_address(host, address)
        except ClientError as error:
            raise OSError(str(error)) from None
        return addresses
