"""HAProxy with the rendered configuration, before workers that it finds in a DNS of our own.

Each pod has a loopback address, and all have the same ports.
"""

import asyncio
import contextlib
import os
import signal
import socket
import ssl
import struct
import subprocess

import httpx
import pytest

from loadtest.stores import free_port
from tests.deploy.files import Release
from tests.deploy.pods import Pod
from tests.support import keys
from tests.support.bindings import BINDINGS, binding, found, register
from tests.support.node import client, eventually
from tests.support.tools import require

pytestmark = pytest.mark.slow

NAME = b"\x12nf-cluster-workers\x04core\x03svc\x07cluster\x05local\x00"


class Dns(asyncio.DatagramProtocol):
    def __init__(self):
        self.addresses = []

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, sender):
        question = query[12 : query.index(b"\0", 12) + 5]
        known = self.addresses if question == NAME + b"\0\1\0\1" else []
        records = (struct.pack("!HHHIH", 0xC00C, 1, 1, 1, 4) + socket.inet_aton(a) for a in known)
        header = query[:2] + struct.pack("!5H", 0x8180, 1, len(known), 0, 0)
        self._transport.sendto(header + question + b"".join(records), sender)


class Cluster:
    def __init__(self, root, spawn, redis, dns, dns_port, values, secrets):
        self.port, self._ops_port = free_port(), free_port()
        server = {"host": "127.0.0.1", "port": self.port, "max_connection_age": 2}
        balancer = {"enabled": True, "nameserver": f"127.0.0.1:{dns_port}"}
        release = Release(
            {
                "notifier": {"enabled": False},
                "redis": {"url": redis.url},
                "config": {"server": server, "ops": {"port": self._ops_port}},
                **values,
                "balancer": balancer | values.get("balancer", {}),
            }
        )
        self.balancer, self._worker = (
            Pod(release, c, root, secrets) for c in ("balancer", "worker")
        )
        self.workers, self._spawn, self._dns, self._started = {}, spawn, dns, 1

    async def add(self):
        """As in Kubernetes, it is in DNS before it is ready."""
        self._started += 1
        self._dns.addresses.append(address := f"127.0.0.{self._started}")
        place = {"NF_SERVER__PORT": str(self.port), "NF_OPS__PORT": str(self._ops_port)}
        start = self._worker.start
        self.workers[address] = await asyncio.to_thread(
            start, self._spawn, **place, NF_SERVER__HOST=address
        )
        return self.workers[address]

    async def remove(self, address):
        assert await asyncio.to_thread(self.workers.pop(address).stop) == 0
        self._dns.addresses.remove(address)

    async def served(self):
        def counts():
            return [w.metric("nf_requests_total", service="bsf") for w in self.workers.values()]

        return await asyncio.to_thread(counts)


def _end_group(leader):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


@pytest.fixture
async def cluster(tmp_path, spawn, redis):
    require("haproxy")
    loop = asyncio.get_running_loop()
    transport, dns = await loop.create_datagram_endpoint(Dns, local_addr=("127.0.0.1", 0))
    with contextlib.closing(transport), contextlib.ExitStack() as stack:

        def start(values=None, secrets=None):
            port = transport.get_extra_info("sockname")[1]
            made = Cluster(tmp_path, spawn, redis, dns, port, values or {}, secrets)
            made.haproxy = stack.enter_context(
                subprocess.Popen(made.balancer.command, start_new_session=True)
            )
            stack.callback(_end_group, made.haproxy.pid)
            return made

        yield start


async def status(http):
    with contextlib.suppress(httpx.TransportError, ssl.SSLError):
        return await found(http, ipv4Addr="10.9.9.9")


async def answers(http, expected):
    async def does():
        return await status(http) == expected

    await eventually(does, 40)


async def test_one_connection_spreads_over_all_workers_and_a_rollout_fails_no_request(cluster):
    made = cluster()
    url = f"http://127.0.0.1:{made.port}"
    # Like a PCF, the client keeps its connection however long a worker takes to start.
    pcf = client(url, checked=False, limits=httpx.Limits(keepalive_expiry=None))
    async with pcf as http, client(url, http2=False, checked=False) as http1:
        await answers(http, 503)
        refusal = await http.get(BINDINGS)
        assert (refusal.json()["status"], refusal.headers["retry-after"]) == (503, "1")

        async def shares():
            before = await made.served()
            assert {await status(http) for _ in range(120)} == {204}
            return [
                after - earlier for after, earlier in zip(await made.served(), before, strict=True)
            ]

        async def even():
            each = await shares()
            return max(each) - min(each) <= 2

        await asyncio.gather(made.add(), made.add(), made.add())
        await answers(http, 204)
        connection = (await http.get(BINDINGS)).extensions["network_stream"]
        await eventually(even, 40)
        await made.add()
        await eventually(even, 40)
        assert await shares() == pytest.approx([30] * 4, abs=2)

        outcomes, rolling = [], True

        async def churn(sender, number):
            while rolling:
                created = await sender.post(BINDINGS, json=binding(ipv4Addr=f"10.45.0.{number}"))
                assert created.headers["location"].startswith(url), created.text
                outcomes.append((await sender.delete(created.headers["location"])).status_code)
                await asyncio.sleep(0.01)

        async def takes_requests(worker):
            return await asyncio.to_thread(worker.metric, "nf_requests_total")

        async with asyncio.TaskGroup() as group:
            for number, sender in enumerate([http] * 4 + [http1], 1):
                group.create_task(churn(sender, number))
            leaving = []
            for old in list(made.workers):
                new = await made.add()
                await eventually(lambda new=new: takes_requests(new), 40)
                leaving.append(group.create_task(made.remove(old)))
            await asyncio.gather(*leaving)
            rolling = False
        assert len(outcomes) > 100
        assert set(outcomes) == {204}
        assert (await http.get(BINDINGS)).extensions["network_stream"] is connection


async def test_mutual_tls_holds_on_both_sides_and_a_renewed_certificate_is_used(cluster, tmp_path):
    ca = keys.Authority(tmp_path, "core")

    def issued():
        pair = ca.issue("nf", host="bsf.example.org")
        return {"tls.crt": pair.cert.read_text(), "tls.key": pair.key.read_text()}

    values = {
        "tls": {"existingSecret": "tls", "clientCaKey": "ca.crt", "caKey": "ca.crt"},
        "apiRoot": "https://bsf.example.org:7777",
    }
    made = cluster(values, {"tls": {**issued(), "ca.crt": ca.file.read_text()}})
    await made.add()
    url, known, unknown = (
        f"https://127.0.0.1:{made.port}",
        ca.client_context(ca.issue("pcf")),
        ca.client_context(),
    )
    known.check_hostname = unknown.check_hostname = False
    async with client(url, verify=known, checked=False) as http:
        await answers(http, 204)
        await register(http)
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    async with client(url, verify=unknown, checked=False) as stranger:
        assert await status(stranger) is None

    renewed = issued()
    for name, text in renewed.items():
        (made.balancer.root / "etc/nf/tls" / name).write_text(text)

    async def presented():
        async with client(url, verify=known, checked=False) as http:
            assert await status(http) == 204
        with contextlib.suppress(OSError):
            _, writer = await asyncio.open_connection("127.0.0.1", made.port, ssl=known)
            with contextlib.closing(writer):
                certificate = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
                return certificate == ssl.PEM_cert_to_DER_cert(renewed["tls.crt"])

    await eventually(presented, 40)
    made.haproxy.terminate()
    assert await asyncio.to_thread(made.haproxy.wait, 40) == 0


@pytest.mark.parametrize(("name", "expected"), [("bsf.example.org", 204), ("pcf.example.org", 503)])
async def test_with_an_address_in_the_api_root_the_given_name_is_checked(
    cluster, tmp_path, capfd, name, expected
):
    ca = keys.Authority(tmp_path, "core")
    pair = ca.issue("nf", host="bsf.example.org")
    files = {"tls.crt": pair.cert, "tls.key": pair.key, "ca.crt": ca.file}
    values = {
        "tls": {"existingSecret": "tls", "caKey": "ca.crt"},
        "apiRoot": "https://192.0.2.7:7777",
        "balancer": {"verifyName": name},
    }
    made = cluster(values, {"tls": {key: file.read_text() for key, file in files.items()}})
    await made.add()
    (trusting := ca.client_context()).check_hostname = False
    async with client(f"https://127.0.0.1:{made.port}", verify=trusting, checked=False) as http:
        await eventually(lambda: "check passed" in capfd.readouterr().err, 40)
        await answers(http, expected)
        assert await made.served() == [expected == 204]
