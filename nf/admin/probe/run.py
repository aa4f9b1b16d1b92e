"""One run of the probe: reading the store, then all targets at once, and then all PCFs at once."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from nf.admin.probe import targets
from nf.admin.probe.access import Access
from nf.admin.probe.binding import remove_leftovers
from nf.admin.probe.pcfs import PcfChecks
from nf.admin.probe.steps import Checklist, Step
from nf.admin.probe.survey import Survey
from nf.admin.probe.targets import Here, Target
from nf.admin.probe.visit import Visit
from nf.base.errors import UserError
from nf.base.words import counted
from nf.config import Settings
from nf.diameter.settings import as_identity
from nf.ops.listening import network_id, own_addresses
from nf.services import Services, open_services
from nf.store.diagnosis import diagnosing
from nf.store.errors import StoreError
from nf.store.servers.embedded import running_url
from nf.store.shared_clock import try_to_join

_MOST_PCFS = 100

_Work = tuple[Checklist, Coroutine[Any, Any, object]]


class Probe:
    """`show` is given the steps of each target when that is done, in a fixed order."""

    def __init__(
        self,
        settings: Settings,
        access: Access,
        show: Callable[[Sequence[Step]], None],
        *,
        seconds: float,
        skip_denied: bool = False,
    ) -> None:
        self._settings = settings
        self._access = access
        self._show = show
        self._seconds = seconds
        self._skip_denied = skip_denied
        self._here = Here(socket.gethostname(), network_id(), own_addresses())
        self._survey = Survey()
        self._services: Services | None = None
        """The services on the store, once that has said who runs."""

    async def run(self, given: Sequence[Target], *, replicas: bool) -> None:
        """Probes the `given` targets, and with `replicas` also those that the store knows."""
        settings, survey = self._settings, self._survey
        async with contextlib.AsyncExitStack() as stack:
            await self._read_store(stack, is_needed=replicas)
            running = survey.replicas if replicas else []
            found = targets.of_replicas(running, survey.workers, settings, self._here)
            visits = [
                Visit(each, self._checklist(each.name), settings, self._access, self._services)
                for each in (*given, *found)
            ]
            await self._all([(each.checklist, each.run(survey.applications)) for each in visits])
            self._check_enough(visits, of_replicas=replicas and bool(self._services))
            await self._check_pcfs(self._origin_host(visits))

    async def _read_store(self, stack: contextlib.AsyncExitStack, *, is_needed: bool) -> None:
        redis, survey = self._settings.redis, self._survey
        checklist = self._checklist(redis.location)
        try:
            # An embedded store that was started for us would keep `nf serve` from starting.
            url = redis.url or running_url(redis.data_path)
        except UserError as error:
            reason = str(error) if is_needed else "nf serve does not run on it, and none is named"
            checklist.note("store", "failed" if is_needed else "skipped", reason)
            self._show(checklist.steps)
            return
        opening = open_services(self._settings, url, record_format=False)
        services = await stack.enter_async_context(opening)

        async def read() -> str:
            async with diagnosing(services.store):
                await survey.read(services)
            self._services, removed = services, ""
            # A store that takes no writes is for the registration to report.
            with contextlib.suppress(StoreError):
                await try_to_join(services.store)
                removed = await remove_leftovers(services.bsf)
            return "; ".join(filter(None, (counted(len(survey.replicas), "replica"), removed)))

        await self._all([(checklist, checklist.run("store", read()))])
        self._access.use_nrf(services.nrf_client)

    def _check_enough(self, visits: Sequence[Visit], *, of_replicas: bool) -> None:
        """Fails a probe that would otherwise pass, although nothing serves the peers."""
        if of_replicas and not self._survey.replicas:
            problem = "no replica is running; start nf serve, or name the store that it uses"
        elif visits and all(s.outcome == "skipped" for v in visits for s in v.checklist.steps):
            problem = "no replica that serves peers can be probed from here"
        elif of_replicas and self._settings.diameter.enabled and not self._survey.workers:
            problem = "diameter.enabled is on, but no replica serves Diameter; it needs a restart"
        else:
            return
        self._show([Step(self._settings.redis.location, "replicas", "failed", problem)])

    def _origin_host(self, visits: Sequence[Visit]) -> bytes:
        """nf's Diameter identity. A replica knows it best, since the file may have changed."""
        said = [each.origin_host for each in visits if each.target.replica]
        said.append(as_identity(self._settings.diameter.origin_host))
        return next(filter(None, (*said, *(each.origin_host for each in visits))), b"")

    async def _check_pcfs(self, origin_host: bytes) -> None:
        settings, survey = self._settings, self._survey
        if self._services:
            # The visits took time, and a PCF that nf has dialled meanwhile must not be dialled.
            with contextlib.suppress(StoreError, TimeoutError):
                async with asyncio.timeout(self._seconds):
                    survey.workers = await self._services.rx_status.workers()
        is_on = settings.diameter.enabled or survey.workers
        if not (pcfs := survey.pcfs(settings) if is_on else []):
            reason = "no PCF is known" if is_on else "diameter.enabled is off"
            self._show([Step("PCFs", "pcf", "skipped", reason)])
            return
        is_remote = bool(survey.replicas) and not any(map(self._here.has, survey.replicas))
        checks = PcfChecks(settings, survey, is_remote=is_remote)
        async with checks.opened(self._services.store if self._services else None, origin_host):
            work: list[_Work] = []
            for pcf in pcfs[:_MOST_PCFS]:
                checklist = self._checklist(pcf[0])
                work.append((checklist, checklist.run("pcf", checks.check(pcf))))
            await self._all(work)
        if rest := len(pcfs[_MOST_PCFS:]):
            self._show([Step("PCFs", "pcf", "skipped", f"{rest} beyond the first {_MOST_PCFS}")])

    def _checklist(self, target: str) -> Checklist:
        return Checklist(target, self._seconds, skip_denied=self._skip_denied)

    async def _all(self, work: Sequence[_Work]) -> None:
        """Does the work at once. If that is cut short, the steps so far are still shown."""
        waiting = [(checklist, asyncio.create_task(each)) for checklist, each in work]
        try:
            while waiting:
                await asyncio.shield(waiting[0][1])
                self._show(waiting.pop(0)[0].steps)
        finally:
            for _, task in waiting:
                task.cancel()
            await asyncio.gather(*(task for _, task in waiting), return_exceptions=True)
            for checklist, _ in waiting:
                self._show(checklist.steps)
