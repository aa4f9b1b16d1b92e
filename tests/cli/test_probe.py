import asyncio
import json
import os
import signal
import socket

import pytest

from loadtest.processes import NF, clean_environment
from loadtest.stores import free_port, wait_until
from tests.support.commands import invoke
from tests.support.receiver import Receiver

PFDS = "applicationId,pfdId,domainNames\nvidéo & co,1,video.example.org\n"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--url", "ftp://127.0.0.1"], "--url must look like"),
        (["--url", ""], "--url must look like"),
        (["--timeout", "soon"], "--timeout must be a duration"),
        (["--timeout", "nan"], "--timeout must be more than 0"),
        (["--token-file", __file__], "is no JWT with a scope"),
        (["--client-key", __file__], "needs --client-cert"),
    ],
)
def test_bad_input_is_named(arguments, words, tmp_path):
    result = invoke("probe", "--data-dir", tmp_path, *arguments)
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr


def test_a_store_that_is_not_there_fails_and_is_not_started(tmp_path):
    for store in (("--data-dir", tmp_path), ("--redis-url", f"redis://127.0.0.1:{free_port()}")):
        result = invoke("probe", *store)
        assert (result.exit_code, result.stdout.split()[:2]) == (1, ["FAILED", "store"])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_it_finds_real_replicas_and_names_the_one_that_hangs(spawn, nf, tmp_path):
    home, store = {"HOME": str(tmp_path)}, ("--data-dir", tmp_path / "data")
    diameter = {"NF_DIAMETER__ENABLED": "true", "NF_DIAMETER__ORIGIN_HOST": "bsf.5gc.test"}
    server = spawn("serve", *store, env=home | diameter)
    notifier = spawn("notifier", *store, env=home)
    (tmp_path / "pfds.csv").write_text(PFDS)
    assert nf("pfd", "apply", tmp_path / "pfds.csv", *store).returncode == 0

    result = nf("probe", *store, "--json", "--timeout", 30)
    report = json.loads(result.stdout)
    assert (result.returncode, report["ok"]) == (0, True)
    steps = {(s["target"].rpartition("/")[2], s["step"]): s for s in report["steps"]}
    own = [
        (step, s["outcome"]) for (pid, step), s in steps.items() if pid == str(server.process.pid)
    ]
    names = ("connect", "register", "discover", "remove", "pfds", "diameter")
    assert own == [(name, "ok") for name in names]
    assert steps[str(server.process.pid), "pfds"]["detail"] == "1 PFD of 1 application"
    assert steps[str(notifier.process.pid), "connect"]["outcome"] == "skipped"
    assert not [line for line in server.logs if line["level"] != "info" and "peer" in line]

    (worker,) = server.workers
    os.kill(worker, signal.SIGSTOP)
    try:
        result = nf("probe", *store, "--timeout", "4s")
    finally:
        os.kill(worker, signal.SIGCONT)
    assert result.returncode == 1
    assert f"FAILED   connect   {socket.gethostname()}/{server.process.pid}  no" in result.stdout


@pytest.mark.slow
def test_a_replica_that_is_stopped_in_order_is_skipped(spawn, nf, redis):
    store = ("--redis-url", redis.url)
    leaving = spawn("serve", *store, env={"NF_SERVER__SHUTDOWN_DELAY": "60"})
    leaving.process.terminate()
    wait_until(lambda: "stopping" in leaving.output, "the signal")
    (worker,) = leaving.workers
    os.kill(worker, signal.SIGSTOP)
    try:
        result = nf("probe", *store)
    finally:
        os.kill(worker, signal.SIGCONT)
    outcomes = {line.split()[1]: line.split()[0] for line in result.stdout.splitlines()}
    assert (outcomes["connect"], outcomes["replicas"]) == ("skipped", "FAILED")
    assert "the replica is stopping" in result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_does_not_keep_it_from_removing_its_binding(node, redis, number):
    async def respond(request):
        if request.method != "GET":
            process.send_signal(number)
        await asyncio.sleep(0.2)
        reply = await node.http.request(
            request.method, request.path, json=request.json if request.body else None
        )
        return reply.status_code, reply.content, {"location": reply.headers.get("location", "-")}

    async with Receiver(respond) as proxy:
        arguments = ("probe", "--redis-url", redis.url, "--url", proxy.url, "--timeout", "30")
        pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(
            *NF, *arguments, env=clean_environment(), **pipes
        )
        output, errors = await process.communicate()
    assert (process.returncode, errors.splitlines()[-1]) == (1, b"nf: the probe was interrupted")
    assert b"ok       remove" in output
