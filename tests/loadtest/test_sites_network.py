"""The sites are a round trip apart, and one can be cut off. All runs in a namespace of its own."""

import json
import subprocess
import sys

from loadtest.faults.sites import network
from tests.support.tools import lacking

DIAL = """
import socket, sys, time
def dial():
    with socket.socket() as client:
        client.settimeout(0.3)
        try:
            started = time.monotonic()
            client.connect((sys.argv[1], 9))
            started = time.monotonic()
            client.send(b"?")
            client.recv(1)
        except ConnectionRefusedError:
            pass
        except TimeoutError:
            return 1
        return time.monotonic() - started
print(min(dial() for _ in range(int(sys.argv[2]))))
"""
MEASURE = f"""
import json, socket, subprocess, sys, threading
from loadtest.faults import partitions
from loadtest.faults.sites import network

def trip(site, ip, tries=3):
    command = [*site.machine.launcher, sys.executable, "-Sc", {DIAL!r}, ip, str(tries)]
    return float(subprocess.check_output(command))

def echo(listener):
    while True:
        with listener.accept()[0] as client:
            client.send(client.recv(1))

partitions.enter_namespace()
with network.laid_out() as (a, b, c):
    threading.Thread(target=echo, args=[socket.create_server((c.peers_ip, 9))], daemon=True).start()
    near = [trip(a, a.machine.host, 100), trip(a, a.peers_ip, 100)]
    far = [trip(a, b.machine.host), trip(c, a.machine.host), trip(b, c.peers_ip)]
    with network.cut_off(a, (a, b, c)):
        cut = [trip(a, b.machine.host), trip(c, a.peers_ip)]
        near.append(trip(a, a.peers_ip, 100))
        far.append(trip(b, c.machine.host))
    far.append(trip(a, c.machine.host))
print(json.dumps([near, far, cut]))
"""


def test_only_what_crosses_is_delayed_and_cut(pytestconfig):
    if reason := network.why_impossible():
        lacking(reason)
    output = subprocess.check_output([sys.executable, "-c", MEASURE], cwd=pytestconfig.rootpath)
    near, far, cut = json.loads(output)
    assert max(near) < network.ROUND_TRIP_SECONDS <= min(far)
    assert max(far) < 0.3
    assert cut == [1, 1]
