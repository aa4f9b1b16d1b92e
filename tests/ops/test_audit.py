"""The record of changes, through every door."""

import asyncio
import logging
import time

import pytest

from nf.ops import audit
from nf.ops.audit import Audit, log_commands, read_audit
from nf.ops.component import running
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from tests.bdt import af
from tests.bdt.consumer import DEGRADATIONS, hours
from tests.pfd.support import NORTH, data, management
from tests.support.bindings import SUPI, register
from tests.support.commands import invoke
from tests.support.node import eventually

CSV = "applicationId,pfdId,url\nvideo,p,u\n"


async def entries(store):
    """Oldest first."""
    return (await read_audit(store, 100)).items[::-1]


@pytest.fixture
def command(redis):
    async def run(*arguments, **options):
        line = (*arguments, "--redis-url", redis.url)
        result = await asyncio.to_thread(invoke, *line, env={"SUDO_USER": "ada"}, **options)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


@pytest.mark.any_topology
async def test_every_door_is_recorded_and_no_dry_run_or_peer_s_routine(
    node, store, command, caplog
):
    caplog.set_level(logging.INFO, "nf")
    path = await register(node.http)
    await register(node.http, ipv4Addr="10.45.0.3")
    await command("pfd", "apply", "-", "--dry-run", input=CSV)
    await command("pfd", "apply", "-", input=CSV)
    await command("pfd", "apply", "-", input=CSV)
    await node.http.post(f"{NORTH}/portal/transactions", json=management(data("news")))
    await node.ops.post(f"/ues/delete?id={path[-32:]}")
    await node.ops.post("/admin/v1/bsf/purge?dryRun=true", json={"supi": SUPI})
    await node.ops.post("/admin/v1/bsf/purge", json={"supi": SUPI})
    await node.ops.post(DEGRADATIONS, json={"timeWindow": hours(1, 2), "capacityFactor": 0.5})
    await node.http.delete((await af.subscribe(node.http, af.transfer()))["self"])
    found = await entries(store)
    assert [(each.door, each.action) for each in found] == [
        ("command", "pfd.apply"),
        ("northbound", "pfd.transaction"),
        ("console", "bindings.delete"),
        ("admin-api", "bindings.purge"),
        ("admin-api", "bdt.degrade"),
        *[("northbound", "bdt.policy")] * 2,
    ]
    assert found[0].who.startswith("ada at ")
    assert found[0].what == "1 added, 0 changed, 0 removed: +video"
    assert [found[1].who, found[2].who] == ["AF portal at 127.0.0.1", "local user at 127.0.0.1"]
    assert found[2].ues == f"{path[-32:]} {SUPI} 10.45.0.2"
    assert (found[3].what, found[3].ues) == ("removed 1 binding", f"supi {SUPI}")
    assert "default at 50%" in found[4].what

    def logged():
        return [record.action for record in caplog.records if record.msg == "audit"]

    async with running([lambda: log_commands(store)] * 2):
        await eventually(lambda: "pfd.apply" in logged())
    assert sorted(logged()) == sorted(each.action for each in found)
    assert SUPI not in str([vars(record) for record in caplog.records if record.name[:3] == "nf."])
    assert "bindings.purge" in await command("audit", "--since", "1h")
    assert await command("audit", "--since", "2999-01-01 00:00Z") == "No change is on record.\n"


async def test_a_restore_is_recorded_and_leaves_the_record_as_it_was(store, command, tmp_path):
    await command("pfd", "apply", "-", input=CSV)
    await command("backup", tmp_path / "nf.backup")
    await command("pfd", "delete", "video")
    await command("restore", tmp_path / "nf.backup")
    found = await entries(store)
    assert [each.action for each in found] == ["pfd.apply", "pfd.delete", "restore", "restore"]
    assert found[2].what.endswith("nf.backup with 1 PFD application")


async def test_a_busy_af_pushes_out_only_what_afs_did_and_pages_lose_nothing(store, monkeypatch):
    monkeypatch.setattr(audit, "KEPT", 20)
    doors = ["console"] * 5 + ["northbound", "admin-api", "northbound", "northbound"] * 10
    await asyncio.gather(*(Audit(store, d, "x").record("a", str(n)) for n, d in enumerate(doors)))
    await asyncio.gather(*(Audit(store, "northbound", "x").record("a", f"n{n}") for n in range(20)))
    seen, cursor = [], ""
    while cursor is not None:
        page = await read_audit(store, 3, cursor)
        seen, cursor = seen + [each.what for each in page.items], page.next
    operators = [str(n) for n, door in enumerate(doors) if door != "northbound"]
    assert sorted(seen) == sorted([*operators, *(f"n{n}" for n in range(20))])
    assert (await read_audit(store, 3, since=time.time() + 60)).items == []


async def test_a_full_store_still_takes_the_entry(embedded_url):
    async with connected(embedded_url, RedisSettings()) as store:
        await store.ask_primaries("CONFIG", "SET", "maxmemory", 1)
        await Audit(store, "console", "x").record("bindings.purge", "made room")
        assert [each.what for each in await entries(store)] == ["made room"]


async def test_a_change_that_no_replica_confirms_is_recorded_as_possible(serve, store, redis):
    node = await serve(
        redis={"url": redis.url, "wait_replicas": 1, "timeout": 0.5},
        jobs=False,
        notifier={"enabled": False},
    )
    outage = {"timeWindow": hours(1, 2), "capacityFactor": 0.5}
    answers = [
        await node.http.post(f"{NORTH}/portal/transactions", json=management(data("news"))),
        await node.ops.post(DEGRADATIONS, json=outage),
    ]
    assert [answer.status_code for answer in answers] == [503, 503]
    assert [each.what.split()[:2] for each in await entries(store)] == [
        ["perhaps", "made"],
        ["perhaps", "added"],
    ]
