"""A Redis that lacks or forbids commands, as a managed service may."""

import asyncio
import contextlib
import re
from pathlib import Path

import pytest

from loadtest.stores import Deployment, free_port
from nf.runtime.monitor import StoreMonitor
from nf.store.errors import StoreError
from nf.store.opening import connected
from nf.store.servers import needs
from nf.store.servers.abilities import Lacks, UnfitStoreError, find_lacks, verdict_on
from nf.store.settings import RedisSettings
from tests.store.servers.test_logins import LEAST, add_user
from tests.support.commands import invoke_patiently
from tests.support.node import client, eventually

LOGIN = {"username": "nf", "password": "secret"}


def without(*commands):
    return Deployment("single", config=[f'rename-command {name} ""' for name in commands])


async def lacks(url, **settings):
    async with connected(url, RedisSettings(url=url, timeout=20, **settings)) as store:
        await store.topology.discover()
        return await find_lacks(store, store.topology.primaries[0])


@contextlib.asynccontextmanager
async def proxy(server, *swaps):
    """The URL of a proxy to the server, which substitutes these patterns both ways."""

    async def carry(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**20):
                for old, new in swaps:
                    data = re.sub(old, new, data)
                writer.write(data)

    async def serve(reader, writer):
        answers, requests = await asyncio.open_connection(server.host, server.port)
        await asyncio.gather(carry(reader, requests), carry(answers, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as listener:
        yield f"redis://127.0.0.1:{listener.sockets[0].getsockname()[1]}"


def test_every_command_that_a_script_calls_is_among_the_needs():
    scripts = "".join(
        path.read_text() for path in (Path(__file__).parents[3] / "nf").rglob("*.lua")
    )
    known = {line.split()[0] for need in needs.ALWAYS for line in (*need.tried, *need.looked_up)}
    # The history does without INFO.
    assert set(re.findall(r"redis\.p?call\(\s*'(\w+)'", scripts)) - {"INFO"} <= known


@pytest.mark.any_topology
async def test_the_least_rights_pass_and_the_examination_leaves_no_trace(topology):
    with Deployment(topology) as redis:
        add_user(redis.servers, LEAST.replace("+info", ""))
        assert await lacks(redis.url, wait_replicas=1, **LOGIN) == Lacks([], [])
        assert redis.keys() == []
        assert [server.call("ACL", "LOG") for server in redis.servers] == [[]] * len(redis.servers)


@pytest.mark.parametrize("how", ["lacks", "forbids"])
@pytest.mark.parametrize(
    ("commands", "fatal"),
    [("TIME", True), ("EVAL EVALSHA", True), ("HSETNX", True), ("PUBLISH SUBSCRIBE", False)],
)
async def test_a_missing_command_is_named_with_its_remedy(how, commands, fatal):
    names = commands.split()
    with without(*(names if how == "lacks" else [])) as redis:
        denied = "".join(f" -{name}" for name in names) if how == "forbids" else ""
        add_user(redis.servers, f"~* &* +@all{denied}")
        found = await lacks(redis.url, **LOGIN)
    (said,) = found.fatal + found.lesser
    assert bool(found.fatal) == fatal
    assert f"{how} {', '.join(names)}, " in said
    assert ("ACL user" if how == "forbids" else "rename-command") in said


async def test_wait_matters_only_with_replicas_and_administration_never():
    with without("WAIT", "CLIENT", "CONFIG", "ROLE", "INFO") as redis:
        assert await lacks(redis.url) == Lacks([], [])
        (said,) = (await lacks(redis.url, wait_replicas=1)).fatal
    assert "lacks WAIT, which nf needs for redis.wait_replicas: set that to 0" in said


@pytest.mark.parametrize("refused", [b"SAVE", b"ECHO"], ids=["not allowed", "in other words"])
async def test_time_may_be_refused_in_scripts_alone(redis, refused):
    async with proxy(redis.servers[0], (rb"call\('TIME'\)", b"call('%b')" % refused)) as url:
        (said,) = (await lacks(url)).fatal
    assert "lacks TIME in scripts" in said


async def test_an_old_server_is_told_so():
    version = (rb"(version\r\n\$\d+\r\n)\d", rb"\g<1>6")
    with without("PEXPIRETIME") as redis:
        async with proxy(redis.servers[0], version) as url:
            (said,) = (await lacks(url)).fatal
    assert re.search("is version 6.*too old: use Redis 7 or later", said)


async def test_a_passing_failure_is_no_missing_command():
    with Deployment("single", config=["busy-reply-threshold 1"]) as redis:
        (server,) = redis.servers
        for setting in ("maxmemory", "min-replicas-to-write"):
            server.call("CONFIG", "SET", setting, 1)
            assert await lacks(redis.url, wait_replicas=1) == Lacks([], [])
        async with connected(redis.url, RedisSettings(timeout=20)) as store:
            await store.topology.discover()
            (node,) = store.topology.primaries
            _, endless = await asyncio.open_connection(server.host, server.port)
            with contextlib.closing(endless):
                endless.write(b'EVAL "while true do end" 0\r\n')

                async def put_off():
                    try:
                        assert await find_lacks(store, node) == Lacks([], [])
                    except StoreError as error:
                        return "BUSY" in str(error)

                await eventually(put_off)
            server.kill()
            with pytest.raises(StoreError):
                await find_lacks(store, node)


@pytest.mark.parametrize(
    "error",
    [
        "OOM command not allowed when used memory > 'maxmemory'.",
        "ERR Error running script: -OOM command not allowed when used memory > 'maxmemory'.",
        "MISCONF Commands that may modify the data set are disabled",
        "LOADING Redis is loading the dataset in memory",
        "CLUSTERDOWN The cluster is down",
        "ERR max number of clients reached",
        "ERR internal error",
    ],
)
def test_no_other_refusal_counts_against_a_command(error):
    assert verdict_on(error) == "ok"


async def test_a_wrong_key_pattern_is_found_though_the_store_cannot_be_opened():
    with Deployment("single") as redis:
        add_user(redis.servers, "~other:* &* +@all")
        async with connected(redis.url, RedisSettings(timeout=20, **LOGIN)) as store:
            with pytest.raises(UnfitStoreError, match=r"forbids .*GET.*~nf:\*"):
                await StoreMonitor(store).start()


def test_the_status_names_what_is_missing():
    with without("TIME") as redis:
        failed = invoke_patiently("status", "--redis-url", redis.url)
    assert (failed.exit_code, "lacks TIME, which nf needs" in failed.stderr) == (3, True)
    with without("SUBSCRIBE") as redis:
        assert "lacks SUBSCRIBE, so" in invoke_patiently("status", "--redis-url", redis.url).stdout


@pytest.mark.parametrize("command", ["serve", pytest.param("notifier", marks=pytest.mark.slow)])
def test_a_replica_does_not_start_on_a_store_that_is_of_no_use(nf, command):
    env = {"NF_SERVER__PORT": str(free_port()), "NF_OPS__PORT": "0", "NF_REDIS__TIMEOUT": "20"}
    with without("TIME") as redis:
        refused = nf(command, "--redis-url", redis.url, env=env)
    assert refused.returncode == 2
    assert "lacks TIME" in refused.stderr.splitlines()[-1]


@pytest.mark.parametrize("command", ["notifier", pytest.param("serve", marks=pytest.mark.slow)])
async def test_if_such_a_store_comes_later_the_replica_is_unready_until_it_is_put_right(
    spawn, command
):
    with Deployment("single", config=["user default on nopass ~* &* +@all -time"]) as redis:
        (server,) = redis.servers
        server.kill()
        replica = spawn(command, "--redis-url", redis.url, env={"NF_REDIS__TIMEOUT": "20"})
        server.start()
        async with client(replica.ops_url, http2=False, checked=False) as ops:

            async def says(status, text):
                probe = await ops.get("/readyz")
                return probe.status_code == status and text in probe.text

            await eventually(lambda: says(503, "forbids TIME"))
            assert "forbids TIME" in replica.output
            server.call("ACL", "SETUSER", "default", "+time")
            await eventually(lambda: says(200, "ok"))
