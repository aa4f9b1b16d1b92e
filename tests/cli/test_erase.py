"""`nf erase`, on a call whose peers are never told."""

import asyncio
import json
import os

import pytest

from tests.support.bindings import SUPI, found, register
from tests.support.commands import invoke
from tests.support.rx import PCF1
from tests.support.sessions import AF1, stored


@pytest.fixture
async def node(serve):
    return await serve(history={"enabled": False})


@pytest.fixture
async def erase(node, redis):
    await register(node.http)
    await stored(node.app.services, "a", PCF1)
    return lambda *line: asyncio.to_thread(invoke, "erase", *line, "--redis-url", redis.url)


async def test_erase_has_a_dry_run_says_what_remains_and_can_be_repeated(erase):
    would = await erase("--supi", SUPI.upper(), "--dry-run")
    assert would.stdout == f"Would erase {SUPI} from 1 binding, 1 Rx session.\n"
    done = await erase("--supi", SUPI[5:], "--json")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["dryRun"], result["erased"]["bindings"]) == (0, False, 1)
    (left,) = result["remaining"]
    assert f"Warning: {left['reason']}" in done.stderr
    assert f"{PCF1}, {AF1}" in left["reason"]
    assert "No worker serves Diameter" in left["reason"]
    assert (await erase("--supi", SUPI)).stdout == f"Found nothing of {SUPI} to erase.\n"


async def test_erase_refuses_what_it_cannot_be_sure_of(erase, node):
    for line, message in [
        ((), "give --supi"),
        (("--supi", " "), "the SUPI is empty"),
        (("--supi", SUPI, "--supi", "2"), "give it once"),
        (("--supi", SUPI, "--wait", "-1"), "--wait"),
    ]:
        result = await erase(*line)
        assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == SUPI


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "flags", "status"), [(b"n\n", (), 1), (b"y\n", (), 0), (b"n\n", ("--yes",), 0)]
)
async def test_on_a_terminal_erase_asks_first(erase, node, operator, typed, flags, status):
    ours, theirs = os.openpty()
    os.write(ours, typed)
    result = await operator.run("erase", "--supi", SUPI, *flags, stdin=theirs)
    os.close(ours)
    os.close(theirs)
    assert result.returncode == status
    assert (f"{SUPI} is in 1 binding, 1 Rx session." in result.stderr) == (not flags)
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == (SUPI if status else 204)
