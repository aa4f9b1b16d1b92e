"""Checking that a PCF answers, without changing anything there.

A PCF with N5 gets an HTTP/2 PING. A Diameter PCF may take only one connection, or drop the old one
for a new one. So if a worker is connected to it, that worker sends it a watchdog request for us.
The probe dials only a PCF that nf neither has a connection to nor is trying to reach.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator

from nf.admin.probe.dialling import Stream, dial
from nf.admin.probe.greeting import Greeting
from nf.admin.probe.ping import ping
from nf.admin.probe.steps import FailedError, SkippedError
from nf.admin.probe.survey import Pcf, Survey
from nf.admin.probe.targets import Port, uses_diameter_tls
from nf.base.hosts import is_loopback
from nf.base.words import counted
from nf.config import Settings
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.diameter.peers import Peers
from nf.diameter.settings import PORT, TLS_PORT, as_identity
from nf.http.client import ClientError
from nf.http.resolver import Resolver
from nf.http.urls import parse_url
from nf.notifier.guard import Guard
from nf.ops.component import running
from nf.rx.procedures.relay.handover import Handover
from nf.rx.rules.avps import GROUPED, RX
from nf.security.tls import Certificates
from nf.store.client import Store
from nf.store.steps import complete, one_step

_MOST_CONNECTIONS = 8
# A request that a busy worker has not picked up in a moment comes back unsent.
_HANDOVER_TRIES = 3
# Most PCFs admit only the peers that they were told of, and some only one connection.
_REFUSALS_OF_A_STRANGER = (codes.UNKNOWN_PEER, codes.UNABLE_TO_COMPLY)


class PcfChecks:
    """Calls PCFs on nf's own terms: with its certificate, and within `notifier.allow`."""

    def __init__(self, settings: Settings, survey: Survey, *, is_remote: bool) -> None:
        """`is_remote` says that no replica shares our loopback addresses."""
        self._settings = settings
        self._survey = survey
        self._is_remote = is_remote
        self._guard = Guard(settings.notifier.allow, settings.diameter.fallback_urls)
        self._tls = Certificates(settings.tls).client_context
        self._resolver = Resolver()
        self._store: Store | None = None
        self._relay: tuple[Node, Handover] | None = None

    @contextlib.asynccontextmanager
    async def opened(self, store: Store | None, origin_host: bytes) -> AsyncIterator[None]:
        """`origin_host` is nf's Diameter identity, or empty if that is not known."""
        self._store, diameter, jobs = store, self._settings.diameter, []
        if store and origin_host and any(each.connections for each in self._survey.workers):
            realm = diameter.realm or origin_host.partition(b".")[2] or origin_host
            node = Node(origin_host, realm, RX, GROUPED)
            handover = Handover(store, Peers(node, diameter), secrets.token_hex(8))
            self._relay, jobs = (node, handover), handover.jobs
        try:
            async with running(jobs):
                yield
        finally:
            self._resolver.close()

    async def check(self, pcf: Pcf) -> str:
        return await (self._check_n5(pcf) if "/" in pcf[0] else self._check_diameter(pcf[0]))

    async def _check_n5(self, origins: Pcf) -> str:
        workers = self._survey.workers
        reports = sorted((r for w in workers for r in w.n5.items()), key=lambda r: r[1].at)
        # A worker keeps trying a PCF that has failed, and its way there may differ from ours.
        problems = {origin: health.problem for origin, health in reports}
        if all(map(problems.get, origins)):
            raise FailedError(f"nf cannot reach it: {problems[origins[0]]}")
        if self._settings.notifier.via_scp:
            raise SkippedError("nf reaches it through the SCP, which would answer in its place")
        failures = []
        for origin in origins:
            try:
                self._guard.check_uri(origin)
                scheme, host, number = parse_url(origin).endpoint
                protocol = await ping(await self._dial(Port(scheme, (host,), number)))
            except (ClientError, FailedError, SkippedError) as error:
                failures.append(error)
            else:
                return f"it answers in {protocol}" + (f" at {origin}" if failures else "")
        raise failures[0]

    async def _check_diameter(self, name: str) -> str:
        workers = self._survey.workers
        held = [(w.id, c.link) for w in workers for c in w.connections if c.peer == name]
        if held:
            return await self._ask_through(held[:_MOST_CONNECTIONS], name.encode())
        if reason := next((w.down[name] for w in workers if name in w.down), ""):
            raise FailedError(f"nf cannot connect to it: {reason}")
        if workers and name.encode() in map(as_identity, self._settings.diameter.pcfs):
            # A worker that lists a PCF has a connection to it, or says why it has none.
            raise FailedError("no replica has it in diameter.pcfs; see whether they have reloaded")
        if not self._store:
            raise SkippedError("only the store can tell whether dialling it would displace nf")
        return await self._greet(name)

    async def _ask_through(self, held: list[tuple[str, int]], peer: bytes) -> str:
        """Has each of these workers send a DWR over its connection. One answer is enough."""
        if not self._relay:
            raise SkippedError("nf is connected to it; to ask it, set diameter.origin_host")
        node, handover = self._relay

        async def problem_on(worker: str, link: int) -> str:
            for _ in range(_HANDOVER_TRIES):
                asking = handover.request(worker, peer, node.watchdog_request(), link)
                try:
                    answer: Message | None = await complete(one_step(asking))
                except DiameterError as error:
                    return str(error)
                if answer:
                    is_well = answer.result == codes.SUCCESS
                    return "" if is_well else f"it answers a DWR with the result {answer.result}"
            return "it cannot be asked: the store, the worker or its connection has failed"

        problems = await asyncio.gather(*(problem_on(*each) for each in held))
        if all(problems):
            raise FailedError(problems[0])
        return f"it answers a DWR on {problems.count('')} of {counted(len(held), 'connection')}"

    async def _greet(self, name: str) -> str:
        diameter, has_tls = self._settings.diameter, uses_diameter_tls(self._settings)
        usual = TLS_PORT if has_tls else PORT
        listed = diameter.addresses(usual).get(name.encode())
        host, number = listed or (name, usual)
        port = Port("aaas" if has_tls else "aaa", (host,), number)
        greeting = Greeting(await self._dial(port, is_listed=bool(listed)), diameter)
        result = await greeting.exchange()
        if greeting.peer != name.encode():
            raise FailedError(f"the node there calls itself {greeting.peer.decode() or 'nothing'}")
        if result != codes.SUCCESS:
            refusal = f"it refuses {greeting.name} with the result {result}"
            if result in _REFUSALS_OF_A_STRANGER:
                raise SkippedError(f"{refusal}, so only a call can show whether it admits nf")
            raise FailedError(refusal)
        return "it answers CER, DWR and DPR"

    async def _dial(self, port: Port, *, is_listed: bool = False) -> Stream:
        """A PCF in `diameter.pcfs` is listed, and need not be in `notifier.allow` too."""

        async def resolve(host: str) -> list[str]:
            addresses = await self._resolver.resolve(host)
            for address in () if is_listed else addresses:
                self._guard.check_address(host, address)
            if self._is_remote and any(map(is_loopback, addresses)):
                raise SkippedError("it is on the loopback of a replica's host; run nf probe there")
            return addresses

        return await dial(port, resolve, self._tls() if port.has_tls else None)
