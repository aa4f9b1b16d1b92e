"""What a release stored, every later one serves. Never make these files anew: add a format."""

import contextlib
import copy
import functools
import json
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from loadtest.rx.messages import ASR, RAR, aar, termination
from nf.store.backup.file import read_backup
from nf.store.usability import FORMAT_VERSION
from tests.bdt.consumer import DEGRADATIONS
from tests.support.calls import video
from tests.support.n5 import N5Pcf
from tests.support.node import eventually
from tests.support.receiver import Receiver
from tests.support.rx import PCF1, PCF2

pytestmark = pytest.mark.any_topology

API_ROOT = "http://nf.invalid"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_a_store_of_this_format_is_served_whole(serve, operator, version):
    backup = Path(__file__).with_name(f"format-{version}.backup")
    expected = json.loads(backup.with_suffix(".json").read_text())
    await operator.text("restore", backup)
    # Without background work nothing expires, and no subscriber is called.
    node = await serve(jobs=False, notifier={"enabled": False}, server={"api_root": API_ROOT})

    for path, answer in expected["answers"].items():
        assert (await node.http.get(path)).json() == answer, path
    assert (await node.ops.get(DEGRADATIONS)).json() == expected["degradations"]
    for producer in node.app.producers:
        claims, _ = await producer.outbox.claim(10, lease=60)
        bodies = {c.subscription: (await producer.prepare(c.subscription)).body for c in claims}
        waiting = {name: json.loads(body) for name, body in bodies.items()}
        assert waiting == expected["waiting"].get(producer.outbox.name, {})
    for path in expected["deletable"]:
        assert (await node.http.delete(path)).status_code == 204, path


# This backup was taken by commit 61a18e2 itself, and its JSON has what that release answered and
# was trying to deliver. Its calls were given thirty years to live. Four PCFs hold one call each.
# The first with N5 also holds the session of a call that has ended, which it refused to delete.
WITH_CALLS = Path(__file__).with_name("release-0.1.0.backup")
RECORDED = json.loads(WITH_CALLS.with_suffix(".json").read_text())
SUBSCRIBERS_PORT = 11773


def contents(backup):
    """The members of each key of a backup. A binding has only its id: a restore adds its terms."""
    found = {}
    with backup.open("rb") as file:
        for entry in (e for frame in read_backup(file, backup.name) for g in frame for e in g):
            members = entry.elements
            if entry.key.startswith(b"nf:b:"):
                members = members[::2]
            elif entry.kind in ("hash", "zset"):
                members = zip(members[::2], members[1::2], strict=True)
            found[entry.key] = entry.kind, entry.ttl > 0, sorted(members)
    return found


async def test_a_backup_of_0_1_0_is_restored_whole(serve, operator, tmp_path):
    assert (await operator.json("restore", WITH_CALLS))["counts"] == RECORDED["counts"]
    await operator.text("backup", tmp_path / "again")
    saved, restored = contents(WITH_CALLS), contents(tmp_path / "again")
    assert {key: restored.get(key) for key in saved} == saved

    node = await serve(jobs=False, notifier={"enabled": False}, server={"api_root": API_ROOT})
    for path, answer in RECORDED["answers"].items():
        assert (await node.http.get(path)).json() == answer, path
    assert (await node.ops.get(DEGRADATIONS)).json() == RECORDED["degradations"]
    for path in RECORDED["deletable"]:
        assert (await node.http.delete(path)).status_code == 204, path


@pytest.fixture
async def recorded_peers():
    """The subscribers and the PCFs with N5, on the ports that the backup names.

    A test that runs beside this one may hold those ports for a while.
    """
    pcfs = {url: N5Pcf(port=urlsplit(url).port) for url in RECORDED["applicationSessions"]}
    async with contextlib.AsyncExitStack() as stack:

        async def listens(peer):
            with contextlib.suppress(OSError):
                return await stack.enter_async_context(peer)

        for peer in (*pcfs.values(), subscribers := Receiver(port=SUBSCRIBERS_PORT)):
            await eventually(functools.partial(listens, peer), 200)
        for url, pcf in pcfs.items():
            pcf.sessions = copy.deepcopy(RECORDED["applicationSessions"][url])
        yield subscribers, pcfs


@pytest.mark.slow
async def test_the_calls_and_the_notifications_in_a_backup_of_0_1_0_go_on(
    recorded_peers, core, operator
):
    subscribers, pcfs = recorded_peers
    pcfs |= {host: await core.keeping_pcf(host) for host in (PCF1, PCF2)}
    calls = RECORDED["calls"]
    for call in calls.values():
        pcfs[call["pcf"]].sessions.setdefault(call["name"], call["ue"])

    def held():
        return {(name, session) for name, pcf in pcfs.items() for session in pcf.sessions}

    await operator.text("restore", WITH_CALLS)
    node = await core.replica(n5=True, timeout=20, session_lifetime=10**9)
    pcscf = await core.pcscf(node)
    live = {(call["pcf"], call["name"]) for call in calls.values()}
    await eventually(lambda: held() == live)

    for session, call in calls.items():
        pcf, name = pcfs[call["pcf"]], call["name"]
        answer = await pcscf.ask(aar(session, "", video(ue=call["ue"], Flow_Status=4)))
        assert answer.result == 2001
        if isinstance(pcf, N5Pcf):
            media = pcf.sessions[name]["medComponents"]
            assert {n for n in media if media[n].get("fStatus") != "REMOVED"} == {"1"}
            callback = pcf.sessions[name]["evSubsc"]
            callback["notifUri"] = callback["notifUri"].replace(API_ROOT, node.url)
            assert await pcf.notify("ACCESS_TYPE_CHANGE", accessType="3GPP_ACCESS") == 204
            assert pcscf.requests(RAR)[-1]["Session-Id"] == session
        else:
            assert answer["Origin-Host"] == call["pcf"]
        assert (await pcscf.ask(termination(session))).result == 2001
        live.remove((call["pcf"], name))
        await eventually(lambda: held() == live)
    assert not pcscf.requests(ASR)

    # The warnings of BDT are not awaited, since none is sent of a window that has passed.
    owed = [(path, RECORDED["notifications"][path]) for path in ("/nef", "/smf", "/pfd-af")]
    await eventually(
        lambda: all(each in [(r.path, r.json) for r in subscribers.requests] for each in owed)
    )
