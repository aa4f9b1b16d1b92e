"""Real faults, as `nf status`, the admin API and the overview name them."""

import asyncio
import contextlib
import itertools
import json
import signal

import httpx
import pytest
from playwright.async_api import expect

from loadtest.rx.messages import BSF, PCSCF, aar, termination, voice
from loadtest.stores import Deployment, wait_until
from nf.admin.status import report_status
from nf.runtime.changes import with_values
from nf.rx.procedures.n5 import pcfs
from nf.store.patterns import presence
from tests.console.conftest import page  # noqa: F401
from tests.support.bindings import discover, register
from tests.support.commands import invoke, invoke_patiently
from tests.support.n5 import N5Pcf
from tests.support.node import client, eventually, start_node
from tests.support.rx import PCF1, UE

SELECT = "part => getSelection().selectAllChildren(document.querySelector(part))"


class Watcher:
    """An operator who has the overview open, and runs `nf status`."""

    def __init__(self, page, redis):  # noqa: F811
        self.verdict, self._url = page.locator(".health:visible"), redis.url

    async def sees(self, *texts, status):
        for text in texts:
            await expect(self.verdict).to_contain_text(text, ignore_case=True, timeout=40_000)

        async def is_printed():
            result = await asyncio.to_thread(invoke, "status", "--redis-url", self._url)
            is_there = all(text.lower() in result.stdout.lower() for text in texts)
            return is_there and result.exit_code == status and result.stdout

        return await eventually(is_printed, 40)


@contextlib.asynccontextmanager
async def repeatedly(request):
    """Repeats a request while the block runs. The last one is finished, and not cut short."""
    numbers = list(range(3000))

    async def repeat():
        while numbers:
            with contextlib.suppress(httpx.TransportError, ConnectionError):
                await request(numbers.pop())
            await asyncio.sleep(0.05)

    repeating = asyncio.create_task(repeat())
    try:
        yield
    finally:
        numbers.clear()
        await repeating


@pytest.mark.parametrize(
    ("fault", "mending", "named"),
    [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "it is full (OOM)"),
        (
            "CONFIG SET min-replicas-to-write 1",
            "CONFIG SET min-replicas-to-write 0",
            "too few replicas",
        ),
        ("ACL SETUSER default -@write", "ACL SETUSER default +@all", "its ACL forbids them"),
    ],
)
async def test_each_refusal_of_writes_is_named(fault, mending, named):
    with Deployment("single") as redis:
        async with start_node(redis.url, redis={"timeout": 20}, jobs=False) as node:
            redis.servers[0].call(*fault.split())
            result = await asyncio.to_thread(
                invoke_patiently, "status", "--json", "--redis-url", redis.url
            )
            report = json.loads(result.stdout)
            assert (result.exit_code, report["health"], report["writable"]) == (
                1,
                "critical",
                False,
            )
            assert named in report["findings"][0]["what"]
            assert "The store takes no writes" in (await node.ops.get("/")).text
            redis.servers[0].call(*mending.split())
            assert (await report_status(node.app.services)).writable


async def findings_of(node):
    return {each.subject: each for each in (await report_status(node.app.services)).findings}


async def test_a_dead_pcf_of_the_fallback_is_named_before_any_call(core, monkeypatch):
    monkeypatch.setattr(pcfs, "PROBE_SECONDS", 0.05)
    monkeypatch.setattr(presence, "_INTERVAL", 0.05)
    async with N5Pcf() as pcf:
        await pcf.stop()
        node = await core.replica(fallback=[pcf.url])

        async def is_named(wanted):
            return (pcf.url in await findings_of(node)) == wanted

        await eventually(lambda: is_named(True))
        assert "No PCF is known to answer" in (await report_status(node.app.services)).evidence
        await pcf.start()
        await eventually(lambda: is_named(False))
        assert not pcf.requests
        await pcf.stop()
        await eventually(lambda: is_named(True))
        node.app.reconfigure(with_values(node.app.settings, {"diameter.fallback": []}))
        await eventually(lambda: is_named(False))


async def test_a_pcf_behind_an_scp_is_not_called_up_without_an_answer(core, receiver):
    tables = {"nrf": {"scp_uri": receiver.url}, "notifier": {"via_scp": True}}
    pcfs_of_node = (await core.replica(tables, n5=True)).app.services.rx._pcfs
    await pcfs_of_node.probe(receiver.url)
    assert pcfs_of_node.health() == {}


@pytest.mark.slow
async def test_a_refused_file_and_a_pending_restart_are_named_and_clear(spawn, redis, tmp_path):
    (file := tmp_path / "nf.toml").write_text("[log]\n")
    server = await asyncio.to_thread(spawn, "serve", "--config", file, "--redis-url", redis.url)

    def kinds():
        printed = invoke_patiently("status", "--json", "--redis-url", redis.url).stdout
        return [each["kind"] for each in json.loads(printed)["findings"]]

    for text, wanted in [
        ("[log]\nnonsense = 1", ["reload_failed"]),
        ("[server]\nmax_connections = 77", ["restart_pending"]),
        ("[log]\n", []),
    ]:
        file.write_text(text)
        server.process.send_signal(signal.SIGHUP)
        await asyncio.to_thread(wait_until, lambda wanted=wanted: kinds() == wanted, str(wanted))


@pytest.mark.slow
async def test_peers_and_processes_that_die_are_named_and_clear(spawn, redis, core, page):  # noqa: F811
    diameter_pcf = await core.pcf()
    env = {
        "NF_REDIS__URL": redis.url,
        "NF_DIAMETER__ENABLED": "true",
        "NF_DIAMETER__ORIGIN_HOST": BSF,
        "NF_DIAMETER__N5": "true",
        "NF_DIAMETER__PCFS": json.dumps(core.listed),
    }
    starts = (asyncio.to_thread(spawn, each, env=env) for each in ("serve", "notifier", "notifier"))
    server, killed, stopped = await asyncio.gather(*starts)
    watcher, pcscf, sessions = Watcher(page, redis), await core.pcscf(server), itertools.count()

    async def call(_):
        if (await pcscf.ask(aar(name := f"call-{next(sessions)}", UE, voice()))).result == 2001:
            await pcscf.ask(termination(name))

    await page.goto(server.ops_url)
    async with N5Pcf() as pcf, client(server.url) as http:
        async with repeatedly(call):
            await watcher.sees("most AARs are refused", "5065", "since", status=1)
            await pcf.bind(http, dnn="ims")
            await watcher.sees("All is well", status=0)
        await eventually(lambda: not pcf.sessions)

        await asyncio.to_thread(stopped.stop)
        killed.kill()
        for peer in (pcf, diameter_pcf, pcscf):
            await peer.stop()
        printed = await watcher.sees(
            f"PCF {pcf.url} is down",
            f"no Diameter connection to {PCF1}",
            f"P-CSCF {PCSCF} is down",
            f"(pid {killed.process.pid}) is lost",
            status=1,
        )
        assert f"pid {stopped.process.pid})" not in printed
        assert "or earlier" not in printed
        await eventually(lambda: server.metric("nf_health_findings", kind="peer_down") == 3)

        await pcf.start()
        await diameter_pcf.listen()
        await core.pcscf(server)
        await asyncio.to_thread(spawn, "notifier", env=env)
        await watcher.sees("All is well", status=0)


@pytest.mark.slow
async def test_faults_of_redis_are_named_despite_a_selection_and_are_charted(spawn, page):  # noqa: F811
    with Deployment("single", config=["appendonly yes", "appendfsync always"]) as redis:
        (store,), server = redis.servers, spawn("serve", "--redis-url", redis.url)
        watcher, statuses = Watcher(page, redis), []
        await page.goto(server.ops_url)
        await watcher.sees("All is well", status=0)
        await page.evaluate(SELECT, "[data-part=tables] td")
        await expect(page.locator("[data-paused]")).to_be_visible()
        assert str(server.process.pid) in await page.evaluate("getSelection().toString()")

        await page.evaluate(SELECT, ".health h2")
        store.call("CONFIG", "SET", "min-replicas-to-write", 1)
        await watcher.sees("The store takes no writes", "too few replicas", status=1)
        store.call("CONFIG", "SET", "min-replicas-to-write", 0)

        async with (
            client(server.url) as http,
            client(server.ops_url, http2=False, checked=False) as ops,
        ):

            async def ask(_):
                statuses.append((await discover(http, ipv4Addr=UE)).status_code)

            async def is_charted():
                moments = (await ops.get("/admin/v1/traffic")).json()
                failed = [round(3 * moment["failed"]) for moment in moments if moment["failed"]]
                return sum(failed) == statuses.count(503) and len(failed) > 1

            await watcher.sees("All is well", status=0)
            await register(http)
            async with repeatedly(ask):
                store.kill()
                await watcher.sees("The store cannot be reached", status=3)
                await expect(watcher.verdict).to_contain_text("Most BSF discover requests fail")
                await expect(page.locator("main")).to_contain_text("This replica")
                refusal = await ops.get("/admin/v1/status")
                assert refusal.status_code == 503
                assert refusal.json()["findings"][0]["kind"] == "store_unreachable"
                await asyncio.sleep(3)
                store.start()
                await watcher.sees("All is well", status=0)
            await eventually(is_charted)

        server.kill()
        await expect(watcher.verdict).to_contain_text("The health is not known")
