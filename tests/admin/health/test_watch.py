"""The verdict in the metrics of the processes that do not look at the cluster's health."""

import asyncio
import math

import pytest

from nf.admin.health import watch
from nf.store.patterns.lease import Lease
from tests.support.node import eventually


@pytest.mark.slow
async def test_no_verdict_is_not_taken_for_a_good_one(store, redis, spawn):
    # A replica of an older release looks, but stores no verdict.
    assert await Lease(store, "{health}").hold(600)
    await store.write("SET", watch._VERDICT, 2)
    server, notifier = [
        await asyncio.to_thread(spawn, command, "--redis-url", redis.url)
        for command in ("serve", "notifier")
    ]
    await eventually(lambda: server.metric("nf_health") == 2)
    assert math.isnan(notifier.metric("nf_health"))
    await store.write("DEL", watch._VERDICT)
    await eventually(lambda: math.isnan(server.metric("nf_health")))
