"""`nf history`."""

import asyncio
import json

import pytest

from loadtest.rx.messages import aar
from tests.support.bindings import SUPI
from tests.support.commands import invoke
from tests.support.history import history
from tests.support.rx import PCF1, UE, bind


@pytest.fixture
def run(redis):
    def run(*line, **options):
        return asyncio.to_thread(invoke, "history", *line, "--redis-url", redis.url, **options)

    return run


async def test_the_latest_events_are_printed_oldest_first(core, run):
    await core.pcf()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("p;1", UE))
    await pcscf.ask(aar("p;\x1b[2J", "10.9.0.1"))
    await history(node, 3)

    registered, called = (await run("--supi", f' "{SUPI}", ')).stdout.splitlines()
    assert "bsf.register" in registered
    assert called.endswith(f"[DIAMETER_SUCCESS]  pcf={PCF1} session=p;1")
    assert (await run("--session", "'p;1' ")).stdout == f"{called}\n"
    failed = await run("--errors", "--since", "yesterday 14:05")
    assert failed.stdout.endswith("NOT_AVAILABLE]  reason=no_binding session=p;\\x1b[2J\n")
    assert "A time without a zone is read as" in failed.stderr

    cut = await run("--limit", 2, "--json")
    events = list(map(json.loads, cut.stdout.splitlines()))
    assert [event["result"] for event in events] == ["2001", "5065"]
    assert f"--until {events[0]['time']}" in cut.stderr
    assert (await run("--until", events[0]["time"])).stdout.startswith(f"{registered}\n{called}\n")
    none = await run("--until", "1h")
    assert (none.exit_code, none.stdout, none.stderr) == (1, "", "nf: no event matches\n")
    assert "older than history.max_age" in (await run("--since", "30d")).stderr


async def test_it_says_when_the_history_is_empty_or_off(node, run):
    empty, off = await run(), await run(env={"NF_HISTORY__ENABLED": "false"})
    assert (empty.exit_code, "the history is empty" in empty.stderr) == (1, True)
    assert (off.exit_code, "the history is off" in off.stderr) == (1, True)


async def test_bad_options_are_explained(run):
    for line, message in [
        (("--session", " "), "--session is empty"),
        (("--address", "10.45"), "--address: 10.45 is not"),
        (("--since", "soon"), "--since must be"),
        (("--since", "1h", "--until", "2h"), "--until must not be earlier"),
        (("--supi", "1", "--supi", "2"), "give it once"),
    ]:
        refused = await run(*line)
        assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr


async def test_each_command_takes_pasted_values_and_names_what_it_does_not_understand(core, redis):
    def nf(*line):
        return asyncio.to_thread(invoke, *line, "--redis-url", redis.url)

    await core.pcf()
    node = await core.replica()
    path = await bind(node.http, gpsi="msisdn-491701234567")
    await (await core.pcscf(node)).ask(aar("p;1", UE))
    await history(node, 2)
    ue = (("--gpsi", "0049 170 1234567"), ("--address", f"{UE}:5060"))
    call = (("--session", 'Session-Id: "p;1"'),)
    pcf = (("--pcf", f"'aaa://{PCF1}:3868;transport=tcp'"),)
    for command, options in (
        (("bindings", "find"), ue + pcf),
        (("rx", "list"), ue + call + pcf),
        (("history",), ue + call),
    ):
        for option in options:
            assert SUPI in (await nf(*command, *option)).stdout, (command, option)
    assert SUPI in (await nf("bindings", "delete", "--dry-run", f"Location: <{path}>")).stdout
    for line in ("bindings list", "bindings purge", "rx list", "rx end --yes", "history"):
        odd = await nf(*line.split(), "--supi", "OO101")
        assert (odd.exit_code, "not understood" in odd.stderr) == (2, True), line
    assert "not understood" in (await nf("bindings", "delete", UE)).stderr


async def test_a_search_for_calls_names_a_filter_that_may_be_mistyped(core):
    node = await core.replica()
    await (await core.pcscf(node)).ask(aar("p;1", UE))
    await history(node, 1)

    async def calls(**query):
        return (await node.ops.get("/admin/v1/history/calls", params=query)).json()

    assert len((await calls(reason="No binding", since="2020-01-01 08:00:01,123Z"))["items"]) == 1
    assert (await calls(reason="nobinding"))["notices"] == ["'nobinding' is not a known reason"]
    assert "no PCF is known as 'typo'" in (await calls(pcf="typo"))["notices"][0]
    assert "not understood" in (await calls(supi="bob"))["detail"]
