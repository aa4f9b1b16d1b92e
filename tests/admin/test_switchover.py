"""Several operators ask for one switchover at once."""

import asyncio

import pytest

from loadtest.faults.outages import primary_of, wait_until_whole
from loadtest.stores import Deployment
from tests.admin.test_once import ADMIN, at_once, entries, statuses


@pytest.fixture
def redis(topology):
    with Deployment(topology, replicas=1, patience=5000) as redis:
        yield redis


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
async def test_a_primary_is_replaced_once(serve, redis):
    nodes = [await serve(jobs=False), await serve(jobs=False)]
    await asyncio.to_thread(wait_until_whole, redis)
    old, path = primary_of(redis, b"key"), "/store/switchover"
    query = {"primary": old.address} if len(redis.primaries) > 1 else {}
    shown = await nodes[0].ops.post(ADMIN + path, params=query | {"dryRun": "true"})
    query["seen"] = shown.json()["seen"]
    assert statuses(await at_once(nodes, "POST", path, params=query, timeout=60)).count(200) == 1
    assert (await nodes[0].ops.post(ADMIN + path, params=query)).status_code != 200
    assert not old.is_primary
    assert [each["action"] for each in await entries(nodes[0])] == ["store.switchover"]
