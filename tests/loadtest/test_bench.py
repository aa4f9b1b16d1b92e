import socket
import subprocess
import sys

import pytest

from loadtest.bench.figure import Figure
from loadtest.processes import clean_environment
from tests.support.bindings import buckets
from tests.support.tools import require


def bench(*arguments):
    require("h2load")
    command = [sys.executable, "-m", "loadtest.bench", "--quick", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=clean_environment())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks pin processes to cores")
def test_every_benchmark_runs_and_leaves_the_peer_as_it_was(spawn, redis, tmp_path):
    peer = spawn("serve", "--redis-url", redis.url)
    result = bench("all", "--peer", peer.url, "--chart", tmp_path / "chart.svg")
    assert result.returncode == 0, result.stderr
    for measure in (
        "against the peer",
        "IPv6",
        "cluster",
        "per binding",
        "Soak",
        "PFD",
        "BDT",
        "Production over",
        "Production mix against the peer",
        "Mix on the embedded store against the peer",
        "Round trips to Redis for a deregistration",
        "a translated AAR",
        "Rx",
        "Console",
        "trace",
        "rate lost to the history",
        "searched by --supi",
    ):
        assert measure in result.stdout
    assert "nf-cluster" in (tmp_path / "chart.svg").read_text()
    assert not buckets(redis)


@pytest.mark.slow
def test_a_peer_that_cannot_be_measured_is_refused_before_anything_runs(spawn, redis):
    only_http1 = spawn("serve", "--redis-url", redis.url).ops_url
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for peer, cause in [
            (f"http://127.0.0.1:{closed.getsockname()[1]}", "Connection refused"),
            (only_http1, "does not answer over HTTP/2"),
            ("http://127.0.0.1:port", "with a port"),
            ("http://[::1", "with a port"),
        ]:
            result = bench("speed", "--peer", peer)
            assert (result.returncode, result.stdout) == (2, ""), result.stderr
            assert cause in result.stderr


def test_a_figure_knows_when_it_misses():
    missed = [Figure("", value, "", at_least=1, at_most=3).missed for value in (0.9, 1, 3, 3.1)]
    assert missed == [True, False, False, True]
