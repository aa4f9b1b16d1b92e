"""The steps at one replica or URL: its HTTP APIs, and then its Diameter port."""

import asyncio
import contextlib
from collections.abc import Sequence

from nf.admin.probe.access import Access
from nf.admin.probe.binding import OwnBinding
from nf.admin.probe.consumer import Consumer, Refusal
from nf.admin.probe.dialling import dial
from nf.admin.probe.greeting import Greeting
from nf.admin.probe.steps import Checklist, FailedError, SkippedError, to_its_end
from nf.admin.probe.targets import Port, Target
from nf.config import Settings
from nf.diameter.settings import as_identity
from nf.http.client import Client, ClientError
from nf.ops.replicas import live_replicas
from nf.sbi.message import authority_of
from nf.services import Services
from nf.store.errors import StoreError

_STOPPING = "shutting down"


class Visit:
    def __init__(
        self,
        target: Target,
        checklist: Checklist,
        settings: Settings,
        access: Access,
        services: Services | None,
    ) -> None:
        self.target = target
        self.checklist = checklist
        self.origin_host = b""
        """The target's Diameter identity, once it has said that."""
        self._settings = settings
        self._access = access
        self._services = services
        self._client = Client(lambda: access.tls)

    async def run(self, applications: Sequence[str]) -> None:
        """`applications` are some that the store has PFDs for."""
        target, checklist = self.target, self.checklist
        try:
            if isinstance(target.sbi, Port):
                await self._use_apis(self._named(target.sbi), applications)
            elif target.sbi:
                checklist.note("connect", "skipped", target.sbi)
            if isinstance(target.diameter, Port):
                port = self._named(target.diameter)
                await to_its_end(checklist.run("diameter", self._greet(port)))
            elif target.diameter:
                checklist.note("diameter", "skipped", target.diameter)
            if target.replica and checklist.has_failed:
                await self._explain_failures()
        finally:
            await self._client.close()

    async def _use_apis(self, port: Port, applications: Sequence[str]) -> None:
        checklist, settings = self.checklist, self._settings
        consumer = Consumer(port, self._access, is_replica=bool(self.target.replica))
        async with contextlib.aclosing(consumer):
            if not await checklist.run("connect", consumer.connect(self._resolve)):
                return
            if settings.bsf.enabled:
                binding = OwnBinding(consumer, self._services.bsf if self._services else None)
                await to_its_end(binding.check(checklist))
            else:
                for step in ("register", "discover", "remove"):
                    checklist.note(step, "skipped", "bsf.enabled is off")
            if settings.pfd.enabled:
                await checklist.run("pfds", consumer.fetch_pfds(applications))
            else:
                checklist.note("pfds", "skipped", "pfd.enabled is off")

    async def _greet(self, port: Port) -> str:
        stream = await dial(port, self._resolve, self._access.tls if port.has_tls else None)
        greeting = Greeting(stream, self._settings.diameter)
        # A replica of another site may have another identity, but a URL may lead anywhere.
        expected = "" if self.target.replica else self._settings.diameter.origin_host
        try:
            return await greeting.with_nf(as_identity(expected))
        finally:
            self.origin_host = greeting.peer

    def _named(self, port: Port) -> Port:
        return self._access.with_own_names(port) if self.target.replica else port

    async def _resolve(self, host: str) -> list[str]:
        try:
            return await self._client.resolve(host)
        except ClientError as error:
            if self.target.is_guessed:
                reason = f"an older release tells only its host's name, and {host} does not resolve"
                raise SkippedError(f"{reason}; give --url") from None
            raise FailedError(f"{host}: {error}") from None

    async def _explain_failures(self) -> None:
        """A replica that is being stopped in order, as in a rollout, has not failed."""
        is_stopping = False
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.checklist.seconds):
                is_stopping = await self._says_it_stops() or await self._has_left()
        for step in self.checklist.steps:
            if step.outcome == "failed" and is_stopping and step.step != "clean up":
                step.outcome, step.detail = "skipped", f"the replica is stopping ({step.detail})"
            elif step.outcome == "failed" and self.target.is_guessed and step.step == "connect":
                step.detail += (
                    "; this older release does not say its port, so server.port was tried"
                )

    async def _says_it_stops(self) -> bool:
        if not isinstance(ops := self.target.ops, Port):
            return False
        try:
            stream = await dial(ops, self._client.resolve, None)
            stream.writer.close()
            url = f"http://{authority_of(stream.address, ops.number)}/readyz"
            reply = await self._client.request("GET", url, timeout=None)
        except (FailedError, ClientError):
            return False
        return Refusal.of(reply).detail == _STOPPING

    async def _has_left(self) -> bool:
        if not (self._services and (own := self.target.replica)):
            return False
        with contextlib.suppress(StoreError):
            live = await live_replicas(self._services.store)
            # An empty list may as well mean that the store has lost its data.
            return bool(live) and all((r.host, r.pid) != (own.host, own.pid) for r in live)
        return False
