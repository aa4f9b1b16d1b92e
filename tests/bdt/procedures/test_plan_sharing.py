import asyncio
import os
import socket
import time

import pytest

from nf.admin.status import report_status
from nf.bdt.rules.plan import BUILT_IN
from nf.bdt.service import Bdt
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import PLAN_LEASE
from nf.config import Settings
from nf.services import Services
from tests.bdt.consumer import POLICIES, TWO_AREAS, book, degrade, settled, tais, wish
from tests.bdt.replica import Replica
from tests.support.node import eventually, start_node

pytestmark = pytest.mark.any_topology

CAPPED = {"max_ue_rate": "1 Mbps"}
BRIEF = 0.4


async def warnings(store):
    report = await report_status(Services(Settings(), store))
    return [warning for warning in report.warnings if "BDT" in warning]


async def renew_for(seconds, *replicas):
    """True if any of them has changed the plan meanwhile."""
    changed, until = [], time.monotonic() + seconds
    while time.monotonic() < until:
        changed += [await replica.renew() for replica in replicas]
        await asyncio.sleep(0.01)
    return any(changed)


async def test_a_replica_without_settings_books_by_the_configured_plan(serve, store):
    await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    assert await warnings(store) == []
    bare = await serve()
    (sentence,) = await eventually(lambda: warnings(store))
    who = f"{socket.gethostname()} (pid {os.getpid()})"
    assert sentence.endswith(f"is in force, from {who}; {who} has the built-in plan")
    response = await bare.http.post(POLICIES, json=wish(8, 9, 0.5, nwAreaInfo=tais(1)))
    assert response.status_code == 403


async def test_each_disagreeing_replica_is_named_until_it_stops(store):
    first, bare = Replica(store, "a", time_zone="Asia/Tokyo"), Replica(store, "b")
    last = Replica(store, "c", **CAPPED)
    assert [await replica.start() for replica in (first, bare, last)] == [True, False, True]
    assert not await first.renew()
    pid = os.getpid()
    assert await warnings(store) == [
        f"replicas disagree on the BDT plan: plan {last.plan.digest[:8]} is in force, from c"
        f" (pid {pid}); a (pid {pid}) has plan {first.plan.digest[:8]}; b (pid {pid}) has the"
        " built-in plan"
    ]
    await first.stop()
    await bare.stop()
    assert await warnings(store) == []


async def test_a_restart_without_the_settings_goes_back_to_the_defaults_at_once(redis, store):
    async with start_node(redis.url, bdt=CAPPED):
        await settled(store)
    assert await Replica(store).start()


async def test_a_plan_stays_while_another_replica_may_still_have_it(store):
    one, other = Replica(store, **CAPPED), Replica(store, **CAPPED)
    await one.start()
    await other.start()
    await one.stop()
    assert not await Replica(store).start()
    await other.stop(unlisted=True)
    assert not await Replica(store).start()


async def test_a_running_replica_without_settings_lets_the_configured_one_restart(store):
    configured, bare = Replica(store, **CAPPED), Replica(store)
    await configured.start()
    await bare.start()
    await configured.stop()
    assert not await bare.renew()
    assert not await Replica(store, **CAPPED).start()
    assert await configured.in_force()


@pytest.mark.parametrize("orderly", [True, False])
async def test_the_defaults_come_last_when_the_holder_is_gone(store, orderly):
    earlier = Replica(store, seconds=BRIEF, time_zone="Asia/Tokyo")
    holder, bare = Replica(store, seconds=BRIEF, **CAPPED), Replica(store, seconds=BRIEF)
    for replica in (earlier, holder, bare):
        await replica.start()
    if orderly:
        await holder.stop()

    async def taken_over():
        assert not await bare.renew()
        return await earlier.renew()

    await eventually(taken_over)
    await earlier.stop()
    await eventually(bare.renew)
    assert await bare.in_force()


async def test_after_an_outage_the_defaults_wait_for_the_holder_to_come_back(store):
    configured, bare = Replica(store, seconds=0.05, **CAPPED), Replica(store, seconds=0.05)
    await configured.start()
    await bare.start()
    await asyncio.sleep(0.1)
    assert not await bare.renew()
    assert not await Replica(store).start()
    assert await configured.in_force()


async def test_an_emptied_store_gets_the_configured_plan_again(store, redis):
    configured, bare = Replica(store, **CAPPED), Replica(store)
    await configured.start()
    await bare.start()
    worker = Bdt(BdtSettings(), store).stored.conditions
    await worker.current()
    redis.flush()
    assert not await bare.renew()
    assert (await worker.current()).plan == configured.plan
    assert await configured.renew()


async def test_the_plan_of_a_first_release_replica_is_not_displaced(store):
    await Replica(store, **CAPPED).start_as_first_release()
    bare = Replica(store, "new", seconds=0.1)
    assert not await bare.start()
    assert not await renew_for(0.15, bare)
    (sentence,) = await warnings(store)
    assert "of an earlier release; new (pid" in sentence


async def test_the_defaults_of_a_first_release_replica_give_way_again(store):
    configured = Replica(store, **CAPPED)
    await configured.start()
    await Replica(store).start_as_first_release()
    assert await configured.renew()


async def test_the_defaults_take_no_lease_which_would_keep_the_first_release_out(store):
    bare = Replica(store)
    assert await bare.start()
    assert bare.plan == BUILT_IN
    assert await store.read("GET", PLAN_LEASE) is None


async def test_bookings_that_no_longer_fit_are_counted(node, store):
    await book(node.http, wish(8, 9, 0.4))
    await book(node.http, wish(8, 9, 0.3))
    await book(node.http, wish(8, 9, volPerUe={"uplinkVolume": 1000}))
    await book(node.http, wish(9, 10, 0.9))
    assert await warnings(store) == []
    await degrade(node, 8, 9, 0.2)
    assert await warnings(store) == [
        "2 BDT bookings no longer fit the capacity: see nf bdt list --overbooked"
    ]
