"""The Rx replicas that the chart renders. tests/rx/real/rollout.py takes calls through them."""

import re

import pytest

from nf.diameter.server import drain_seconds
from tests.deploy.files import PRODUCTION, SITES, Release
from tests.deploy.pods import Pod
from tests.support.settings import load

pytestmark = pytest.mark.slow

PEER = {"ipBlock": {"cidr": "192.0.2.0/24"}}
DIAMETER = {"enabled": True, "origin_host": "bsf.epc.example.org", "allow": ["192.0.2.0/24"]}


def voice(diameter=None, **values):
    return Release({**values, "config": {"diameter": DIAMETER | (diameter or {})}})


def settings_of(release, component, root, name=""):
    secrets = {"nf-redis": {"password": "secret"}}
    return load(None, Pod(release, component, root, secrets, name).env, {})


def listed(release):
    return re.findall(r'<Peer FQDN="(.*)" Realm="(.*)" port="(.*)"/>', release.notes)


@pytest.mark.parametrize(
    ("diameter", "rx", "domain"),
    [
        ({}, {}, "core.svc.cluster.local"),
        ({"origin_realm": "5GC.example.org."}, {"domain": ".IMS.example.org."}, "ims.example.org"),
        ({"origin_host": "bsf"}, {"replicas": 3}, "core.svc.cluster.local"),
    ],
)
def test_each_replica_has_the_identity_that_the_notes_list_in_the_workers_realm(
    tmp_path, diameter, rx, domain
):
    shared = [{"name": "NF_DIAMETER__ORIGIN_HOST", "value": (DIAMETER | diameter)["origin_host"]}]
    release = voice(diameter, rx=rx, extraEnv=shared)
    realm = settings_of(release, "worker", tmp_path).diameter.realm
    pods = [f"nf-cluster-rx-{index}" for index in range(rx.get("replicas", 2))]
    assert release.get("StatefulSet", "-rx")["spec"]["replicas"] == len(pods)
    assert listed(release) == [(f"{pod}.{domain}", realm.decode(), "3868") for pod in pods]
    for pod in pods:
        own = settings_of(release, "rx", tmp_path, pod).diameter
        assert (own.origin_host, own.realm) == (f"{pod}.{domain}", realm)
        assert f'<DefaultRoute FQDN="{own.origin_host}"' in release.notes


@pytest.mark.parametrize(("key", "value"), [("REALM", "ims.test"), ("HOST", "own.ims.test")])
def test_a_realm_from_the_workers_variables_is_the_replicas_too(tmp_path, key, value):
    release = voice(extraEnv=[{"name": f"NF_DIAMETER__ORIGIN_{key}", "value": value}])
    for component in ("worker", "rx"):
        assert settings_of(release, component, tmp_path, "pod").diameter.realm == b"ims.test"
    assert {realm for _, realm, _ in listed(release)} == {"ims.test"}


def test_the_notes_say_when_kamailio_would_need_tls():
    tls = {"existingSecret": "tls"}
    assert "Diameter uses TLS" in voice(tls=tls).notes
    assert "Diameter uses TLS" not in voice({"tls": False}, tls=tls).notes


def test_a_replica_has_time_to_wait_and_then_to_stop(tmp_path):
    release = voice({"timeout": 20}, rx={"redialSeconds": 100})
    settings, pod = settings_of(release, "rx", tmp_path, "rx-0"), release.pods["rx"]["spec"]
    assert pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"] == ["sleep", "100"]
    stopping = settings.server.shutdown_delay + settings.server.drain_timeout
    assert pod["terminationGracePeriodSeconds"] > 100 + stopping + drain_seconds(settings.diameter)


def test_each_replicas_service_can_have_values_of_its_own():
    """`--set` leaves a null for each entry that it skips."""
    own = [{"nodePort": 30868, "annotations": {"address": "first"}}, None]
    spec = {"externalTrafficPolicy": "Local"}
    given = {"type": "NodePort", "annotations": {"a": "b"}, "extraSpec": spec, "perReplica": own}
    release = voice(rx={"service": given})
    services = [release.get("Service", f"-rx-{index}") for index in range(2)]
    annotations = [each["metadata"]["annotations"] for each in services]
    assert annotations == [{"a": "b", "address": "first"}, {"a": "b"}]
    assert [each["spec"]["ports"][0].get("nodePort") for each in services] == [30868, None]
    assert all(spec.items() < each["spec"].items() for each in services)
    assert not any("publishNotReadyAddresses" in each["spec"] for each in services)
    assert [port for _, _, port in listed(release)] == ["30868", "NODE_PORT"]


def test_peers_reach_only_diameter_and_the_monitor_and_the_test_find_the_replicas():
    release = voice(**PRODUCTION | {"networkPolicy": {"diameterFrom": [PEER], "opsFrom": [PEER]}})
    callers = {7777: [], 3868: [], 9777: []}
    for rule in release.get("NetworkPolicy", "-rx")["spec"]["ingress"]:
        for port in rule["ports"]:
            (peer,) = rule["from"]
            pods = "podSelector" in peer and release.selected(peer["podSelector"]["matchLabels"])
            callers[port["port"]].append(pods or peer)
    assert callers == {7777: [{"test"}], 3868: [PEER, {"test"}], 9777: [PEER, {"test"}]}
    ops, monitor = release.get("Service", "-rx-ops"), release.get("ServiceMonitor")["spec"]
    assert monitor["selector"]["matchLabels"].items() <= ops["metadata"]["labels"].items()
    assert ops["spec"]["ports"][0]["name"] == monitor["endpoints"][0]["port"]


def test_reloading_in_place_keeps_the_replicas_through_a_change_of_peers():
    before, after = (voice(d, reloadInPlace=True) for d in ({}, {"pcfs": {"pcf.test": "pcf"}}))
    assert before.pods["rx"] == after.pods["rx"]
    assert "pcf.test" in after.mounted("rx")["nf.toml"]


def test_without_replicas_or_without_diameter_there_is_nothing_of_them():
    for release in (Release(), voice(rx={"replicas": 0})):
        assert not [item for item in release.objects if "-rx" in item["metadata"]["name"]]
        assert not listed(release)


def test_the_three_sites_share_a_store_and_their_pcfs_but_no_name(tmp_path):
    identities, shared = [], []
    for site, files in SITES.items():
        release = Release(files=files)
        worker = settings_of(release, "worker", tmp_path / site)
        assert (worker.server.site, worker.redis.wait_replicas) == (site, 1)
        assert f".{site}." in worker.server.api_root
        identities += [worker.diameter.origin_host, *(name for name, _, _ in listed(release))]
        shared.append((worker.redis.url, worker.diameter.pcfs, worker.diameter.realm))
    assert len(set(identities)) == 9
    assert shared == shared[:1] * 3
