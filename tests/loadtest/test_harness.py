import json
import subprocess
import sys
from typing import get_args

import pytest

from loadtest.faults import partitions
from loadtest.faults.sites import network
from loadtest.faults.steady.history import Request
from loadtest.faults.voice.peers import PeerFault
from tests.support.tools import lacking

SENTINEL = ["restore", "kill-primary", "switchover", "cut-primary"]


def harness(pytestconfig, topology, faults, *options):
    if reason := (network if topology == "sites" else partitions).why_impossible():
        lacking(reason)
    arguments = ["--topology", topology, *options, *(f"--fault={fault}" for fault in faults)]
    command = [sys.executable, "-m", "loadtest.faults", "--json", *arguments]
    run = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert run.stdout, run.stderr
    return run.returncode, json.loads(run.stdout)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("topology", "faults"), [("cluster", []), ("sentinel", SENTINEL)], ids=["cluster", "sentinel"]
)
def test_nothing_acknowledged_is_lost(topology, faults, pytestconfig):
    status, report = harness(pytestconfig, topology, faults)
    assert (status, report["findings"][:10]) == (0, [])
    assert [set(trial["requests"]) for trial in report["trials"]] == [set(get_args(Request))]
    assert all(sent for sent, _ in report["requests"].values())
    assert report["requests"]["kill-primary"][1], "the failover went unnoticed"
    assert report["requests"]["cut-primary"][1], "the partition went unnoticed"
    assert all(acknowledged for acknowledged, _ in report["writes"].values())
    assert report["notifications"]
    for fault in () if faults else get_args(PeerFault):
        attempted, failed = report["calls"][fault]
        assert attempted > failed
        fails_calls = fault.endswith("pcf") and not fault.startswith("half-open")
        assert failed or not fails_calls, f"{fault} went unnoticed"
    assert report["comparisons"][-1]["live_calls"]


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("fault", ["lose-site", "cut-site"])
def test_peers_that_never_retry_are_spared_at_the_other_sites(fault, pytestconfig):
    status, report = harness(pytestconfig, "sites", [fault])
    assert (status, report["findings"][:10]) == (0, [])
    assert len(report["trials"]) == 3
    for trial in report["trials"]:
        assert set(trial["requests"]) == set(get_args(Request))


@pytest.mark.slow
def test_without_waiting_writes_are_lost_but_no_subscriber_stays_wrong(pytestconfig):
    options = ("--no-wait-replicas", "--lag", "0.9")
    status, report = harness(pytestconfig, "sentinel", ["kill-primary"], *options)
    kinds = {finding["kind"] for finding in report["findings"]}
    assert (status, kinds - {"returned", "outdated"}) == (1, {"missing"})
