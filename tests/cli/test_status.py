import asyncio
import json
import tomllib

import pytest

from loadtest.stores import free_port
from nf import __version__
from tests.pfd.support import provision, subscribe
from tests.support.bindings import register
from tests.support.commands import Operator, invoke
from tests.support.node import client, eventually


@pytest.mark.any_topology
@pytest.mark.slow
async def test_status_shows_replicas_counts_and_backlog(spawn, redis, store, operator):
    assert (await operator.run("status")).returncode == 1
    server = spawn(
        "serve",
        "--redis-url",
        redis.url,
        "--workers",
        2,
        "--no-notifier",
        env={"NF_SERVER__SITE": "east"},
    )
    async with client(server.url) as http:
        await register(http)
        await subscribe(http, "http://127.0.0.1:9/unused")
    await provision(store, {"video": {"p": "u"}})

    report = await operator.json("status")
    assert [(r["pid"], r["workers"]) for r in report["replicas"]] == [(server.process.pid, 2)]
    assert report["replicas"][0]["site"] == "east"
    assert (report["topology"], len(report["primaries"])) == (redis.topology, len(redis.primaries))
    stored = {name: count for name, count in report["counts"].items() if count}
    assert stored == {"pduBindings": 1, "pfdApplications": 1, "pfdSubscriptions": 1}
    assert report["backlog"]["pfd"]["subscriptions"] == 1
    assert "Warning: no notifier is live" in await operator.text("status")

    server.stop()
    assert json.loads((await operator.run("status", "--json")).stdout)["replicas"] == []


@pytest.mark.parametrize("site", [None, "<b>east</b> [red]"])
async def test_a_replicas_site_is_shown_as_text_if_it_has_one(node, store, redis, site):
    await store.write("ZADD", b"nf:live:{replicas}:until", 2**40, "old", 2**40, "new")
    old = {"host": "h", "pid": 1, "version": "0", "started": 0, "workers": 1, "notifier": True}
    about = ("old", json.dumps(old), "new", json.dumps(old | {"site": site}))
    await store.write("HSET", b"nf:live:{replicas}:about", *about)

    text = (await asyncio.to_thread(invoke, "status", "--redis-url", redis.url)).stdout
    report, page = (await node.ops.get("/admin/v1/status")).json(), (await node.ops.get("/")).text
    assert [replica["site"] for replica in report["replicas"]] == [None, site]
    assert ("SITE" in text) == (">Site<" in page) == bool(site)
    if site:
        assert site in text
        assert "&lt;b&gt;east&lt;/b&gt; [red]" in page


def test_an_absent_store_is_an_error_and_is_not_created(nf, tmp_path):
    assert nf("status", "--redis-url", f"redis://127.0.0.1:{free_port()}").returncode == 3
    assert "no store in" in nf("status", "--data-dir", tmp_path / "typo").stderr
    assert "no store in" in nf("backup", tmp_path / "file", "--data-dir", tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
async def test_commands_and_a_server_take_turns_at_a_stopped_embedded_store(nf, spawn, tmp_path):
    command = ("serve", "--data-dir", tmp_path / "data")
    spawn(*command).stop()
    listings = (Operator(nf, *command[1:]).json("subscriptions", "list") for _ in range(4))
    *listed, server = await asyncio.gather(*listings, asyncio.to_thread(spawn, *command))
    assert (listed, server.stop()) == ([[]] * 4, 0)


async def test_subscriptions_are_listed_with_their_health(node, store, receiver, operator):
    receiver.respond = lambda request: 204 if request.path == "/good" else 500
    for name in ("good", "bad"):
        await subscribe(node.http, f"{receiver.url}/{name}")
    await provision(store, {"video": {"p": "u"}})

    async def settled():
        rows = await operator.json("subscriptions", "list")
        return [row["state"] for row in rows] == ["failing", "current"] and rows

    bad, good = await eventually(settled)
    assert (bad["error"], bad["lastDeliverySecondsAgo"]) == ("status 500", None)
    assert (good["uri"], good["waitingSeconds"]) == (f"{receiver.url}/good", None)
    assert "/good" not in await operator.text("subscriptions", "list", "--failing")


@pytest.mark.slow
def test_config_show_masks_secrets_and_loads_again(nf, tmp_path):
    secrets = {
        "NF_REDIS__URL": "redis://user:hunter2@127.0.0.1",
        "NF_REDIS__PASSWORD": "hunter2",
        "NF_OPS__ADMIN_TOKEN": "hunter2",
    }
    shown = nf("config", "show", env=secrets).stdout
    assert "hunter2" not in shown + nf("config", "show", "--json", env=secrets).stdout
    assert tomllib.loads(shown)["server"]["port"] == 7777
    (tmp_path / "nf.toml").write_text(shown)
    again = nf("config", "show", "--config", tmp_path / "nf.toml").stdout
    assert tomllib.loads(again) == tomllib.loads(shown)


@pytest.mark.slow
def test_config_check_reads_the_files_that_are_named(nf, tmp_path):
    doubtful = nf("config", "check", env={"NF_OAUTH2__ISSUER": "nrf"})
    assert (doubtful.returncode, "no token is checked" in doubtful.stderr) == (0, True)
    (tmp_path / "junk").write_text("junk")
    for variable, file, message in [
        ("NF_REDIS__PASSWORD_FILE", "absent", "redis.password_file: cannot read"),
        ("NF_REDIS__DATA_DIR", "junk/data", "redis.data_dir"),
        ("NF_TLS__CERT_FILE", "junk", "tls.cert_file"),
    ]:
        result = nf("config", "check", env={variable: str(tmp_path / file)})
        assert (result.returncode, message in result.stderr) == (2, True)


def test_version_and_help(nf):
    assert nf("--version").stdout == f"nf {__version__}\n"
    assert "restore" in nf("--help").stdout
