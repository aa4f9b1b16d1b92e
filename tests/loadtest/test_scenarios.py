"""Locust runs as a process of its own: importing it would patch this one for gevent."""

import asyncio
import re
import sys

import pytest

from loadtest.stores import free_port
from tests.support.bindings import buckets
from tests.support.keys import Authority
from tests.support.node import eventually, metric

BRIEF = ("--run-time", "3", "--spawn-rate", "100")


@pytest.fixture
async def scenarios(tmp_path, pytestconfig):
    """Gives the exit status and the output."""
    processes = []

    async def run(*arguments):
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "loadtest.scenarios", "--html", tmp_path / "new" / "out.html"),
            *map(str, arguments),
            cwd=pytestconfig.rootpath,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        processes.append(process)
        output, _ = await process.communicate()
        return process.returncode, output.decode()

    yield run
    for process in processes:
        if process.returncode is None:
            process.terminate()


@pytest.mark.slow
async def test_one_command_runs_every_scenario_on_both_protocols(scenarios, tmp_path):
    status, output = await scenarios(*BRIEF, "--pace", "5")
    assert status == 0, output
    report = (tmp_path / "new" / "out.html").read_text()
    for name in ("discover IPv4", "deregister", "fetch one", "fan-out", "release policy"):
        assert name in report
    for protocol in ("http1", "http2"):
        for name in ("discover IPv4", "deregister", "subscribe", "release policy"):
            assert re.search(rf"^{protocol} +{name} +[1-9]", output, re.MULTILINE), output


@pytest.mark.slow
async def test_a_distributed_run_outlasts_its_connections_and_cleans_up(scenarios, serve, redis):
    node = await serve(server={"max_connection_age": 0.5}, redis={"timeout": 10})
    port, retired = free_port(), metric("nf_connections_ended_total", reason="age")
    master = ("--master", "--expect-workers", 2, "--master-bind-port", port)
    runs = await asyncio.gather(
        scenarios("--host", node.url, *BRIEF, "--users", 17, *master),
        *(scenarios("--worker", "--master-port", port) for _ in range(2)),
    )
    assert [status for status, _ in runs] == [0, 0, 0], runs
    assert metric("nf_connections_ended_total", reason="age") > retired
    await eventually(lambda: not buckets(redis))
    assert (await node.http.get("/nnef-pfdmanagement/v1/applications")).json() == []


@pytest.mark.slow
async def test_a_wrong_answer_with_the_right_status_fails_the_run(scenarios, receiver):
    def respond(request):
        if request.method == "POST":
            return 201, request.json, {"location": "/binding"}
        if request.method == "DELETE":
            return 204
        return 200, {**receiver.requests[0].json, "pcfFqdn": "wrong.example.org"}

    receiver.respond = respond
    status, output = await scenarios(
        "--host", receiver.url, *BRIEF, "--users", 1, "--protocol", "http2", "SessionChurn"
    )
    assert status == 1
    assert "wrong content" in output


@pytest.mark.slow
async def test_both_protocols_work_over_tls(scenarios, serve, tmp_path, monkeypatch):
    authority = Authority(tmp_path, "core")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.file))
    node = await serve(tls=authority.issue("nf").settings)
    status, output = await scenarios("--host", node.url, *BRIEF, "--users", 2, "SessionChurn")
    assert status == 0, output
    assert len(re.findall(r"^http[12] +deregister", output, re.MULTILINE)) >= 2
