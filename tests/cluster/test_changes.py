"""Changes of a running release that must not take its pods away."""

import pytest

from tests.cluster import nodes
from tests.cluster.namespace import becomes, is_ready
from tests.cluster.releases import DATA, DEFAULT, THIRD_RELEASE
from tests.deploy.files import HelmError

VOICE = {"diameter": {"enabled": True, "origin_host": "bsf.5gc.test", "allow": ["10.0.0.0/8"]}}


def scaled(**values):
    return {"worker": values, "notifier": values}


@pytest.mark.parametrize("server_side", [True, False], ids=["as Helm 4", "as Helm 3"])
def test_turning_autoscaling_on_and_off_keeps_the_replicas(namespace, server_side):
    def deploy(values, *options):
        return namespace.deploy(values, f"--server-side={str(server_side).lower()}", *options)

    def autoscaled(least):
        return scaled(autoscaling={"enabled": True, "minReplicas": least, "maxReplicas": 9})

    deploy(scaled(replicas=3))
    namespace.settles(worker=3, notifier=3, redis=1)
    with namespace.keeping(worker=3, notifier=3):
        for _ in range(2):
            deploy(autoscaled(2))
            namespace.settles(worker=3, notifier=3, redis=1)
        deploy(autoscaled(4))
        namespace.settles(worker=4, notifier=4, redis=1)
    with namespace.keeping(worker=4, notifier=4):
        # No metrics tell the autoscalers to scale in.
        deploy(autoscaled(2))
        namespace.settles(worker=4, notifier=4, redis=1)
        assert "ended with 4 workers" in deploy(scaled(replicas=3))
        namespace.settles(worker=4, notifier=4, redis=1)
    if server_side:
        with pytest.raises(HelmError, match="conflict"):
            deploy(scaled(replicas=3))
    deploy(scaled(replicas=3), *["--force-conflicts"] * server_side)
    namespace.settles(worker=3, notifier=3, redis=1)


def test_a_release_with_diameter_keeps_its_address_and_gains_rx_replicas(namespace, chart_of):
    def address():
        spec = namespace.all("services")["nf-cluster"]["spec"]
        return spec["clusterIP"], spec["ports"], spec["selector"]

    namespace.deploy({"config": VOICE}, chart=chart_of(THIRD_RELEASE))
    namespace.settles(**DEFAULT)
    before = address()
    with namespace.keeping(**DEFAULT):
        assert '<Peer FQDN="nf-cluster-rx-1.' in namespace.deploy(None, "--reuse-values")
        namespace.settles(**DEFAULT, rx=2)
        assert address() == before
        namespace.helm("rollback")
        namespace.settles(**DEFAULT)
    namespace.uninstalls(leaving=[DATA])


def test_rx_replicas_stop_one_at_a_time_and_a_failed_rollout_can_be_undone(namespace):
    def started():
        pods = namespace.pods("rx").items()
        return {name: pod["metadata"]["uid"] for name, pod in pods if is_ready(pod)}

    def addresses():
        return {name: each["spec"]["clusterIP"] for name, each in namespace.all("services").items()}

    def budget():
        return namespace.all("poddisruptionbudgets")["nf-cluster-rx"]["status"]

    def evict(name):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
        path = f"{namespace.path('pods')}/{name}/eviction"
        return namespace.api.post(path, json=eviction).status_code

    namespace.deploy({"config": VOICE})
    namespace.settles(**DEFAULT, rx=2)
    first, second = sorted(before := started())
    reached = addresses()
    with namespace.keeping(**DEFAULT, rx=1):
        namespace.deploy(None, "--reuse-values", f"--set=image.tag={nodes.BROKEN}")
        becomes(lambda: f":{nodes.BROKEN}" in str(namespace.pods("rx").get(second)), True)
        assert started() == {first: before[first]}
        becomes(lambda: budget()["disruptionsAllowed"], 0)
        assert evict(first) == 429
        namespace.helm("rollback")
        namespace.settles(**DEFAULT, rx=2)
        assert started()[first] == before[first]

        before = started()
        namespace.deploy(None, "--reuse-values", "--set=config.log.level=debug")
        namespace.settles(**DEFAULT, rx=2)
    assert not set(started().values()) & set(before.values())
    assert addresses() == reached
    becomes(lambda: [namespace.endpoints[name] for name in (first, second)], [{first}, {second}])


@pytest.mark.parametrize(("component", "others"), [("worker", "rx"), ("rx", "worker")])
def test_the_settings_of_running_pods_stay_until_those_have_gone(namespace, component, others):
    values = {"config": VOICE, "notifier": {"enabled": False}, others: {"replicas": 0}}

    def settings():
        return set(namespace.all("configmaps")) - {"kube-root-ca.crt"}

    namespace.deploy(values)
    namespace.settles(**{component: 2}, redis=1)
    (old,) = settings()
    namespace.deploy(values, f"--set=config.log.level=debug,image.tag={nodes.BROKEN}")
    (new,) = settings() - {old}
    assert settings() == {old, new}
    namespace.deploy(values, "--set=config.log.level=debug")
    namespace.settles(**{component: 2}, redis=1)
    namespace.deploy(values, "--set=config.log.level=debug")
    assert settings() == {new}
