import asyncio
import json

import pytest

from nf.nrf.state import read_state
from tests.nrf.stand_in import Nrf
from tests.support.node import eventually, start_node


@pytest.fixture
async def nrf():
    async with Nrf() as nrf:
        yield nrf


@pytest.fixture
def run(nf, redis):
    def run(*arguments, env=None):
        return asyncio.to_thread(nf, "nrf", *arguments, "--redis-url", redis.url, env=env)

    return run


@pytest.mark.slow
async def test_deregistration_holds_until_it_is_undone(serve, nrf, redis, run):
    tables = nrf.tables(watch_pcfs=True, pcf_grace=1, heartbeat=30)
    async with start_node(redis.url, **tables):
        await eventually(lambda: nrf.subscriptions)
        await nrf.has_all()
        ids = set(nrf.profiles)
        foreseen = await run("deregister", "--dry-run", env=nrf.environment)
        assert {line.split()[-1] for line in foreseen.stdout.splitlines()} == set(nrf.profiles)
        assert (await run("register", "--dry-run")).stdout.startswith("would change nothing")
        done = await run("deregister", env=nrf.environment)
        assert done.returncode == 0, done.stderr
        assert {line.split()[-1] for line in done.stdout.splitlines()} == ids
    await serve(**tables)
    assert (await run("register", "--dry-run")).stdout.startswith("would undo")
    shown = await run("status")
    assert (shown.returncode, nrf.profiles, nrf.subscriptions) == (1, {}, {})
    assert "`nf nrf register` undoes" in shown.stderr

    assert f"Store: {redis.url} " in done.stderr
    assert f"Store: {redis.url} " in (await run("register")).stderr
    await eventually(lambda: set(nrf.profiles) == ids and nrf.subscriptions)
    shown = await run("status", "--json")
    assert shown.returncode == 0
    assert {p["nfInstanceId"] for p in json.loads(shown.stdout)["profiles"]} == ids


async def test_deregistration_needs_no_running_replica_and_says_if_the_nrf_is_down(nrf, redis, run):
    async with start_node(redis.url, **nrf.tables()):
        await nrf.has_all()
    await nrf.stop()
    failed = await run("deregister", env=nrf.environment)
    assert (failed.returncode, "cannot connect" in failed.stderr) == (3, True)
    await nrf.start()
    assert (await run("deregister", env=nrf.environment)).returncode == 0
    assert not nrf.profiles


async def test_without_an_nrf_the_commands_name_the_setting(run):
    for command, status in (("status", 1), ("deregister", 2)):
        result = await run(command)
        assert (result.returncode, "nrf.uri" in result.stderr) == (status, True)


async def test_settings_that_cannot_serve_withdraw_nothing(operator, store):
    contradictory = {"NF_NRF__URI": "http://127.0.0.1:9", "NF_NOTIFIER__VIA_SCP": "true"}
    refused = await operator.run("nrf", "deregister", env=contradictory)
    assert (refused.returncode, "needs nrf.scp_uri" in refused.stderr) == (2, True)
    assert not (await read_state(store)).withdrawn
