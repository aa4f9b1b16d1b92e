"""Installing, upgrading, scaling, rolling back and uninstalling."""

import pytest
import yaml

from tests.cluster import nodes
from tests.cluster.namespace import becomes
from tests.cluster.releases import DATA, DEFAULT, FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE
from tests.deploy.files import CHART, PRODUCTION, SITES, HelmError

IN_PRODUCTION = {"worker": 3, "notifier": 2, "balancer": 2}
SECRETS = ("nf-redis", "nf-redis-ca", "nf-tls", "nf-oauth2", "nf-admin")
# A rollout waits this long for DNS at each step, and five seconds more.
QUICK = "--set=balancer.dnsSeconds=0"
NO_OPERATOR = "--set=serviceMonitor.enabled=false,prometheusRule.enabled=false"


def front(namespace):
    """The components to which the main Service leads."""
    return {pod.split("-")[2] for pod in namespace.endpoints["nf-cluster"]}


def test_the_production_values_from_the_second_release_and_back(namespace, chart_of):
    namespace.add_secrets(*SECRETS)
    old = chart_of(SECOND_RELEASE)
    values = yaml.safe_load((old / "values-production.yaml").read_text())
    namespace.deploy(values, QUICK, NO_OPERATOR, chart=old)
    namespace.settles(**IN_PRODUCTION)
    with namespace.keeping(**IN_PRODUCTION):
        namespace.deploy(PRODUCTION, QUICK)
        namespace.settles(**IN_PRODUCTION)
        namespace.deploy(None, "--reuse-values", "--set=worker.autoscaling.minReplicas=4")
        namespace.settles(**IN_PRODUCTION | {"worker": 4})
        namespace.helm("rollback", 1)
        namespace.settles(**IN_PRODUCTION | {"worker": 4})
    assert front(namespace) == {"balancer"}
    namespace.uninstalls(leaving=[f"secret/{name}" for name in SECRETS])


def test_moving_to_the_production_values_and_back_keeps_the_workers(namespace):
    namespace.add_secrets(*SECRETS)
    namespace.deploy({"worker": {"replicas": 4}})
    namespace.settles(**DEFAULT | {"worker": 4})
    with namespace.keeping(worker=4, notifier=2):
        assert "upgrade once" not in namespace.deploy(PRODUCTION, QUICK)
        policies = namespace.all("networkpolicies")
        selector = namespace.all("services")["nf-cluster"]["spec"]["selector"]
        assert policies["nf-cluster-front"]["spec"]["podSelector"]["matchLabels"] == selector
        namespace.settles(**IN_PRODUCTION | {"worker": 4})
        becomes(lambda: front(namespace), {"balancer"})
        namespace.helm("rollback")
        namespace.settles(**DEFAULT | {"worker": 4})
        assert front(namespace) == {"worker"}
    namespace.uninstalls(leaving=[DATA, *(f"secret/{name}" for name in SECRETS)])


@pytest.mark.parametrize(
    ("commit", "options"),
    [(SECOND_RELEASE, []), (SECOND_RELEASE, ["--reuse-values"]), (THIRD_RELEASE, [])],
)
def test_the_default_values_from_an_earlier_release_and_back(namespace, chart_of, commit, options):
    namespace.deploy(chart=chart_of(commit))
    namespace.settles(**DEFAULT)

    def redis():
        (pod,) = namespace.pods("redis").values()
        return pod["metadata"]["uid"], namespace.all("secrets")["nf-cluster-redis"]["data"]

    before, workers = redis(), namespace.pods("worker").keys()
    with namespace.keeping(**DEFAULT):
        namespace.deploy(None, "--wait", *options)
        namespace.settles(**DEFAULT)
        becomes(lambda: workers & namespace.endpoints["nf-cluster"], set())
        namespace.deploy(None, "--reuse-values", "--set=worker.replicas=4")
        namespace.settles(**DEFAULT | {"worker": 4})
        assert nodes.LOG in namespace.helm("test", "--logs")
        namespace.helm("rollback", 1)
        namespace.settles(**DEFAULT)
    assert redis() == before
    namespace.uninstalls(leaving=[DATA])


def test_reusing_the_first_releases_values_gets_the_later_defaults(namespace, chart_of):
    namespace.deploy(chart=chart_of(FIRST_RELEASE))
    namespace.settles(**DEFAULT)
    backup = {"enabled": True, "schedule": "@yearly", "keep": 3, "size": "1Gi"}
    values = {"balancer": {"enabled": True}, "backup": backup}
    with namespace.keeping(worker=2):
        # Those workers lack the label that would let the Service lead to both kinds of pod.
        assert "upgrade once\nmore" in namespace.deploy(values, "--reuse-values", QUICK)
        namespace.settles(**DEFAULT, balancer=2)
        assert front(namespace) == {"worker"}
        assert "upgrade once" not in namespace.deploy(None, "--reuse-values")
        becomes(lambda: front(namespace), {"balancer"})

    namespace.kubectl("create", "job", "first-backup", "--from=cronjob/nf-cluster-backup")
    becomes(
        lambda: [p["status"]["phase"] for p in namespace.pods("backup").values()], ["Succeeded"]
    )
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    for component in values:
        pod, *_ = namespace.pods(component).values()
        assert pod["spec"]["containers"][0]["resources"] == defaults[component]["resources"]
    namespace.uninstalls(leaving=[DATA, "persistentvolumeclaim/nf-cluster-backup"])


def test_the_production_values_say_what_they_leave_out_without_the_operator(namespace):
    """No other test depends on whether the cluster has the operator's kinds."""
    namespace.add_secrets(*SECRETS)
    notes = namespace.deploy(PRODUCTION)
    assert "the ServiceMonitor was left out" in notes
    assert "the PrometheusRule was left out" in notes
    namespace.settles(**IN_PRODUCTION)
    becomes(lambda: front(namespace), {"balancer"})
    for kind in ("ServiceMonitor", "PrometheusRule"):
        plural, group = f"{kind.lower()}s", "monitoring.coreos.com"
        schema = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
        version = {"name": "v1", "served": True, "storage": True}
        spec = {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [version | {"schema": {"openAPIV3Schema": schema}}],
        }
        definition = {"metadata": {"name": f"{plural}.{group}"}, "spec": spec}
        namespace.api.create("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
        namespace.kubectl("wait", "--for=condition=Established", f"crd/{plural}.{group}")
    with namespace.keeping(**IN_PRODUCTION):
        assert "WARNING" not in namespace.deploy(PRODUCTION)
        namespace.settles(**IN_PRODUCTION)
    assert [*namespace.all("servicemonitors"), *namespace.all("prometheusrules")] == [
        "nf-cluster"
    ] * 2
    namespace.uninstalls(leaving=[f"secret/{name}" for name in SECRETS])


@pytest.mark.parametrize("site", SITES)
def test_a_site_installs_with_an_address_for_each_rx_replica(namespace, site):
    namespace.add_secrets("nf-redis")
    notes = namespace.deploy(None, *(f"--values={file}" for file in SITES[site]))
    namespace.settles(worker=2, notifier=2, rx=2)
    for name in namespace.pods("rx"):
        becomes(lambda name=name: namespace.endpoints[name], {name})
        assert namespace.all("services")[name]["spec"]["type"] == "LoadBalancer"
        assert f'<Peer FQDN="{name}.{site}.5gc.example.org"' in notes

    # The finalizer stands in for the preStop hook, during which the pod must stay reachable.
    path = f"{namespace.path('pods')}/{name}"
    namespace.api.merge(path, {"metadata": {"finalizers": ["tests/wait"]}}).raise_for_status()
    namespace.api.delete(path).raise_for_status()

    def conditions():
        slices = namespace.api.items(
            f"{namespace.path('endpointslices')}?labelSelector=kubernetes.io/service-name={name}"
        )
        return [end["conditions"] for each in slices for end in each["endpoints"] or ()]

    becomes(conditions, [{"ready": True, "serving": True, "terminating": True}])
    namespace.api.merge(path, {"metadata": {"finalizers": None}}).raise_for_status()
    namespace.settles(worker=2, notifier=2, rx=2)


def test_turning_the_balancer_off_and_rolling_that_back_keeps_the_service(namespace):
    namespace.deploy({"balancer": {"enabled": True}}, QUICK)
    namespace.settles(**DEFAULT, balancer=2)
    with namespace.keeping(worker=2):
        namespace.deploy({"balancer": {"enabled": False}})
        namespace.settles(**DEFAULT)
        namespace.helm("rollback")
        namespace.settles(**DEFAULT, balancer=2)
        becomes(lambda: front(namespace), {"balancer"})


def test_a_test_that_fails_shows_its_log_and_leaves_no_pod(namespace):
    namespace.deploy({"podLabels": {nodes.FAILS: "yes"}})
    with pytest.raises(HelmError, match=nodes.LOG):
        namespace.helm("test", "--logs")
    namespace.uninstalls(leaving=[DATA])


def test_the_namespace_refuses_a_pod_that_is_not_confined(namespace):
    namespace.deploy({"securityContext": {"allowPrivilegeEscalation": True}})
    becomes(lambda: "violates PodSecurity" in str(namespace.all("events")), True)
    assert not namespace.all("pods")


def test_services_that_begin_with_a_digit_get_a_prefix_or_the_name_that_is_given(namespace):
    namespace.release = "5gc"
    namespace.deploy()
    assert {name[:17] for name in namespace.all("services")} == {"nf-5gc-nf-cluster"}
    namespace.deploy({"service": {"name": "bsf"}})
    assert {name[:3] for name in namespace.all("services")} == {"bsf"}
