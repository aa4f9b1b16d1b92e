"""`nf rx`, on sessions whose peers are never told."""

import asyncio
import json
import os

import pytest

from tests.support.commands import invoke
from tests.support.rx import PCF1
from tests.support.sessions import AF1, N5, announced, connection, stored, ue

ESCAPING = "b\x1b[2J\n"


@pytest.fixture
async def rx(node, redis):
    await stored(node.app.services, "a", PCF1, who=ue(1))
    await stored(node.app.services, ESCAPING, N5, who=ue(2))
    return lambda *line: asyncio.to_thread(invoke, "rx", *line, "--redis-url", redis.url)


async def test_list_shows_a_peer_s_text_as_text_and_says_when_there_is_more(rx, node):
    rows = [line.split() for line in (await rx("list")).stdout.splitlines()[1:]]
    assert sorted(row[:2] + row[3:] for row in rows) == [
        ["a", "routed", "10.45.0.1", ue(1).supi, AF1, PCF1],
        [r"b\x1b[2J\n", "translated", "10.45.0.2", ue(2).supi, AF1, N5],
    ]
    cut = await rx("list", "--limit", 1, "--json")
    assert (len(json.loads(cut.stdout)), "more than 1" in cut.stderr) == (1, True)
    assert (await rx("list", "--limit", 2)).stderr == ""
    assert (await rx("list", "--supi", 7)).stdout == "No Rx session matches.\n"


async def test_end_has_a_dry_run_and_warns_if_no_worker_can_tell_the_peers(rx, store):
    would = await rx("end", "--pcscf", AF1, "--dry-run")
    assert would.stdout == "Would end 2 sessions.\n"
    assert f"  a 10.45.0.1 {ue(1).supi} from {AF1} at {PCF1}\n" in would.stderr
    assert "\x1b" not in would.stderr
    assert "Warning: no worker serves Diameter" in would.stderr
    async with announced(store, connection(AF1)):
        done = await rx("end", "--pcf", f"{N5}/", "--json")
    assert json.loads(done.stdout) == {
        "sessions": 1,
        "dryRun": False,
        "workers": 1,
        "redirected": 0,
    }
    assert "Warning" not in done.stderr
    assert "ending:operator" in (await rx("list", "--pcf", N5)).stdout
    assert (await rx("end", "--pcf", N5)).stdout == "Ended 0 sessions.\n"


async def test_end_refuses_what_it_cannot_be_sure_of(rx):
    for line, status, message in [
        ((), 2, "give --address"),
        (("--pcscf", AF1, "--pcf", ""), 2, "the filter pcf is empty"),
        (("--pcf", PCF1, "--pcf", N5), 2, "give it once"),
        (("--address", "10.45"), 2, "--address: 10.45 is not"),
        (("--pcf", "pcf9"), 1, f"no PCF is known as 'pcf9'; the known ones are {N5}, {PCF1}"),
    ]:
        result = await rx("end", *line)
        assert (result.exit_code, message in result.stderr) == (status, True), result.stderr
    assert "ending" not in (await rx("list")).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "flags", "status", "out"),
    [(b"n\n", (), 1, ""), (b"y\n", (), 0, "Ended 1"), (b"n\n", ("--yes",), 0, "Ended 1")],
)
async def test_on_a_terminal_end_asks_first(rx, operator, typed, flags, status, out):
    ours, theirs = os.openpty()
    with open(ours, "wb", buffering=0) as keyboard, open(theirs, "rb") as terminal:  # noqa: ASYNC230
        keyboard.write(typed)
        result = await operator.run("rx", "end", "--pcf", PCF1, *flags, stdin=terminal)
    assert (result.returncode, result.stdout.strip()[:7]) == (status, out)
    assert ("End 1 session?" in result.stderr) == (not flags)
    assert ("ending" in (await rx("list")).stdout) == (status == 0)
