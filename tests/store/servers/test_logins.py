"""ACL users, and what is said when a login is refused."""

import json
import re
from pathlib import Path

import pytest

from loadtest.faults.caller import calling
from loadtest.faults.traffic import Traffic
from loadtest.stores import Deployment
from nf.store.errors import StoreError
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from tests.pfd.support import provision
from tests.support.commands import Operator
from tests.support.node import start_node

SECURITY = (Path(__file__).parents[3] / "docs/guides/security.md").read_text()
LEAST, SENTINEL_LEAST = (
    " ".join(rules.split()) for rules in re.findall(r"^user nf on >\S+ (.*)", SECURITY, re.M)
)


@pytest.fixture
def redis(topology):
    with Deployment(topology) as redis:
        yield redis


def add_user(servers, rules):
    for server in servers:
        server.call("ACL", "SETUSER", "nf", "on", ">secret", *rules.split())


async def refusal(url, **settings):
    async with connected(url, RedisSettings(**settings)) as store:
        with pytest.raises(StoreError) as raised:
            await store.open()
    assert "\n" not in str(raised.value)
    assert "hunter2" not in str(raised.value)
    return str(raised.value)


@pytest.mark.any_topology
@pytest.mark.parametrize(
    "rules",
    ["~* &* +@all -@dangerous", pytest.param(LEAST, marks=pytest.mark.slow)],
    ids=["safe", "least"],
)
async def test_everything_works_for_a_confined_user(redis, store, nf, tmp_path, rules):
    add_user(redis.servers, rules)
    add_user(redis.sentinels, SENTINEL_LEAST)
    login = dict.fromkeys(("username", "sentinel_username"), "nf")
    login |= dict.fromkeys(("password", "sentinel_password"), "secret")
    async with start_node(redis.url, redis=login) as node, calling(node.url) as caller:
        traffic = Traffic(caller, seed=0)
        async with traffic.subscribers.subscribed():
            for workload in traffic.workloads * 10:
                await workload.step()
            await provision(node.app.store, {f"file{n}": {"p": "1"} for n in range(1200)})
            assert await traffic.check(redis, store) == []
    assert not caller.failed
    operator = Operator(nf, "--redis-url", redis.url)
    env = {f"NF_REDIS__{name.upper()}": value for name, value in login.items()}
    env["NF_REDIS__URL"] = redis.url
    report = json.loads((await operator.run("status", "--json", env=env)).stdout)
    assert len(report["primaries"]) == len(redis.primaries)
    assert any("forbids INFO" in each for each in report["warnings"]) == ("+info" not in rules)
    if rules == LEAST:
        for command in (["backup"], ["restore", "--replace"]):
            done = await operator.run(*command, tmp_path / "file", env=env)
            assert done.returncode == 0, done.stderr
        for server in (*redis.servers, *redis.sentinels):
            assert server.call("ACL", "LOG") == []


@pytest.mark.parametrize("topology", ["single", "cluster"])
async def test_a_refused_login_names_the_settings(redis):
    assert "leave redis.password out" in await refusal(redis.url, password="hunter2")
    for server in redis.servers:
        server.call("CONFIG", "SET", "requirepass", "right")
    assert "needs a login: set redis.password" in await refusal(redis.url)
    for login in ({}, {"username": "nobody"}):
        said = await refusal(redis.url, password="hunter2", **login)
        assert "refused the login: correct redis.username and redis.password" in said


@pytest.mark.parametrize("topology", ["sentinel"])
async def test_the_sentinels_have_a_login_of_their_own(redis):
    add_user(redis.sentinels, SENTINEL_LEAST)
    for sentinel in redis.sentinels:
        sentinel.call("ACL", "SETUSER", "default", "resetpass", ">other")
    assert "needs a login: set redis.sentinel_password" in await refusal(redis.url)
    said = await refusal(redis.url, sentinel_password="hunter2")
    assert "correct redis.sentinel_username and redis.sentinel_password" in said
    login = RedisSettings(sentinel_username="nf", sentinel_password="secret")
    async with connected(redis.url, login) as store:
        assert await store.write("INCR", b"nf:count") == 1
