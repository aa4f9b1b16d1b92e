import asyncio
import json

import click
import pytest
from click.testing import CliRunner

from nf.cli.options import change_store, dry_run_option, with_settings
from nf.store.opening import is_new
from nf.store.settings import RedisSettings
from tests.support.commands import invoke


@click.command()
@click.option("--create", is_flag=True)
@dry_run_option
@with_settings
def count(settings, create, dry_run):
    async def work(services, audit):
        store = services.store
        return await (store.read("EXISTS", b"nf:n") if dry_run else store.write("INCR", b"nf:n"))

    click.echo(change_store(settings, work, create=create, dry_run=dry_run))


def run(*arguments, **env):
    result = CliRunner().invoke(count, list(map(str, arguments)), env=env, catch_exceptions=False)
    return result.stdout, [line for line in result.stderr.splitlines() if not line.endswith("s)")]


def test_a_change_names_its_store_and_says_when_it_makes_one(tmp_path, redis):
    data = tmp_path / "data"
    named = f"Store: {data} (embedded, from --data-dir)"
    line = ("--create", "--data-dir", data)
    created = f"a new store in {data}, which held none."
    unused = "Warning: the URL from NF_REDIS__URL is not used, since --data-dir names the store"
    assert run(*line, "--dry-run") == ("0\n", [named, f"Would create {created}"])
    assert not list(tmp_path.iterdir())
    assert run(*line, NF_REDIS__URL=redis.url) == ("1\n", [unused, named, f"Created {created}"])
    assert run(*line) == ("2\n", [named])


@pytest.mark.every_topology
def test_a_redis_that_was_never_used_counts_as_a_new_store(redis):
    assert asyncio.run(is_new(RedisSettings(url=redis.url)))
    named = f"Store: {redis.url} (from NF_REDIS__URL)"
    created = f"Created a new store in {redis.url}, which held none."
    assert run("--create", NF_REDIS__URL=redis.url) == ("1\n", [named, created])
    assert run("--create", NF_REDIS__URL=redis.url) == ("2\n", [named])
    assert not asyncio.run(is_new(RedisSettings(url=redis.url)))


def test_a_read_or_a_dry_run_leaves_an_unused_redis_as_it_was(redis):
    assert invoke("status", "--redis-url", redis.url).exit_code == 1
    assert "Would create" in run("--create", "--dry-run", "--redis-url", redis.url)[1][1]
    assert not redis.keys()
    assert "is it the right store?" in run("--redis-url", redis.url)[1][1]
    assert len(run("--create", "--redis-url", redis.url)[1]) == 1


def test_of_two_flags_the_url_is_used_but_never_replaced(tmp_path, redis):
    both = ("--redis-url", redis.url, "--data-dir", tmp_path / "data")
    output, notes = run("--create", *both)
    assert (output, "--data-dir is not used" in notes[0]) == ("1\n", True)
    refused = invoke("restore", "-", "--replace", *both)
    assert (refused.exit_code, "two stores" in refused.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_servers_obey_the_flag_too_and_say_when_they_make_a_store(spawn, tmp_path, redis):
    data = ("--data-dir", tmp_path / "data")
    env = {"NF_REDIS__URL": redis.url, "NF_REDIS__WAIT_REPLICAS": "1", "NF_REDIS__PASSWORD": "x"}
    server = spawn("serve", *data, "--no-notifier", env=env)
    assert "NF_REDIS__URL is not used" in server.logs[0]["message"]
    assert server.logs[1]["note"] == "created a new, empty store"
    for process in (server, spawn("notifier", *data, env=env)):
        assert {line["store"] for line in process.logs if "store" in line} == {str(data[1])}
    assert json.loads(invoke("status", *data, "--json", env=env).stdout)["topology"] == "embedded"


def test_a_criterion_that_is_given_twice_is_refused(redis):
    result = invoke("bindings", "purge", "--pcf", "a", "--pcf", "b", "--redis-url", redis.url)
    assert (result.exit_code, "give it once" in result.stderr) == (2, True)
