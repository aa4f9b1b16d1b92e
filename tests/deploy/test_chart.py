import base64
import copy
import itertools
import json
import re

import kubernetes_validate
import msgspec
import pytest
import yaml

from nf import __version__, config
from nf.diameter.server import drain_seconds
from tests.deploy.files import CHART, DASHBOARD, PRODUCTION, ROOT, HelmError, Release, helm
from tests.support.settings import load

pytestmark = pytest.mark.slow

PEER = {"ipBlock": {"cidr": "192.0.2.0/24"}}
SPREAD = {"topologyKey": "rack", "maxSkew": 2, "whenUnsatisfiable": "DoNotSchedule"}
DIGEST = "sha256:" + "0f" * 32
VALUE_SETS = {
    "default": {},
    "production": PRODUCTION,
    "smallest": {
        "worker": {"replicas": 1, "podDisruptionBudget": {"enabled": False}},
        "notifier": {"enabled": False},
        "redis": {"bundled": {"persistence": {"enabled": False}}},
        "networkPolicy": {"enabled": False},
        "topologySpreadConstraints": [],
    },
    "cluster": {
        "redis": {
            "url": "rediss+cluster://a.example.org,b.example.org",
            "existingSecret": "redis",
            "usernameKey": "user",
            "tls": {"existingSecret": "redis-tls", "mutual": True},
        }
    },
    "voice": {
        "config": {
            "diameter": {
                "enabled": True,
                "origin_host": "bsf.5gc.example.org",
                "allow": ["192.0.2.0/24"],
                "pcfs": {"pcf.5gc.example.org": "192.0.2.7:3868"},
                "n5": True,
                "timeout": 20,
            }
        },
        "service": {"type": "NodePort", "diameterNodePort": 30868},
        "networkPolicy": {"diameterFrom": [PEER]},
    },
    "everything": {
        "imagePullSecrets": [{"name": "pull"}],
        "config": {"server": {"host": "::", "port": 8000, "drain_timeout": 2.5}},
        "worker": {
            "autoscaling": {
                "enabled": True,
                "targetRequestsPerSecond": 5000,
                "behavior": {"scaleDown": {"stabilizationWindowSeconds": 600}},
            },
            "podDisruptionBudget": {"maxUnavailable": "25%"},
        },
        "notifier": {"autoscaling": {"enabled": True}},
        "image": {"digest": DIGEST},
        "backup": {"enabled": True, "storageClass": "slow"},
        "admin": {"existingSecret": "admin", "readKey": "look"},
        "service": {
            "type": "LoadBalancer",
            "port": 80,
            "nodePort": 30777,
            "annotations": {"a": "b"},
            "extraSpec": {"ipFamilyPolicy": "PreferDualStack"},
        },
        "redis": {
            "existingSecret": "0",
            "bundled": {
                "persistence": {"storageClass": "fast"},
                "nodeSelector": {"disk": "ssd"},
                "podAnnotations": {"mesh": "off"},
            },
        },
        "networkPolicy": {"sbiFrom": [PEER], "opsFrom": [PEER], "egress": [{"to": [PEER]}]},
        "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
        "prometheusRule": {"enabled": True, "labels": {"release": "prometheus"}},
        "dashboard": {"enabled": True, "annotations": {"grafana_folder": "5G"}},
        "serviceAccountName": "nf",
        "priorityClassName": "high",
        "podLabels": {"team": "core", "app.kubernetes.io/component": "ignored"},
        "podAnnotations": {"a": "b"},
        "nodeSelector": {"pool": "core"},
        "tolerations": [{"key": "core", "operator": "Exists"}],
        "affinity": {"podAntiAffinity": {}},
        "topologySpreadConstraints": [SPREAD],
        "extraEnv": [{"name": "NF_LOG__LEVEL", "value": "debug"}],
        "extraVolumes": [{"name": "more", "configMap": {"name": "more"}}],
        "extraVolumeMounts": [{"name": "more", "mountPath": "/more"}],
    },
}
VALUE_SETS["balanced"] = (
    VALUE_SETS["everything"]
    | VALUE_SETS["voice"]
    | {
        "balancer": {"enabled": True, "clientSecret": "client", "podAnnotations": {"a": "b"}},
        "tls": {"existingSecret": "tls", "clientCaKey": "ca.crt"},
        "networkPolicy": {"sbiFrom": [PEER], "opsFrom": [PEER], "egress": [{"to": [PEER]}]},
        "backup": {"enabled": True, "existingClaim": "mine"},
    }
)
every_value_set = pytest.mark.parametrize("values", VALUE_SETS.values(), ids=VALUE_SETS)


@every_value_set
def test_helm_lint_has_no_warning(values):
    assert "1 chart(s) linted, 0 chart(s) failed" in helm("lint", "--strict", CHART, values=values)


@every_value_set
def test_kubernetes_accepts_every_object(values):
    for item, version in itertools.product(Release(values).objects, ("1.25", "1.37")):
        if not item["apiVersion"].startswith("monitoring.coreos.com/"):
            assert kubernetes_validate.validate(item, version, strict=True) == version


@every_value_set
def test_nf_accepts_the_settings_and_listens_where_the_pods_say(values, tmp_path):
    release = Release(values)
    (file := tmp_path / "nf.toml").write_text(release.mounted("worker")["nf.toml"])
    settings, pod = load(str(file), {}, {}), release.pods["worker"]["spec"]
    ports = {port["name"]: port["containerPort"] for port in pod["containers"][0]["ports"]}
    diameter = {"diameter": settings.diameter.port} if settings.diameter.enabled else {}
    assert ports == {"sbi": settings.server.port, "ops": settings.ops.port, **diameter}
    stopping = settings.server.shutdown_delay + settings.server.drain_timeout
    assert pod["terminationGracePeriodSeconds"] > stopping + drain_seconds(settings.diameter)
    assert settings.notifier.enabled == ("notifier" not in release.pods)


@every_value_set
def test_every_pod_is_confined_and_waits_for_nothing(values):
    for pod in Release(values).pods.values():
        (container,) = pod["spec"]["containers"]
        assert "initContainers" not in pod["spec"]
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


@every_value_set
def test_every_selector_finds_its_own_component_alone(values):
    release = Release(values)
    kinds = ("Service", "Deployment", "StatefulSet", "PodDisruptionBudget", "NetworkPolicy")
    for item in release.all(*kinds):
        selector = item["spec"].get("selector") or item["spec"]["podSelector"]
        selector.pop("statefulset.kubernetes.io/pod-name", None)
        component = item["metadata"]["labels"]["app.kubernetes.io/component"]
        assert release.selected(selector.get("matchLabels", selector)) == {component}
        if item["kind"] == "Service":
            offered = release.pods[component]["spec"]["containers"][0]["ports"]
            assert item["spec"]["ports"][0]["targetPort"] in [port["name"] for port in offered]


def test_the_schema_takes_every_default_and_every_spelling_that_nf_does(tmp_path):
    defaults = msgspec.to_builtins(config.Settings())
    for name in (
        "server.api_root",
        "notifier.enabled",
        "tls.cert_file",
        "ops.admin_token",
        "ops.read_token",
        "redis.url",
        "redis.password",
        "redis.sentinel_password",
    ):
        del defaults[name.split(".")[0]][name.split(".")[1]]
    spelt = {
        "server": {"Workers": "2", "idle_timeout": "1h30m", "max_streams": None},
        "bsf": {"replace": "Always", "enabled": "yes"},
        "notifier": {"allow": "10.0.0.0/8, smf"},
        "bdt": {"areas": [{"NAME": "default"}]},
    }
    for tables in (json.loads(json.dumps(defaults)), spelt):
        (file := tmp_path / "nf.toml").write_text(
            Release({"config": tables}).mounted("worker")["nf.toml"]
        )
        assert load(str(file), {}, {}).server.workers == int(tables["server"].get("Workers", 1))


def test_the_manuals_values_render():
    manual = (ROOT / "docs/guides/kubernetes.md").read_text()
    examples = re.findall(r"```yaml\n# values.yaml\n(.*?)```", manual, re.DOTALL)
    assert examples
    for example in examples:
        assert Release(yaml.safe_load(example)).settings != Release().settings


def test_settings_of_every_shape_arrive_unchanged():
    area = {"name": "north", "tais": ["001-01-000001"], "periods": [{"days": [], "stop": "06:00"}]}
    tables = {
        "bdt": {"areas": [area], "nwdaf_capacity_factor": 0.25, "rating_order": [4294967295]},
        "nrf": {"locality": 'a "b" \\ <é🙂>\n[x]', "instance_ids": {"BSF": "1"}},
        "pfd": {"enabled": False, "caching_time": 1_000_000_000},
    }
    settings = Release({"config": tables}).settings
    # JSON tells 1 from 1.0, where == does not.
    arrived = json.dumps({name: settings[name] for name in tables}, sort_keys=True)
    assert arrived == json.dumps(tables, sort_keys=True)


def test_a_release_can_name_its_site():
    assert Release({"config": {"server": {"site": "east"}}}).settings["server"]["site"] == "east"


def test_reloading_in_place_restarts_pods_only_for_what_nf_cannot_reload():
    def release(more=None, **values):
        diameter = {"enabled": True, "origin_host": "bsf.test", "allow": ["10.0.0.0/8"]}
        tables = {"diameter": diameter}
        for name, value in (more or {}).items():
            section, _, key = name.partition(".")
            tables.setdefault(section, {})[key] = value
        fixed = {"redis": {"existingSecret": "mine"}, "apiRoot": "http://bsf.test"}
        return Release({"config": tables, "reloadInPlace": True, **fixed, **values})

    reloadable = {
        "log.level": "debug",
        "notifier.allow": ["smf"],
        "oauth2.consumer_types": {"lab": "PCF"},
        "diameter.allow": ["10.1.0.0/16"],
        "diameter.pcfs": {"pcf.test": "10.1.0.1"},
        "diameter.fallback": ["http://10.1.0.2"],
    }
    assert reloadable.keys() == config.RELOADABLE
    before, after = release(), release(reloadable)
    assert (after.pods, after.settings["log"]["level"]) == (before.pods, "debug")
    assert "immutable" not in after.all("ConfigMap")[0]
    redirect = {"diameter.mode": "redirect"}
    for other in (release({"log.format": "json"}), release(reloadInPlace=False)):
        assert other.pods["worker"] != before.pods["worker"]
    assert release(redirect | reloadable).pods["worker"] != release(redirect).pods["worker"]


def test_a_changed_setting_restarts_nf_and_leaves_redis_running():
    secret = {"redis": {"existingSecret": "mine"}}
    before, again = Release(secret).pods, Release(secret).pods
    after = Release({**secret, "config": {"log": {"level": "debug"}}}).pods
    assert before == again
    assert {name for name in before if before[name] != after[name]} == {
        "worker",
        "notifier",
        "test",
    }
    assert __version__ not in json.dumps(before["redis"])


@pytest.mark.parametrize(
    ("values", "root"),
    [
        ({}, ""),
        ({"apiRoot": "http://192.0.2.7:80"}, "http://192.0.2.7:80"),
        ({"config": {"nrf": {"uri": "http://nrf"}}}, "http://{}:7777"),
        ({"config": {"diameter": {"fallback": ["http://pcf:7777"]}}}, "http://{}:7777"),
        ({"config": {"bdt": {"nwdaf_url": "http://n"}}, "service": {"port": 80}}, "http://{}:80"),
        (
            {"config": {"nrf": {"scp_uri": "http://scp"}}, "tls": {"existingSecret": "tls"}},
            "https://{}:7777",
        ),
    ],
)
def test_the_service_is_advertised_when_a_peer_needs_an_address(values, root):
    expected = root.format("nf-cluster.core.svc.cluster.local")
    assert Release(values).settings["server"]["api_root"] == expected


def test_the_service_names_its_protocol_and_hides_the_ops_port():
    for values, protocol in (({}, "kubernetes.io/h2c"), (PRODUCTION, "https")):
        (port,) = Release(values).get("Service")["spec"]["ports"]
        assert (port["targetPort"], port["appProtocol"]) == ("sbi", protocol)


def test_the_autoscaler_alone_sets_the_number_of_replicas():
    release = Release(VALUE_SETS["everything"])
    scaler = release.get("HorizontalPodAutoscaler", "-worker")["spec"]
    assert scaler["scaleTargetRef"]["name"] == "nf-cluster-worker"
    assert [metric["type"] for metric in scaler["metrics"]] == ["Resource", "Pods"]
    assert "replicas" not in release.get("Deployment", "-worker")["spec"]
    assert Release().get("Deployment", "-worker")["spec"]["replicas"] == 2


def test_each_deployment_is_spread_by_itself():
    release = Release(VALUE_SETS["everything"])
    for component in ("worker", "notifier"):
        (constraint,) = release.pods[component]["spec"]["topologySpreadConstraints"]
        assert release.selected(constraint["labelSelector"]["matchLabels"]) == {component}
        assert SPREAD.items() < constraint.items()


def test_network_policies_keep_redis_private_and_let_the_release_work():
    def reached(release, peers):
        return release.selected(peers[-1]["podSelector"]["matchLabels"])

    release = Release()
    (rule,) = release.get("NetworkPolicy", "-redis")["spec"]["ingress"]
    assert reached(release, rule["from"]) == {"worker", "notifier", "test", "redis"}
    assert not reached(Release(name="other"), rule["from"])

    release = Release(VALUE_SETS["everything"])
    policy = release.get("NetworkPolicy", "-worker")["spec"]
    (sbi, ops, _), (dns, redis, given) = policy["ingress"], policy["egress"]
    assert (sbi["ports"], sbi["from"][0], ops["from"]) == ([{"port": 8000}], PEER, [PEER])
    assert "test" in reached(release, sbi["from"])
    assert "redis" in reached(release, redis["to"])
    assert (dns["ports"][0]["port"], given) == (53, {"to": [PEER]})


def test_the_test_pod_may_reach_what_it_probes():
    limits = {"sbiFrom": [PEER], "diameterFrom": [PEER], "opsFrom": [PEER]}
    policy = {**limits, "egress": [{"to": [PEER]}]}
    release = Release(VALUE_SETS["voice"] | {"networkPolicy": policy, "podLabels": {"a": "b"}})

    def selected(peers):
        chosen = (each["podSelector"]["matchLabels"] for each in peers if "podSelector" in each)
        return {component for labels in chosen for component in release.selected(labels)}

    rules = release.get("NetworkPolicy", "-worker")["spec"]["ingress"]
    callers = {7777: set(), 3868: set(), 9777: set()}
    for rule in rules:
        for port in rule["ports"]:
            callers[port["port"]] |= selected(rule["from"])
    assert callers[3868] == callers[9777] == {"test"} < callers[7777]
    *as_workers, own = release.get("NetworkPolicy", "-test")["spec"]["egress"]
    assert as_workers == release.get("NetworkPolicy", "-worker")["spec"]["egress"]
    assert "worker" in selected(own["to"])
    assert release.selected({"a": "b"}) == {"worker", "notifier", "rx", "test"}


@pytest.mark.parametrize(
    ("values", "tls", "urls"),
    [
        ("default", None, ["http://nf-cluster:7777"]),
        ("voice", None, ["http://nf-cluster:7777", "aaa://nf-cluster:3868"]),
        ("balanced", None, ["https://nf-cluster:7777", "aaas://nf-cluster-diameter:3868"]),
        ("balanced", False, ["https://nf-cluster:7777", "aaa://nf-cluster-diameter:3868"]),
    ],
)
def test_the_test_pod_probes_the_services(values, tls, urls):
    values = copy.deepcopy(VALUE_SETS[values])
    if tls is not None:
        values["config"]["diameter"]["tls"] = tls
    (container,) = Release(values).pods["test"]["spec"]["containers"]
    given = [each.removeprefix("--url=") for each in container["args"] if "://" in each]
    assert [each.replace(".core.svc.cluster.local", "") for each in given] == urls


def test_the_monitor_finds_every_replica_and_the_rules_select_its_job():
    runbook = "https://wiki.example.org/nf"
    values = {**PRODUCTION, "prometheusRule": {"enabled": True, "runbookUrl": runbook}}
    release = Release(values)
    monitor = release.get("ServiceMonitor")["spec"]
    (endpoint,) = monitor["endpoints"]
    scraped = [
        release.selected(service["spec"]["selector"])
        for service in release.all("Service")
        if monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
        and service["spec"]["ports"][0]["name"] == endpoint["port"]
    ]
    assert scraped == [{"notifier"}, {"worker"}]
    ours = f'job="{endpoint["relabelings"][0]["replacement"]}", namespace="core"'
    for group in release.get("PrometheusRule")["spec"]["groups"]:
        for rule in group["rules"]:
            assert rule["expr"].count("{") == rule["expr"].count("{" + ours) > 0
            assert rule["annotations"]["runbook_url"] == f"{runbook}#{rule['alert'].lower()}"
    dashboard = release.get("ConfigMap", "-dashboard")["data"]["nf-cluster.json"]
    assert json.loads(dashboard) == json.loads(DASHBOARD.read_text())


@pytest.mark.parametrize("release_name", ["5gc", "a." + "b" * 51, "5" * 53])
@pytest.mark.parametrize("values", ["everything", "balanced"])
def test_any_release_name_gives_valid_and_distinct_names(release_name, values):
    release = Release(VALUE_SETS[values], name=release_name)
    names = [(item["kind"], str(item["metadata"]["name"])) for item in release.objects]
    assert len(set(names)) == len(names)
    assert all(isinstance(item["metadata"]["name"], str) for item in release.objects)
    for kind, name in names:
        assert re.fullmatch(
            r"[a-z][-a-z0-9]*" if kind == "Service" else r"[a-z0-9][-a-z0-9]*", name
        )
        assert len(name) <= (52 if kind in ("StatefulSet", "CronJob") else 63)
    files = "".join(text for item in release.all("ConfigMap") for text in item["data"].values())
    dialled = re.findall(r"redis://([^:]+)|([\w-]+)\.core\.svc", files + release.notes)
    assert {("Service", "".join(each)) for each in dialled} <= set(names)


def test_a_digest_pins_the_image_and_redis_gets_its_annotations_and_its_memory():
    pods = Release(VALUE_SETS["everything"]).pods
    assert pods["worker"]["spec"]["containers"][0]["image"] == f"nf-cluster:{__version__}@{DIGEST}"
    assert pods["redis"]["metadata"]["annotations"] == {"mesh": "off"}
    (redis,) = pods["redis"]["spec"]["containers"]
    most = redis["args"][redis["args"].index("--maxmemory") + 1]
    asked = redis["resources"]["requests"]["memory"]
    assert (most, asked) == ("512mb", "1Gi")
    smaller = Release({"redis": {"bundled": {"resources": {"limits": {"memory": "300Mi"}}}}})
    assert (
        smaller.pods["redis"]["spec"]["containers"][0]["resources"]["requests"]["memory"] == "300Mi"
    )


def test_values_that_lack_the_later_defaults_render_as_if_they_had_them():
    """As `helm upgrade --reuse-values` gives them. Helm removes a default whose value is null."""
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    fixed = VALUE_SETS["voice"] | {"redis": {"existingSecret": "mine"}}
    given = {
        "balancer": {"enabled": True, "replicas": 0, "podDisruptionBudget": {"enabled": False}},
        "backup": {"enabled": True, "schedule": "@daily", "keep": 1, "existingClaim": "mine"},
    }
    for values in ({}, given, {name: {"enabled": True} for name in given}):
        later = ("rx", "balancer", "backup", "test")
        bare = {name: dict.fromkeys(defaults[name]) | values.get(name, {}) for name in later}
        assert Release(fixed | bare).objects == Release(fixed | values).objects
    balanced = Release(given)
    assert balanced.get("Deployment", "-balancer")["spec"]["replicas"] == 0
    assert len(balanced.all("PodDisruptionBudget")) == 2


def test_a_default_that_is_not_needed_may_be_removed():
    balancer = {
        "enabled": True,
        "image": {"tag": None, "digest": "sha256:" + "0" * 64},
        "podDisruptionBudget": {"enabled": False, "maxUnavailable": None},
    }
    balancer["resources"] = {"limits": None}
    backup = {"enabled": True, "existingClaim": "mine", "size": None}
    pods = Release({"balancer": balancer, "backup": backup}).pods
    assert "backup" in pods
    assert list(pods["balancer"]["spec"]["containers"][0]["resources"]) == ["requests"]


def test_with_the_balancer_peers_reach_it_and_diameter_goes_past_it():
    release = Release(VALUE_SETS["balanced"])
    main, diameter = (release.get("Service", name)["spec"] for name in ("", "-diameter"))
    assert [release.selected(each["selector"]) for each in (main, diameter)] == [
        {"balancer"},
        {"worker"},
    ]
    assert [port["name"] for each in (main, diameter) for port in each["ports"]] == [
        "sbi",
        "diameter",
    ]
    (peers,) = release.get("NetworkPolicy", "-balancer")["spec"]["ingress"]
    sbi, _, ops, _ = release.get("NetworkPolicy", "-worker")["spec"]["ingress"]
    assert PEER in peers["from"]
    assert PEER not in sbi["from"]
    for rule in (sbi, ops):
        assert "balancer" in release.selected(rule["from"][-1]["podSelector"]["matchLabels"])


def test_the_notes_warn_of_what_is_unsafe():
    assert "can read and change bindings" in Release().notes
    assert "all data is lost" in Release(VALUE_SETS["smallest"]).notes
    assert "WARNING" not in Release(PRODUCTION).notes
    by_address = PRODUCTION | {"apiRoot": "https://192.0.2.7:7777"}
    assert "Set balancer.verifyName" in Release(by_address).notes
    assert "build it" in Release().notes
    assert "create secret" in Release().notes
    assert "get secret nf-admin" in Release(PRODUCTION).notes


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"workers": {"replicas": 3}}, "workers"),
        ({"worker": {"replicas": "many"}}, "/worker/replicas"),
        ({"config": {"bfs": {"enabled": False}}}, "bfs"),
        ({"config": {"server": {"worker": 2}}}, "'worker' not allowed"),
        ({"config": {"server": {"workers": 0}}}, "/config/server/workers"),
        ({"config": {"server": {"Workers": 0}}}, "/config/server/Workers"),
        ({"config": {"server": {"PORT": 0}}}, "/config/server/PORT"),
        ({"config": {"bdt": {"Areas": [{"Name": 7}]}}}, "/config/bdt/Areas/0/Name"),
        ({"config": {"log": {"level": "info", "Level": "debug"}}}, "log.level is given twice"),
        ({"config": {"ops": {"Admin_Token": "secret"}}}, "use the value admin.existingSecret"),
        ({"rx": {"domain": "http://ims.example.org"}}, "/rx/domain"),
        ({"balancer": {"verifyName": "192.0.2.7"}}, "/balancer/verifyName"),
        ({"config": {"server": {"workers": "many"}}}, "/config/server/workers"),
        ({"config": {"bsf": {"replace": "alway"}}}, "/config/bsf/replace"),
        ({"config": {"bsf": {"max_age": "7 dyas"}}}, "/config/bsf/max_age"),
        ({"config": {"bdt": {"areas": [{"name": "a", "periods": [{"strat": "1"}]}]}}}, "strat"),
        ({"config": {"ops": {"read_token": "secret"}}}, "use the value admin.readKey"),
        ({"image": {"digest": "0f0f"}}, "/image/digest"),
        ({"backup": {"schedule": "daily"}}, "/backup/schedule"),
        ({"apiRoot": "bsf.example.org"}, "/apiRoot"),
        ({"redis": {"bundled": {"maxmemory": "1Gi"}}}, "/maxmemory"),
        ({"redis": {"url": "redis://:secret@redis"}}, "use redis.existingSecret"),
        ({"redis": {"url": "redis://r", "tls": {"existingSecret": "ca"}}}, "begins with rediss"),
        ({"redis": {"usernameKey": "user"}}, "set redis.url"),
        ({"config": {"redis": {"url": "redis://redis"}}}, "use the value redis.url"),
        ({"config": {"ops": {"admin_token": "secret"}}}, "use the value admin.existingSecret"),
        ({"tls": {"clientCaKey": "ca.crt"}}, "needs tls.existingSecret"),
        ({"tls": {"caKey": "ca.crt"}}, "needs tls.existingSecret"),
        ({"worker": {"autoscaling": {"minReplicas": 11}}}, "above maxReplicas"),
    ],
)
def test_a_slip_in_the_values_is_named(values, reason):
    with pytest.raises(HelmError, match=reason):
        Release(values)


def test_without_a_cluster_each_rendering_has_a_new_password_and_restarts_redis():
    one, another = Release(), Release()
    assert len(base64.b64decode(one.get("Secret", "-redis")["data"]["password"])) == 32
    assert another.get("Secret", "-redis") != one.get("Secret", "-redis")
    assert another.pods["redis"] != one.pods["redis"]


def test_without_a_cluster_services_can_keep_names_that_begin_with_a_digit():
    def names(values):
        return {item["metadata"]["name"] for item in Release(values, name="5gc").all("Service")}

    kept = names({"service": {"name": "5gc-nf-cluster"}})
    assert {f"nf-{name}" for name in kept} == names({})


def test_a_balancer_on_standby_runs_while_peers_still_reach_the_workers():
    values = VALUE_SETS["balanced"]
    standby = Release(values | {"balancer": values["balancer"] | {"standby": True}})
    assert standby.selected(standby.get("Service")["spec"]["selector"]) == {"worker"}
    assert PEER in standby.get("NetworkPolicy", "-worker")["spec"]["ingress"][0]["from"]
    assert "without balancer.standby" in standby.notes
    assert standby.pods == Release(values).pods


def test_keys_in_another_letter_case_count_for_the_pods_too():
    def spelt(case):
        diameter = {"enabled": True, "origin_host": "bsf.test", "allow": ["10.0.0.0/8"], "port": 99}
        tables = {"diameter": diameter, "server": {"port": 8000}, "nrf": {"uri": "http://nrf"}}
        given = {name: {case(k): v for k, v in table.items()} for name, table in tables.items()}
        return Release({"config": given, "redis": {"existingSecret": "mine"}}).objects

    assert spelt(str.title) == spelt(str.lower)


def test_diameter_gets_a_port_a_policy_and_an_address_for_callbacks():
    release = Release(VALUE_SETS["voice"])
    port = release.get("Service")["spec"]["ports"][1]
    assert (port["port"], port["targetPort"], port["nodePort"]) == (3868, "diameter", 30868)
    rules = release.get("NetworkPolicy", "-worker")["spec"]["ingress"]
    assert {"ports": [{"port": 3868}], "from": [PEER]} in rules
    assert release.settings["server"]["api_root"].endswith(".svc.cluster.local:7777")
    with pytest.raises(HelmError, match=r"config\.diameter\.allow"):
        Release({"config": {"diameter": {"enabled": True, "origin_host": "bsf"}}})
