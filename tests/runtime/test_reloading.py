"""Reloading the settings, in one process and in real replicas."""

import asyncio
import configparser
import contextlib
import os
import shlex
import signal
import subprocess
import sys

import pytest

from loadtest.processes import NF
from loadtest.rx.messages import BSF, DPR, aar
from loadtest.stores import wait_until
from nf.app import App
from nf.config import Sources
from nf.notifier.guard import ForbiddenTargetError
from nf.notifier.producer import Delivery
from nf.ops.component import running
from nf.runtime import reloading
from nf.runtime.changes import with_values
from nf.services import open_services
from tests.deploy.files import BIN, DEPLOY
from tests.support.bindings import found, register
from tests.support.node import client, eventually, metric
from tests.support.receiver import Receiver
from tests.support.rx import PCF1, PCF2, UE, outcome
from tests.support.settings import load

RELOADED = "the settings are reloaded"
REFUSED = "the settings file is refused, and nothing changes"
FIRST = '# Ours.\n[notifier]\nallow = ["smf1"]\n'
SECOND = FIRST.replace("smf1", "smf2")


@pytest.fixture
def file(tmp_path):
    """Mounted as Kubernetes mounts a ConfigMap."""
    (tmp_path / "one").mkdir()
    (tmp_path / "one/nf.toml").write_text(FIRST)
    (tmp_path / "..data").symlink_to("one")
    (tmp_path / "nf.toml").symlink_to("..data/nf.toml")
    return tmp_path / "nf.toml"


@pytest.fixture
async def watched(file, monkeypatch):
    """`await watched()`: an App, whose settings follow the file with short waits."""
    for name in ("_LOOK_SECONDS", "_SETTLE_SECONDS", "_SHRUNK_SETTLE_SECONDS"):
        monkeypatch.setattr(reloading, name, 0.02)
    monkeypatch.setattr("nf.base.logs.set_level", lambda settings: None)
    async with contextlib.AsyncExitStack() as stack:

        async def start(environment=None, flags=None):
            flags = {"redis.url": "unix:///unused", **(flags or {})}
            sources = Sources.of(str(file), environment or {}, flags)
            opening = open_services(load(*sources[:3]), "unix:///unused")
            app = App(await stack.enter_async_context(opening))
            reloader = reloading.SettingsReloader(sources)
            stack.callback(asyncio.get_running_loop().remove_signal_handler, signal.SIGHUP)
            await stack.enter_async_context(running([lambda: reloader.run(app, None)]))
            return app

        yield start


async def logged(caplog, message):
    found = await eventually(lambda: [r for r in caplog.records if r.getMessage() == message])
    return found[-1]


def renamed(file):
    (new := file.with_name("new")).write_text(SECOND)
    new.replace(file)


def swapped(file):
    (two := file.with_name("two")).mkdir()
    (two / "nf.toml").write_text(SECOND)
    (link := file.with_name("..new")).symlink_to("two")
    link.replace(file.with_name("..data"))


@pytest.mark.parametrize("save", [lambda file: file.write_text(SECOND), renamed, swapped])
async def test_a_change_is_noticed_however_the_file_is_saved(watched, file, caplog, save):
    app = await watched()
    save(file)
    assert (await logged(caplog, RELOADED)).applied == "notifier.allow"
    assert app.services.guard.lists_name("smf2")
    assert not app.services.guard.lists_name("smf1")


async def test_a_file_that_has_shrunk_is_given_longer_unless_sighup_comes(
    watched, file, caplog, monkeypatch
):
    app = await watched()
    monkeypatch.setattr(reloading, "_SHRUNK_SETTLE_SECONDS", 600)
    file.write_text("[notifier]\n")
    await asyncio.sleep(0.2)
    assert app.settings.notifier.allow == ("smf1",)
    signal.raise_signal(signal.SIGHUP)
    await logged(caplog, RELOADED)
    assert app.settings.notifier.allow == ()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SECOND[:-3], "not valid TOML"),
        (SECOND + '[log]\nlevel = "loud"', "log.level"),
        (SECOND + "via_scp = true", "needs nrf.scp_uri"),
        (SECOND + '[diameter]\nfallback = ["pcf.test"]', "neither an identity"),
        (SECOND + '[tls]\nca_file = "absent.pem"', "cannot read absent.pem"),
        ("", "is empty"),
        ("# Ours.\n \n", "is empty"),
        (None, "cannot read"),
    ],
)
async def test_a_bad_file_changes_nothing_until_it_is_mended(watched, file, caplog, text, reason):
    app = await watched()
    before = app.settings
    file.unlink() if text is None else file.write_text(text)
    assert reason in (await logged(caplog, REFUSED)).reason
    assert (app.settings, metric("nf_settings_reload_failed")) == (before, 1)
    file.write_text(SECOND)
    await logged(caplog, RELOADED)
    assert (app.settings.notifier.allow, metric("nf_settings_reload_failed")) == (("smf2",), 0)


async def test_what_needs_a_restart_is_named_without_its_value_until_undone(watched, file, caplog):
    app = await watched({"NF_LOG__LEVEL": "error"}, {"server.workers": 3})
    more = '[ops]\nadmin_token = "hunter2"\n[log]\nlevel = "debug"\n[server]\nworkers = 2'
    file.write_text(SECOND + more)
    pending = await logged(caplog, "some changed settings need a restart")
    done = await logged(caplog, RELOADED)
    assert (pending.settings, metric("nf_settings_restart_pending")) == ("ops.admin_token", 1)
    assert (done.applied, done.set_by_environment_or_flag) == ("notifier.allow", "log.level")
    assert (app.settings.log.level, app.settings.ops.admin_token) == ("error", "")
    assert "hunter2" not in str([vars(record) for record in caplog.records])
    file.write_text(SECOND)
    await eventually(lambda: not metric("nf_settings_restart_pending"))


async def test_an_open_connection_to_a_name_obeys_the_new_notifier_allow(node):
    async with Receiver() as receiver:
        delivery = Delivery(receiver.url.replace("127.0.0.1", "localhost"), b"{}")

        async def post(*allow):
            node.app.reconfigure(with_values(node.app.settings, {"notifier.allow": allow}))
            return await node.app.services.poster.post(delivery)

        assert [(await post(*allow)).status for allow in ([], ["127.0.0.1", "::1"])] == [204] * 2
        assert receiver.connections == 1
        with pytest.raises(ForbiddenTargetError):
            await post("127.0.0.2")
        assert (await post("localhost")).status == 204


def lines(process, message):
    return [line for line in process.logs if line["message"] == message]


@pytest.mark.slow
async def test_every_worker_follows_the_file_and_so_does_one_that_starts_later(
    spawn, core, redis, file
):
    def write(pcf, level):
        file.write_text(
            f'[log]\nlevel = "{level}"\n[diameter]\nenabled = true\norigin_host = "{BSF}"\n'
            f'fallback = ["{pcf}"]\npcfs = {{"{pcf}" = "{core.listed[pcf]}"}}\n'
        )

    first, second = await core.pcf(), await core.pcf(PCF2)
    write(PCF1, "info")
    process = spawn("serve", "--config", file, "--redis-url", redis.url, "--workers", "2")
    pcscf = await core.pcscf(None, port=process.diameter_port)
    await eventually(lambda: len(first.usable) == 2)
    write(PCF2, "error")
    await eventually(lambda: len(second.usable) == len(first.requests(DPR)) == 2)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF2)
    (done,) = await eventually(lambda: lines(process, RELOADED))
    assert done["applied"] == "log.level, diameter.pcfs, diameter.fallback"
    async with client(process.ops_url, http2=False, checked=False) as ops:
        assert (await ops.get("/admin/v1/config")).json()["diameter"]["fallback"] == [PCF2]

    file.write_text("[diameter")
    process.process.send_signal(signal.SIGHUP)
    await eventually(lambda: process.metric("nf_settings_reload_failed") == 1)
    for worker in process.workers:
        os.kill(worker, signal.SIGKILL)
    await eventually(lambda: len(second.links) == 4 and len(second.usable) == 2, 60)
    pcscf = await core.pcscf(None, port=process.diameter_port)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF2)
    assert len(first.links) == len(lines(process, "a Diameter peer is connected")) - 1 == 2


@pytest.mark.slow
@pytest.mark.any_topology
async def test_the_probe_passes_only_once_the_file_is_in_force(spawn, nf, core, redis, file):
    def write(target, more=""):
        pcfs = ", ".join(f'"{name}" = "{address}"' for name, address in core.listed.items())
        target.write_text(
            f'[redis]\nurl = "{redis.url}"\ntimeout = 20\n[diameter]\nenabled = true\n'
            f'origin_host = "{BSF}"\ntimeout = 20\npcfs = {{{pcfs}}}\n{more}'
        )

    def probe(settings):
        return asyncio.to_thread(nf, "probe", "--config", settings, "--timeout", "30")

    first = await core.pcf()
    write(file)
    process = spawn("serve", "--config", file, "--workers", "2")
    pcscf = await core.pcscf(None, port=process.diameter_port)
    second = await core.pcf(PCF2)
    second.takes_one_connection = True
    write(draft := file.with_name("draft.toml"))
    result = await probe(draft)
    assert (result.returncode, "no replica has it" in result.stdout, second.links) == (1, True, [])

    write(file, f'fallback = ["{PCF2}"]')
    await eventually(lambda: second.usable and lines(process, RELOADED))
    result = await probe(file)
    assert (result.returncode, "a DWR on 1 of 1 connection" in result.stdout) == (0, True)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF2)
    assert {link.greeting["Origin-Host"] for link in second.links if link.greeting} == {BSF}
    assert (len(first.links), len(pcscf.links)) == (2, 1)


@pytest.mark.slow
async def test_sighup_to_every_process_ends_none(spawn, tmp_path):
    process = spawn("serve", "--data-dir", tmp_path)
    async with client(process.url) as http:
        await register(http)
        children = process.children
        process.process.send_signal(signal.SIGHUP)
        for leader in children:
            os.killpg(leader, signal.SIGHUP)
        await eventually(lambda: "no settings file to reload" in process.output)
        assert await found(http, ipv4Addr=UE)
    assert (process.children.keys(), process.stop()) == (children.keys(), 0)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["serve", "notifier"])
def test_sighup_during_the_imports_ends_no_replica(command, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "def hang_up(event, about):\n"
        "    if event == 'import' and about[0] == 'click':\n"
        "        print('hanging up')\n"
        "        signal.raise_signal(signal.SIGHUP)\n"
        "sys.addaudithook(hang_up)\n"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    result = subprocess.run([*NF, command, "--help"], env=env, capture_output=True, text=True)
    assert (result.returncode, result.stdout[:10]) == (0, "hanging up")


@pytest.mark.slow
def test_the_units_reload_reaches_a_notifier_only_with_a_good_file(spawn, redis, file):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "systemd/nf.service")
    command = unit["Service"]["ExecReload"].replace("/opt/nf/bin", str(BIN))
    command = shlex.split(command.replace("/etc/nf/nf.toml", str(file)))
    process = spawn("notifier", "--config", file, "--redis-url", redis.url)
    env = {**os.environ, "MAINPID": str(process.process.pid), "HOME": str(file.parent)}
    assert subprocess.run(command, env=env, capture_output=True).returncode == 0
    wait_until(lambda: lines(process, RELOADED), "the reload")
    assert lines(process, RELOADED)[0]["applied"] == "nothing"
    file.write_text(SECOND + "[")
    assert subprocess.run(command, env=env, capture_output=True).returncode == 2
    file.write_text(SECOND)
    wait_until(lambda: lines(process, RELOADED)[-1]["applied"] == "notifier.allow", "the change")
