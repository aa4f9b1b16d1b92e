"""Real processes, started from the commands, environment and files that the chart renders."""

import asyncio
import contextlib
import os
import re
import ssl
import subprocess

import httpx
import pytest
from redis import AuthenticationError, Redis

from loadtest.processes import clean_environment
from loadtest.stores import Server, free_port, wait_until
from tests.bdt.consumer import DEGRADATIONS
from tests.deploy.files import BIN, PRODUCTION, Release, redis_on, run
from tests.deploy.pods import Pod
from tests.nrf.stand_in import Nrf
from tests.support import keys
from tests.support.bindings import SUBSCRIPTIONS, SUPI, UE_BINDINGS, create, found, register
from tests.support.node import client, eventually
from tests.support.tools import require

pytestmark = pytest.mark.slow


def helm_test(pod, ports, **peers):
    """Runs the test pod. `ports` has the port on loopback for each port of the Service."""

    def on_loopback(match):
        return f"127.0.0.1:{ports[int(match[1])]}"

    service = r"nf-cluster\.core\.svc\.cluster\.local:(\d+)"
    command = [*pod.command, *(re.sub(service, on_loopback, word) for word in pod.args)]
    assert ".svc." not in " ".join(command)
    env = clean_environment({**pod.env, **peers, "PATH": f"{BIN}:{os.environ['PATH']}"})
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=90)


def steps_with(mark, result):
    return [line.split()[1] for line in result.stdout.splitlines() if line.startswith(mark)]


async def test_a_default_install_works_by_itself(tmp_path, spawn, receiver):
    release, port = Release(), free_port()
    pods = {component: Pod(release, component, tmp_path) for component in release.pods}
    service = release.get("Service", "-redis")
    address = f"{service['metadata']['name']}:{service['spec']['ports'][0]['port']}"
    assert release.settings["redis"]["url"] == f"redis://{address}"
    store = {"NF_REDIS__URL": f"redis://127.0.0.1:{port}"}
    worker, notifier = (pods[name].start(spawn, **store) for name in ("worker", "notifier"))
    replicas = ((pods["worker"], worker), (pods["notifier"], notifier))
    for pod, process in replicas:
        probes = [await pod.probe(process, kind) for kind in ("startup", "liveness", "readiness")]
        assert probes == [200, 200, 503]

    async with client(worker.url) as http:
        with redis_on(port, *pods["redis"].command, *pods["redis"].args):
            for pod, process in replicas:
                await pod.becomes_ready(process)
            events = {"events": ["PCF_UE_BINDING_REGISTRATION"], "notifCorreId": "1"}
            await create(http, SUBSCRIPTIONS, {**events, "supi": SUPI, "notifUri": receiver.url})
            await register(http)
            await create(http, UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "pcf.example.org"})
            await eventually(lambda: notifier.metric("nf_notifier_attempts_total") == 1)
            assert len(receiver.requests) == 1
            with Redis("127.0.0.1", port) as stranger, pytest.raises(AuthenticationError):
                stranger.ping()

        with redis_on(port, *pods["redis"].command, *pods["redis"].args):
            await pods["worker"].becomes_ready(worker)
            await eventually(lambda: _answers(http))
            worker.process.terminate()
            await eventually(lambda: "stopping" in worker.output)
            assert await pods["worker"].probe(worker, "readiness") == 503
            assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
            assert "maxmemory-policy" not in worker.output


async def _answers(http):
    return await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"


def test_helm_test_passes_only_when_store_and_service_answer(tmp_path, spawn):
    diameter = {"enabled": True, "origin_host": "bsf.5gc.test", "allow": ["127.0.0.1"]}
    values = {"redis": {"existingSecret": "mine"}, "notifier": {"enabled": False}}
    values["config"] = {"diameter": diameter}
    release, port = Release(values), free_port()
    secrets = {"mine": {"password": "a 'b' \"$c\" \\\r\n"}}
    pods = {component: Pod(release, component, tmp_path, secrets) for component in release.pods}
    store = {"NF_REDIS__URL": f"redis://127.0.0.1:{port}"}
    with redis_on(port, *pods["redis"].command, *pods["redis"].args):
        worker = pods["worker"].start(spawn, **store)
        ports = {7777: httpx.URL(worker.url).port, 3868: worker.diameter_port}
        wait_until(lambda: worker.metric("nf_redis_up"), "Redis")
        wait_until(lambda: helm_test(pods["test"], ports, **store).returncode == 0, "helm test")
        result = helm_test(pods["test"], ports | {7777: free_port()}, **store)
        assert (result.returncode, steps_with("FAILED", result)) == (1, ["connect"])
        of_worker = ["connect", "register", "discover", "remove", "pfds", "diameter"]
        assert steps_with("ok", result) == ["store", "diameter", *of_worker]
    result = helm_test(pods["test"], ports, **store)
    assert (result.returncode, steps_with("FAILED", result)[:2]) == (1, ["store", "register"])


async def test_scheduled_backups_rotate_but_never_for_an_empty_store(tmp_path, node, redis):
    values = {"backup": {"enabled": True, "keep": 2}, "redis": {"url": redis.url}}
    pod = Pod(Release(values), "backup", tmp_path)
    for day in (1, 2):
        (pod.root / f"backups/nf-2020010{day}T000000Z.backup").touch()

    async def job(**more):
        env = clean_environment({**pod.env, **more, "PATH": f"{BIN}:{os.environ['PATH']}"})
        await asyncio.to_thread(run, *pod.command, env=env)
        return sorted(file.name for file in (pod.root / "backups").iterdir())

    assert [name[:7] for name in await job()] == ["nf-2020"] * 2
    path = await register(node.http)
    older, made = await job()
    assert older.startswith("nf-20200102")
    await node.http.delete(path)
    await job(RESTORE=made)
    await eventually(lambda: _answers(node.http))


def test_the_bundled_redis_never_runs_without_a_password(tmp_path):
    release = Release({"redis": {"existingSecret": "mine"}})
    pod = Pod(release, "redis", tmp_path, {"mine": {"password": "\n"}})
    done = subprocess.run([*pod.command, "--version"], capture_output=True, text=True, timeout=60)
    assert done.returncode
    assert "the Secret holds no password" in done.stderr


@pytest.fixture
def ca(tmp_path):
    return keys.Authority(tmp_path, "core")


@pytest.fixture
def sentinel_url(tmp_path, ca, monkeypatch):
    """A primary, its replica and a Sentinel, with TLS and passwords."""
    require("redis-server")
    monkeypatch.setenv("REDIS_SERVER", "redis-server")
    pair, primary_port, sentinel_port = ca.issue("redis"), free_port(), free_port()
    tls = (
        *(f"tls-cert-file {pair.cert}", f"tls-key-file {pair.key}", f"tls-ca-cert-file {ca.file}"),
        *("tls-auth-clients no", "tls-replication yes"),
    )
    primary = (f"tls-port {primary_port}", "requirepass data", "repl-diskless-sync-delay 0")
    sentinel = (
        *(f"tls-port {sentinel_port}", "requirepass watch"),
        *(f"sentinel monitor nf 127.0.0.1 {primary_port} 1", "sentinel auth-pass nf data"),
    )
    with contextlib.ExitStack() as stack:
        stack.callback(Server(tmp_path, *tls, *primary).kill)
        replica = Server(tmp_path, *tls, f"replicaof 127.0.0.1 {primary_port}", "masterauth data")
        stack.callback(replica.kill)
        stack.callback(Server(tmp_path, *tls, *sentinel, sentinel=True).kill)
        wait_until(lambda: replica.is_synced_replica, "replication")
        yield f"rediss+sentinel://127.0.0.1:{sentinel_port}/nf"


async def test_the_production_values_use_every_secret(tmp_path, spawn, ca, sentinel_url):
    ours, signer, authority = ca.issue("nf"), keys.ec_key(), {"ca.crt": ca.file.read_text()}
    secrets = {
        "nf-redis": {"password": "data", "sentinel-password": "watch"},
        "nf-redis-ca": authority,
        "nf-tls": {"tls.crt": ours.cert.read_text(), "tls.key": ours.key.read_text(), **authority},
        "nf-oauth2": {"public.pem": keys.public_pem(signer)},
        "nf-admin": {"token": "operator\n"},
    }
    peer = ca.issue("peer")
    secrets["client"] = {"tls.crt": peer.cert.read_text(), "tls.key": peer.key.read_text()}
    values = PRODUCTION | {"balancer": {"enabled": True, "clientSecret": "client"}}
    release = Release(values)
    assert set(release.pods) == {"worker", "notifier", "balancer", "backup", "test"}
    async with Nrf(ssl=ca.server_context(ca.issue("nrf"))) as nrf:
        peers = {"NF_REDIS__URL": sentinel_url, "NF_REDIS__TIMEOUT": "20", "NF_NRF__URI": nrf.url}
        assert (
            release.settings["server"]["api_root"]
            == "https://nf-cluster.core.svc.cluster.local:7777"
        )
        peers["NF_SERVER__API_ROOT"] = "https://localhost:7777"
        for component in ("notifier", "worker"):
            pod = Pod(release, component, tmp_path, secrets)
            process = await asyncio.to_thread(pod.start, spawn, **peers)
            await pod.becomes_ready(process)
        await nrf.has_all()
        assert nrf.by_type["BSF"]["fqdn"] == "localhost"

        async def tested(**given):
            pod = Pod(Release(values | {"test": given}), "test", tmp_path, secrets)
            ports = {7777: httpx.URL(process.url).port}
            return await asyncio.to_thread(helm_test, pod, ports, **peers)

        # This NRF's tokens are not signed.
        assert steps_with("FAILED", await tested()) == ["register", "pfds"] * 2
        assert (await tested(skipDenied=True)).returncode == 0
        for_pfds = keys.token(signer, aud="NEF", scope="nnef-pfdmanagement")
        secrets["tokens"] = {"tokens": f"{keys.token(signer)}\n{for_pfds}\n"}
        result = await tested(tokenSecret="tokens")
        assert (result.returncode, steps_with("ok", result).count("pfds")) == (0, 2), result.stdout

    async with client(process.url, verify=ca.client_context(ca.issue("pcf"))) as http:
        assert await found(http, ipv4Addr="10.45.0.2") == 401
        http.headers["authorization"] = f"Bearer {keys.token(signer)}"
        await register(http)
        assert await _answers(http)
    async with client(process.url, verify=ca.client_context()) as stranger:
        with pytest.raises((httpx.TransportError, ssl.SSLError)):
            await _answers(stranger)
    async with client(process.ops_url, http2=False, checked=False) as ops:
        assert (await ops.get(DEGRADATIONS)).status_code == 401
        assert (
            await ops.get(DEGRADATIONS, headers={"authorization": "Bearer operator"})
        ).is_success


def test_with_no_source_of_tokens_the_test_pod_skips_the_steps_that_need_one():
    def skips(**values):
        return "--skip-denied" in str(Release(values).pods["test"])

    checked = {"existingSecret": "nf-oauth2"}
    assert skips(oauth2=checked)
    assert not skips()
    assert not skips(oauth2=checked, test={"tokenSecret": "tokens"})
