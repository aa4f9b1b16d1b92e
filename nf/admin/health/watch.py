"""The regular look at the cluster's health, which dates the findings and feeds their alerts.

One replica at a time does it. While the store grants no lease, each does it for itself.
"""

import asyncio
import contextlib
import itertools
import math
from collections import Counter, deque
from collections.abc import AsyncIterator
from time import monotonic
from typing import NoReturn, get_args

import msgspec
from aiohttp import web

from nf.admin.health.findings import Finding, Kind, Severity
from nf.admin.health.gathering import ONSETS
from nf.admin.health.judgement import Level
from nf.admin.status import report_status
from nf.ops.component import running
from nf.ops.own import FINDINGS, HEALTH, OWN
from nf.ops.replicas import OwnReplica
from nf.services import Services
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX, Lease

_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 3, 20
# On a store where a look is slow, looking takes at most a tenth of the time.
_REST_FACTOR = 9
_SPARE_SECONDS = 3
_ONSETS_SECONDS = 60
_VERDICT = LIVE_PREFIX + b"{health}:verdict"
"""The latest look's value of `nf_health`. A site's Prometheus may not scrape the one who looks."""


def add_watch(application: web.Application, services: Services) -> None:
    """Keeps looking for as long as the ops port is served."""

    async def watching(_: web.Application) -> AsyncIterator[None]:
        async with running([lambda: keep_watch(services, application[OWN])]):
            yield

    application.cleanup_ctx.append(watching)


async def keep_watch(services: Services, own: OwnReplica) -> NoReturn:
    lease, pause = Lease(services.store, "{health}"), float(_PAUSE_SECONDS)
    # One slow look may only have met a fault, so the quicker of the last two sets the pace.
    durations = deque([0.0], maxlen=2)
    _keep(own, [])
    try:
        while True:
            # The first pause lets this replica start its workers.
            await asyncio.sleep(pause)
            began, pause = monotonic(), _PAUSE_SECONDS
            if not await _is_our_turn(lease, pause):
                _keep(own, [])
                with contextlib.suppress(StoreError):
                    HEALTH.set(float(await services.store.read("GET", _VERDICT) or math.nan))
            elif await _look(services, own):
                durations.append(monotonic() - began)
                pause = min(max(pause, _REST_FACTOR * min(durations)), _LONGEST_PAUSE_SECONDS)
                await _is_our_turn(lease, pause)
    finally:
        lease.release_soon()


async def _is_our_turn(lease: Lease, seconds: float) -> bool:
    with contextlib.suppress(StoreError):
        return await lease.hold(seconds + _SPARE_SECONDS)
    return True


async def _look(services: Services, own: OwnReplica) -> bool:
    """Judges the cluster, and records the outcome. Returns whether the whole store has answered."""
    report = await report_status(services, own)
    _keep(own, report.judgement.found)
    HEALTH.set(verdict := get_args(Level).index(report.judgement.level))
    if not report.facts.store.outage:
        with contextlib.suppress(StoreError):
            for key, value in ((ONSETS, msgspec.json.encode(own.onsets)), (_VERDICT, verdict)):
                await services.store.write_even_if_full("SET", key, value, "EX", _ONSETS_SECONDS)
        with contextlib.suppress(StoreError):
            await services.rx_status.remember(
                report.diameter.peers, services.settings.diameter.allow
            )
    return report.complete


def _keep(own: OwnReplica, findings: list[Finding]) -> None:
    own.onsets = {finding.key: finding.since for finding in findings if finding.since}
    counts = Counter((finding.kind, finding.severity) for finding in findings)
    for kind, severity in itertools.product(Kind, get_args(Severity)):
        FINDINGS.labels(kind.label, severity).set(counts[kind, severity])
