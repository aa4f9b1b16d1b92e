"""A step of Redis's clock is played by changing the times that it has stored."""

import asyncio
import time

import pytest

from nf.ops.component import running
from nf.store.patterns.lease import Lease
from nf.store.patterns.presence import Presence
from nf.store.shared_clock import KEY, LIFETIME_MS, compare, join
from tests.support.bindings import register
from tests.support.clocks import Host
from tests.support.commands import invoke_patiently
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

STEP = 3600
STEP_MS = STEP * 1000


def near(moment):
    return pytest.approx(moment, abs=STEP / 10)


@pytest.fixture
async def first(store):
    clock = Host().clock
    await compare(store, clock)
    return clock


async def test_the_first_process_starts_from_its_wall_clock_and_joining_writes_nothing(store):
    clock = Host().clock
    await join(store, clock)
    assert clock.time() == clock.wall()
    assert not await store.read("EXISTS", KEY)


@pytest.mark.parametrize("error", [-STEP, STEP])
async def test_a_host_with_a_wrong_clock_takes_the_time_of_the_others(store, first, error):
    second = Host(error).clock
    await compare(store, second)
    await compare(store, first)
    assert first.wall() <= second.time() == near(first.wall())
    assert first.time() == near(first.wall())


@pytest.mark.parametrize(
    ("by_host", "by_redis", "counted"),
    [(STEP, STEP, STEP), (9 * STEP, STEP, STEP), (STEP, 9 * STEP, STEP), (-STEP, STEP, 0)],
)
async def test_the_time_in_which_no_process_ran_counts_as_far_as_both_clocks_show_it(
    store, first, by_host, by_redis, counted
):
    await store.write("PEXPIRE", KEY, LIFETIME_MS - by_redis * 1000)
    second = Host(by_host).clock
    await compare(store, second)
    assert first.time() < second.time() == near(first.time() + counted)


async def test_a_host_that_boots_in_the_past_goes_on_from_the_stored_time(store, first):
    await store.write("PEXPIRE", KEY, LIFETIME_MS + STEP_MS)
    second = Host(-STEP).clock
    await join(store, second)
    assert second.time() == first.time()


@pytest.mark.parametrize("step", [-STEP_MS, STEP_MS])
async def test_a_step_of_redis_moves_no_running_clock(store, first, step):
    before = first.time()
    await store.write("PEXPIRE", KEY, LIFETIME_MS - step)
    await compare(store, first)
    assert first.time() == before


async def test_a_clock_that_fell_behind_catches_up(store, first):
    other = Host()
    await join(store, other.clock)
    other.elapsed += STEP
    await compare(store, other.clock)
    await compare(store, first)
    assert first.time() == near(other.clock.time())


@pytest.mark.parametrize("seconds", [-STEP, STEP])
async def test_a_backup_warns_if_its_bindings_will_seem_older(step, node, redis, tmp_path, seconds):
    await register(node.http)
    step(seconds)
    command = ("backup", tmp_path / "file", "--redis-url", redis.url)
    saved = await asyncio.to_thread(invoke_patiently, *command)
    assert (saved.exit_code, "seem that much older" in saved.stderr) == (0, seconds > 0)


async def test_a_step_back_does_not_lengthen_a_dead_holders_lease(store):
    key = b"nf:live:lease:job"
    assert await Lease(store, "job").hold(600)
    await store.write("PEXPIRE", key, STEP_MS)
    assert not await Lease(store, "job").hold(1)
    assert 300_000 < await store.read("PTTL", key) <= 600_000


async def test_the_lease_of_an_older_release_is_respected(store):
    await store.write("SET", b"nf:live:lease:job", "0123456789012345", "PX", STEP_MS)
    assert not await Lease(store, "job").hold(1)
    assert await store.read("PTTL", b"nf:live:lease:job") > STEP_MS / 2


async def test_a_step_back_does_not_keep_a_dead_process_present(store):
    key, presence = b"nf:live:{group}:until", Presence(store, "group", str)
    ahead = int(time.time()) + STEP
    await store.write("ZADD", key, ahead, "dead")

    async def shortened():
        return float(await store.read("ZSCORE", key, "dead") or 0) < ahead

    async with running([lambda: presence.announce(lambda: "live")]):
        await eventually(shortened)
