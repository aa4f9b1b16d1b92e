"""Kamailio's calls through an upgrade of the pods that the chart renders, run as processes.

Like `isolated.py`, this is for a network namespace. Each pod has a loopback address there, and the
namespace's hosts file stands in for the Services. tests/cluster has the order in which Kubernetes
replaces the pods.
"""

import asyncio
import contextlib
import functools
import itertools
import os
import re
from pathlib import Path

import pytest

from loadtest.rx.messages import BSF, CER, STR
from tests.deploy.files import Release
from tests.deploy.pods import Pod
from tests.rx.real.voice import Call, kamailio_with, phones
from tests.support.n5 import N5Pcf
from tests.support.node import client, eventually
from tests.support.open_cores import PCRF, open5gs_pcrf
from tests.support.rx import UE

ON_4G, ABORTED = "10.46.0.2", "10.45.0.3"
TC, REDIAL_SECONDS = 2, 4
"""Kamailio's pause before it redials, and `rx.redialSeconds` to suit."""

CALL_INTERVAL = 0.2
RX_PODS = ("nf-cluster-rx-0", "nf-cluster-rx-1")
HOSTS = Path("/etc/hosts")


class Installation:
    def __init__(self, root, spawn, redis, pcfs):
        self._root, self._spawn, self._workers = root, spawn, itertools.count(2)
        diameter = {"enabled": True, "origin_host": BSF, "allow": ["127.0.0.0/8"], "n5": True}
        diameter |= {"pcfs": pcfs, "fallback": [PCRF]}
        self._values = {
            "redis": {"url": redis.url},
            # No PCF calls back before the upgrade, which starts a worker at this address.
            "apiRoot": "http://127.0.0.3:7777",
            # Each replica then has a notifier, which deletes the sessions at a PCF with N5.
            "notifier": {"enabled": False},
            "rx": {"redialSeconds": REDIAL_SECONDS},
            "config": {"diameter": diameter, "server": {"shutdown_delay": 1}},
        }
        self.release = Release(self._values)
        self.hosts, self.running, self._addresses = HOSTS.read_text(), {}, {}

    async def install(self):
        await asyncio.gather(self._start_worker(), *map(self._start_rx, RX_PODS))

    async def upgrade(self, *, rx=True):
        self._values["config"]["log"] = {"format": "json"}
        self.release = await asyncio.to_thread(Release, self._values)

        async def deployment():
            old = self.running["worker"]
            await self._start_worker()
            await self._stop(*old)

        async def stateful_set():
            for name in reversed(RX_PODS if rx else ()):
                await self._stop(*self.running[name])
                await self._start_rx(name)

        await asyncio.gather(deployment(), stateful_set())

    async def until_dialled(self, *names):
        """Waits until Kamailio is connected to these pods, and has had time to note that."""
        async with asyncio.timeout(30):
            for name in names:
                metric = self.running[name][1].metric
                accepted = functools.partial(
                    metric, "nf_diameter_connections", direction="accepted"
                )
                while not await asyncio.to_thread(accepted):
                    await asyncio.sleep(0.2)
        await asyncio.sleep(0.5)

    async def _start_worker(self):
        address = f"127.0.0.{next(self._workers)}"
        self.running["worker"] = await self._start("worker", address, address)
        self._lead(address, BSF)

    async def _start_rx(self, name):
        address = f"127.0.1.{RX_PODS.index(name) + 1}"
        self.running[name] = await self._start("rx", name, address)
        self._lead(address, f"{name}.core.svc.cluster.local")

    async def _start(self, component, name, address):
        pod = Pod(self.release, component, self._root, name=name)
        ports = {f"NF_{section}__PORT": None for section in ("SERVER", "OPS", "DIAMETER")}
        process = await asyncio.to_thread(pod.start, self._spawn, **ports, NF_SERVER__HOST=address)
        await pod.becomes_ready(process)
        return pod, process

    async def _stop(self, pod, process):
        assert await asyncio.to_thread(pod.stop, process) == 0

    def _lead(self, address, name):
        self._addresses[name] = address
        lines = (f"{own} {each}\n" for each, own in self._addresses.items())
        HOSTS.write_text("".join(lines) + self.hosts.replace(f" {BSF}", ""))


@pytest.fixture
async def pcrf(core):
    made = await open5gs_pcrf(core, ON_4G)
    # The stand-in would take one connection in all, and not one from each identity.
    made.takes_one_connection = False
    return made


@pytest.fixture
async def installation(tmp_path, spawn, redis, core, pcrf):
    assert "LOADTEST_ISOLATED" in os.environ, "the hosts file must be the namespace's own"
    made = Installation(tmp_path, spawn, redis, core.listed)
    yield made
    HOSTS.write_text(made.hosts)


class Callers:
    """Counts the INVITEs, each of which needs an AAR."""

    def __init__(self, pair):
        self._pair = pair
        self.invites = 0

    async def place(self, ue):
        await self.invite(call := Call(*self._pair, ue))
        return call

    async def invite(self, call, **options):
        self.invites += 1
        await call.invite(**options)

    @contextlib.asynccontextmanager
    async def calling(self, *ues, patience=20):
        """These phones take turns to begin a short call. Gives the calls that fail, at its end.

        A call for which Kamailio has no Rx peer is never answered.
        """
        calls, failed = [], []

        async def short_call(ue):
            await (await self.place(ue)).hang_up()

        async def begin_calls():
            for ue in itertools.cycle(ues):
                calls.append(asyncio.create_task(short_call(ue)))
                await asyncio.sleep(CALL_INTERVAL)

        beginning = asyncio.create_task(begin_calls())
        try:
            yield failed
        finally:
            beginning.cancel()
        await asyncio.wait(calls, timeout=patience)
        failed += (call for call in calls if call.cancel() or call.exception())


async def test_kamailio_fails_no_call_in_a_rolling_upgrade(installation, pcrf, tmp_path):
    await installation.install()
    peers = re.findall(r"<.*/>", installation.release.notes)
    async with N5Pcf() as pcf, N5Pcf() as other, phones() as pair:
        async with client(installation.running["worker"][1].url) as http:
            await pcf.bind(http)
            await other.bind(http, ipv4Addr=ABORTED)
        with kamailio_with(tmp_path, peers, redial=TC) as outcomes:
            await installation.until_dialled(*RX_PODS)
            callers = Callers(pair)
            held = [await callers.place(ue) for ue in (UE, UE, ON_4G, ON_4G)]
            aborted = await callers.place(ABORTED)
            kept = set(pcf.sessions), set(pcrf.sessions)

            async with callers.calling(UE, ON_4G) as failed:
                await installation.upgrade()
                await installation.until_dialled(*RX_PODS)
            assert (failed, outcomes()) == ([], [1] * callers.invites)
            assert callers.invites > 30
            await eventually(lambda: (set(pcf.sessions), pcrf.sessions) == kept)

            # The PCF calls a worker back, to which Kamailio has no connection.
            assert await other.terminate() == 204
            await eventually(lambda: aborted.was_ended() and not other.sessions)
            for call in held:
                await callers.invite(call, hold=True)
                await call.hang_up()
            await eventually(lambda: not (pcf.sessions or pcrf.sessions))
            assert outcomes() == [1] * callers.invites
    assert {each["Termination-Cause"] for each in pcrf.requests(STR)} == {1}
    assert len({each["Origin-Host"] for each in pcrf.requests(CER)}) == 3


async def test_kamailio_with_the_shared_identity_fails_calls_until_it_has_redialled(
    installation, pcrf, tmp_path
):
    """This is an installation from before the Rx replicas, whose PCRF does not accept those."""
    greet = pcrf._answer

    async def answer(link, request):
        if request.command == CER and request["Origin-Host"] != BSF:
            return link.writer.close()
        return await greet(link, request)

    pcrf._answer = answer
    await installation.install()
    peers = [f'<Peer FQDN="{BSF}" Realm="5gc.test" port="3868"/>']
    peers += [f'<DefaultRoute FQDN="{BSF}" metric="1"/>']
    async with phones() as pair:
        with kamailio_with(tmp_path, peers, redial=TC) as outcomes:
            await installation.until_dialled("worker")
            callers = Callers(pair)
            held = await callers.place(ON_4G)
            (session,) = pcrf.sessions
            async with callers.calling(ON_4G, patience=1) as failed:
                await installation.upgrade(rx=False)
                await installation.until_dialled("worker")
            assert failed
            assert outcomes().count(1) < callers.invites
            await callers.invite(held, hold=True)
            assert outcomes()[-1] == 1
            await held.hang_up()
            await eventually(lambda: session not in pcrf.sessions)
