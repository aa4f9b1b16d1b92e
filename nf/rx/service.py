"""The Rx agent put together."""

import contextlib
import functools
import socket
from collections.abc import AsyncIterator

from nf.bsf.lookup import BindingLookup
from nf.diameter import server
from nf.diameter.delegation import Delegation
from nf.diameter.dialling import Dialler
from nf.diameter.dispatch import Dispatcher
from nf.diameter.interfaces import Application
from nf.diameter.node import Node
from nf.diameter.peers import Peers
from nf.diameter.settings import DiameterSettings, as_identity
from nf.events.recorder import Recorder
from nf.http.client import Client, ClientError, Credentials
from nf.notifier.guard import Guard
from nf.notifier.poster import Poster
from nf.ops.component import Component, running
from nf.rx.api.callbacks import callback_api
from nf.rx.api.requests import handler
from nf.rx.procedures.fallback import Fallback
from nf.rx.procedures.lifecycle.audit import Audit
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.checks import Checks
from nf.rx.procedures.lifecycle.duties import Duties
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.lifecycle.keeper import Keeper
from nf.rx.procedures.lifecycle.reuse import Reuse
from nf.rx.procedures.lifecycle.sweep import Sweep
from nf.rx.procedures.lifecycle.witness import Witness
from nf.rx.procedures.n5.creation import Creator
from nf.rx.procedures.n5.deletions import Deletions
from nf.rx.procedures.n5.pcf_client import PcfClient
from nf.rx.procedures.n5.pcfs import Pcfs
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.procedures.n5.translation import Translator
from nf.rx.procedures.recording import Recording
from nf.rx.procedures.relay.agents import Proxy, Redirect
from nf.rx.procedures.relay.delegates import DelegateChoice
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.handover import Handover
from nf.rx.procedures.relay.own_requests import OwnRequests
from nf.rx.procedures.relay.sending import Sender
from nf.rx.procedures.routing import Routing
from nf.rx.procedures.sessions import Sessions
from nf.rx.procedures.status import RxStatus
from nf.rx.rules.avps import GROUPED, RX
from nf.rx.rules.priority import rank
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.peers import PeerRecords
from nf.security.tls import Certificates
from nf.store.client import Store

_RECORD_SECONDS = 2


class RxAgent:
    """Builds the parts of the Rx agent, and serves the Diameter port with them."""

    def __init__(
        self,
        settings: DiameterSettings,
        store: Store,
        bindings: BindingLookup,
        *,
        book: SessionBook,
        status: RxStatus,
        delivery_seconds: float,
        guard: Guard,
        client: Client,
        poster: Poster,
        credentials: Credentials,
        certificates: Certificates,
        recorder: Recorder,
    ) -> None:
        has_certificate = certificates.server_context() is not None
        self.tls = has_certificate if settings.tls is None else settings.tls
        self._certificates, self._guard, self._client = certificates, guard, client
        node = Node(as_identity(settings.origin_host), settings.realm, RX, GROUPED)
        self._peers = peers = Peers(node, settings)
        tls = certificates.client_context if self.tls else None
        self._dialler = dialler = Dialler(peers, self._resolve, guard.allows, tls)
        self._pcfs = pcfs = Pcfs(settings, poster)
        self._directory = directory = Directory(store, peers, dialler, pcfs.health)
        handover = Handover(store, peers, directory.own_id)
        sender = Sender(peers, dialler, directory, handover)
        self._delegation = Delegation(peers, directory.own_id)
        recording = Recording(recorder).record
        requests = OwnRequests(node, sender, directory, recording)

        records = PeerRecords(store)
        endings = Endings(book, records, requests, settings.timeout)
        self._witness = Witness(peers, dialler, directory, records, book.defer)
        peers.observer = self._witness.observe

        app_sessions = AppSessions(store)
        self._translated = translated = TranslatedSessions(book, app_sessions)
        pcf = PcfClient(pcfs, guard, credentials, bindings, lambda *s: self._creator.discard(*s))
        self._creator: Creator = Creator(translated, pcf, book.defer, settings.timeout)
        reporter = EventReporter(book, endings, requests)
        translator = Translator(
            settings,
            book,
            translated,
            pcf=pcf,
            pcfs=pcfs,
            creator=self._creator,
            reporter=reporter,
            endings=endings,
            product_of=peers.product_of,
            tls=has_certificate,
        )

        duties = Duties(settings, book, translated, requests)
        checks = Checks(
            settings,
            book,
            records,
            directory=directory,
            translated=translated,
            pcfs=pcfs,
            ownership=pcf.ownership,
        )
        sweep = Sweep(store, book, records, translated)
        audit = functools.partial(Audit, book, records, requests, settings.timeout)
        self._keeper = Keeper(store, book, records, duties, checks, sweep, audit)

        proxy = Proxy(node, book, endings, sender, settings)
        redirect = Redirect(node, book.routes, dialler, settings.session_lifetime, tls=self.tls)
        sessions = Sessions(node, book, endings, redirect if book.redirects else proxy, translator)
        self._fallback = Fallback(node, settings, book.routes, directory, sessions, endings)
        routing = Routing(
            settings,
            bindings,
            book.routes,
            sessions,
            self._fallback,
            reuse=Reuse(book, bindings, duties, settings.timeout),
            witness=self._witness,
            endings=endings,
        )
        dispatcher = Dispatcher(
            node,
            handler(routing, proxy),
            settings.max_in_flight,
            recording,
            rank=rank,
            waiting=lambda: (
                sender.waiting
                + proxy.terminations.waiting
                + pcfs.unanswered
                + translator.deletions.waiting
            ),
            on_shed=endings.unserved,
        )
        peers.application = Application(
            dispatcher.serve,
            rank,
            sender.resend,
            endings.take_late,
            routing.note_origin,
            lambda af: endings.defer(functools.partial(records.request_audit, af)),
            sender.pass_over,
            recording,
        )
        # Deletions and callbacks work even with `n5` off, for the sessions opened while it was on.
        deletions = Deletions(app_sessions, translated, pcf, delivery_seconds)
        self.component = Component(
            apis=[callback_api(translated, reporter, store.held)],
            producers=[deletions],
            notifier_jobs=[deletions.keep_expiring, deletions.keep_checking],
            worker_jobs=[
                directory.announce,
                directory.listen,
                directory.keep_reading,
                *handover.jobs,
                *book.routes.jobs,
                pcfs.watch,
            ],
            gauges=[status.refresh_gauges],
        )

    @contextlib.asynccontextmanager
    async def serving(self, listener: socket.socket, api_root: str) -> AsyncIterator[None]:
        """Serves Diameter on the listener. `api_root` is where a PCF reaches our HTTP port."""
        self._translated.api_root = api_root
        tls = self._certificates.server_context() if self.tls else None
        peers, delegation = self._peers, self._delegation
        self._directory.join(listener)
        async with (
            running([self._witness.run, delegation.listen, delegation.watch]),
            server.serving(listener, peers, self._dialler, delegation, tls),
            running([self._keeper.run, DelegateChoice(peers, self._directory, delegation).run]),
        ):
            yield
        await self._creator.finish(server.FINISH_SECONDS - _RECORD_SECONDS)

    def reconfigure(self, settings: DiameterSettings) -> None:
        """Applies the reloadable settings. The `Guard` must have been given its own before."""
        self._peers.reconfigure(settings)
        self._dialler.reconfigure()
        self._fallback.reconfigure(settings)
        self._pcfs.reconfigure(settings)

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
