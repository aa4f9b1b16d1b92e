"""`nf serve` as a real process."""

import asyncio
import contextlib
import json
import os
import pty
import signal
import socket
import subprocess

import h2.events
import httpx
import pytest

from loadtest.processes import NF, clean_environment
from loadtest.stores import free_port, wait_until
from tests.support.bindings import BINDINGS, SUPI, binding, found, register
from tests.support.node import client, eventually
from tests.support.tools import require
from tests.support.wire import rest_of, socket_to, wire_to

ADDRESS = f"{BINDINGS}?ipv4Addr=10.45.0.2"


def get(url):
    return httpx.get(url, trust_env=False, verify=False, timeout=20)


def gone(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] in ("", "Z")


def test_what_one_process_registers_another_finds_with_curl_and_nghttp(spawn, redis):
    require("curl", "nghttp")
    one, other = (spawn("serve", "--redis-url", redis.url) for _ in range(2))
    curl = ["curl", "-sSf", "--noproxy", "*"]
    for n, protocol in enumerate(["--http1.1", "--http2-prior-knowledge"]):
        body = binding(ipv4Addr=f"10.45.0.{n}")
        post = ["-H", "content-type: application/json", "-d", json.dumps(body)]
        subprocess.run([*curl, protocol, *post, one.url + BINDINGS], check=True)
        for command in ([*curl, "--http1.1"], [*curl, "--http2-prior-knowledge"], ["nghttp"]):
            url = f"{other.url}{BINDINGS}?ipv4Addr=10.45.0.{n}"
            assert json.loads(subprocess.check_output([*command, url])) == body
    assert SUPI not in one.output + other.output


@pytest.mark.parametrize("name", ["data dir", "d" * 120], ids=["short path", "long path"])
async def test_after_kill_9_the_same_command_has_every_binding(spawn, tmp_path, name):
    command = ["serve", "--data-dir", tmp_path / name, "--workers", 2]
    command += ["--port", free_port(), "--ops-port", free_port()]
    first = spawn(*command)
    async with client(first.url, checked=False) as http:
        await asyncio.gather(*(register(http, ipv4Addr=f"10.45.0.{n}") for n in range(100)))
        children = first.children
        first.kill()

    second = spawn(*command)
    async with client(second.url, checked=False) as http:
        for n in range(100):
            assert await found(http, ipv4Addr=f"10.45.0.{n}") == "pcf.example.org"
    assert len(children) == 3
    await eventually(lambda: all(map(gone, children)))
    assert second.logs[0]["store"] == str(tmp_path / name)
    assert second.stop() == 0


@pytest.mark.slow
async def test_the_embedded_server_is_private_and_comes_back(spawn, tmp_path, nf):
    server = spawn("serve", "--data-dir", tmp_path / "data")
    assert not [path for path in (tmp_path / "data").rglob("*.aof") if path.stat().st_mode & 0o77]
    rival = nf("serve", "--data-dir", tmp_path / "data", "--port", 0, "--ops-port", 0)
    assert (rival.returncode, "is in use by another nf" in rival.stderr) == (2, True)

    async with client(server.url) as http:
        await register(http)
        (store,) = set(server.children) - set(server.workers)
        os.kill(store, signal.SIGKILL)
        await eventually(lambda: gone(store))
        await eventually(lambda: get(f"{server.ops_url}/readyz").status_code == 200)
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"


def test_workers_share_the_port_are_replaced_and_report_together(spawn, redis):
    server = spawn("serve", "--redis-url", redis.url, "--workers", 2)

    def ask_and_count():
        assert {get(server.url + ADDRESS).status_code for _ in range(20)} == {204}
        return server.metric("nf_requests_total", operation="discover", status="204")

    assert ask_and_count() == 20
    for victim in server.workers:
        os.kill(victim, signal.SIGKILL)
    wait_until(lambda: server.metric("nf_worker_restarts_total") == 2, "the deaths")
    assert ask_and_count() == 40
    wait_until(lambda: server.metric("nf_workers") == 2, "new workers")
    assert server.metric("nf_build_info") == 1


async def test_sigterm_goes_unready_then_sends_goaway_then_drains(spawn, tmp_path):
    server = spawn("serve", "--data-dir", tmp_path, env={"NF_SERVER__SHUTDOWN_DELAY": "1"})
    assert get(f"{server.ops_url}/readyz").status_code == 200
    async with wire_to(httpx.URL(server.url).port) as wire:
        stream = wire.request("POST", BINDINGS, [("content-type", "application/json")], end=False)
        await wire.until(h2.events.SettingsAcknowledged)
        server.process.terminate()
        await eventually(lambda: get(f"{server.ops_url}/readyz").status_code == 503)
        assert get(f"{server.ops_url}/healthz").status_code == 200

        wire.h2.send_data(stream, json.dumps(binding()).encode(), end_stream=True)
        rest_of_request, frames = wire.h2.data_to_send(), []
        with contextlib.suppress(asyncio.IncompleteReadError):
            while frame := await wire.frame():
                frames.append((frame[3], frame[9:]))
                if frames[-1] == (7, b"\x7f\xff\xff\xff\0\0\0\0"):
                    wire.writer.write(rest_of_request)
    assert [json.loads(data) for kind, data in frames if kind == 0] == [binding()]
    assert (7, stream.to_bytes(4) + bytes(4)) in frames
    assert server.process.wait(20) == 0


def test_without_redis_it_is_alive_but_not_ready(spawn):
    server = spawn("serve", "--redis-url", f"redis://:hunter2@127.0.0.1:{free_port()}")
    statuses = [get(f"{server.ops_url}/{path}").status_code for path in ("healthz", "readyz")]
    assert statuses == [200, 503]
    assert get(server.url + ADDRESS).headers["retry-after"] == "1"
    assert server.metric("nf_redis_errors_total", kind="unavailable") > server.metric("nf_redis_up")
    assert "hunter2" not in server.output


def test_the_format_version_is_recorded_and_a_newer_one_refused(spawn, redis, nf):
    assert spawn("serve", "--redis-url", redis.url).stop() == 0
    assert redis.servers[0].call("GETSET", "nf:format", 2) == b"1"
    refused = nf("serve", "--redis-url", redis.url, "--port", 0, "--ops-port", 0)
    assert (refused.returncode, "format version 2" in refused.stderr) == (2, True)


def test_a_port_in_use_is_refused_even_if_it_could_be_shared(nf, redis):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        port = taken.getsockname()[1]
        refused = nf("serve", "--redis-url", redis.url, "--port", port, "--workers", 2)
    assert refused.stderr == f"nf: cannot listen on 127.0.0.1:{port}: Address already in use\n"


def test_a_terminal_gets_readable_logs_and_ctrl_c_stops_cleanly(tmp_path):
    ours, theirs = pty.openpty()
    command = [*NF, "serve", "--data-dir", tmp_path, "--port", "0", "--ops-port", "0"]
    process = subprocess.Popen(command, stderr=theirs, env=clean_environment())
    os.close(theirs)
    try:
        with open(ours) as terminal:
            line = terminal.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0
    finally:
        process.kill()
    assert "is running  sbi=http://127.0.0.1:" in line
    assert f"store={tmp_path}" in line


@pytest.mark.slow
def test_a_hung_worker_is_replaced(spawn, redis):
    server = spawn("serve", "--redis-url", redis.url)
    (worker,) = server.workers
    os.kill(worker, signal.SIGSTOP)
    try:
        wait_until(lambda: gone(worker), "the worker's end", 60)
    finally:
        if not gone(worker):
            os.kill(worker, signal.SIGKILL)
    assert get(server.url + ADDRESS).status_code == 204


async def test_a_malformed_request_reaches_no_log_on_either_port(spawn, redis):
    server = spawn("serve", "--redis-url", redis.url)
    for url in (server.url, server.ops_url):
        async with socket_to(httpx.URL(url).port) as (reader, writer):
            writer.write(b"GET / HTTP/1.1\r\nauthorization: Bearer hunter2\x01\r\n\r\n")
            assert b"INVALID_MSG_FORMAT" in await rest_of(reader)
    assert "hunter2" not in server.output
