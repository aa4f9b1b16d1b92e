"""A namespace that enforces Pod Security `restricted`, and the release in it."""

import contextlib
import itertools
import json
import time
import uuid

from tests.cluster.api import Api, file
from tests.deploy.files import CHART, helm, run

COMPONENT = "app.kubernetes.io/component"

_GROUPS = {
    "deployments": "apps/v1",
    "statefulsets": "apps/v1",
    "endpointslices": "discovery.k8s.io/v1",
    "networkpolicies": "networking.k8s.io/v1",
    "poddisruptionbudgets": "policy/v1",
    "servicemonitors": "monitoring.coreos.com/v1",
    "prometheusrules": "monitoring.coreos.com/v1",
}
_OF_EVERY_NAMESPACE = {"configmap/kube-root-ca.crt", "serviceaccount/default"}


def becomes(read, expected, seconds=90):
    """Waits until `read()` gives what is expected."""
    deadline = time.monotonic() + seconds
    while (found := read()) != expected and time.monotonic() < deadline:
        time.sleep(0.2)
    assert found == expected, f"{found} is not {expected}"


def is_ready(pod):
    conditions = {each["type"]: each["status"] for each in pod["status"].get("conditions", ())}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def ready_pods(pods):
    """How many of them are ready, by component."""
    ready = sorted(pod["metadata"]["labels"][COMPONENT] for pod in pods if is_ready(pod))
    return {component: len(list(same)) for component, same in itertools.groupby(ready)}


def ready_endpoints(slices):
    """The pods to which these EndpointSlices send new connections, by Service."""
    found = {}
    for each in slices:
        pods = found.setdefault(each["metadata"]["labels"]["kubernetes.io/service-name"], set())
        endpoints = each["endpoints"] or ()
        pods |= {end["targetRef"]["name"] for end in endpoints if end["conditions"]["ready"]}
    return found


class Namespace:
    def __init__(self):
        self.api, self.name, self.release = Api(), f"core-{uuid.uuid4().hex[:8]}", "nf-cluster"
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.api.create("/api/v1/namespaces", {"metadata": {"name": self.name, "labels": labels}})
        becomes(lambda: len(self.all("serviceaccounts")), 1)
        self._counts, self._endpoints = [], []
        self.api.follow(
            self.path("pods"), lambda pods, _: self._counts.append(ready_pods(pods.values()))
        )
        self.api.follow(
            self.path("endpointslices"),
            lambda slices, _: self._endpoints.append(ready_endpoints(slices.values())),
        )

    def path(self, kind):
        root = f"/apis/{_GROUPS[kind]}" if kind in _GROUPS else "/api/v1"
        return f"{root}/namespaces/{self.name}/{kind}"

    def all(self, kind):
        """The objects by name."""
        return {item["metadata"]["name"]: item for item in self.api.items(self.path(kind))}

    def pods(self, component):
        pods = self.all("pods").items()
        return {
            name: pod for name, pod in pods if pod["metadata"]["labels"][COMPONENT] == component
        }

    def helm(self, command, *arguments, values=None):
        arguments = (command, self.release, f"--namespace={self.name}", *arguments)
        return helm(*arguments, values=values, kubeconfig=file("kubeconfig"))

    def deploy(self, values=None, *options, chart=CHART):
        """Installs or upgrades the release, and returns what Helm prints."""
        return self.helm("upgrade", chart, "--install", *options, values=values)

    def kubectl(self, *arguments):
        own = (f"--kubeconfig={file('kubeconfig')}", f"--cache-dir={file('cache')}")
        return run("kubectl", *own, f"--namespace={self.name}", *arguments)

    def add_secrets(self, *names):
        for name in names:
            self.api.create(self.path("secrets"), {"metadata": {"name": name}})

    @property
    def endpoints(self):
        return self._endpoints[-1]

    def settles(self, **expected):
        """Waits until every rollout has ended, with this many ready pods of each component."""

        def state():
            for each in (*self.all("deployments").values(), *self.all("statefulsets").values()):
                status, wanted = each["status"], each["spec"]["replicas"]
                counts = {status.get(key, 0) for key in ("replicas", "updatedReplicas")}
                is_seen = status.get("observedGeneration") == each["metadata"]["generation"]
                if not is_seen or counts != {wanted}:
                    return f"{each['metadata']['name']} has {status}"
            return self._counts[-1]

        becomes(state, expected)

    @contextlib.contextmanager
    def keeping(self, **least):
        """Checks every state that the pods and the main Service go through meanwhile.

        The Service never lacks a pod, and no component has fewer ready pods than `least` says.
        """
        becomes(lambda: bool(self.endpoints.get(self.release)), True)
        counts, endpoints = len(self._counts) - 1, len(self._endpoints) - 1
        yield
        # A watch that lags or has ended would hide the last states.
        becomes(lambda: self._counts[-1] == ready_pods(self.all("pods").values()), True)
        becomes(
            lambda: self.endpoints == ready_endpoints(self.all("endpointslices").values()), True
        )
        fewest = {name: min(each.get(name, 0) for each in self._counts[counts:]) for name in least}
        assert all(fewest[name] >= least[name] for name in least), f"ready pods fell to {fewest}"
        assert all(each[self.release] for each in self._endpoints[endpoints:]), "no endpoint"

    def uninstalls(self, *, leaving):
        """Checks that only these objects stay, of any kind that the cluster knows."""
        self.helm("uninstall")
        kinds = self.kubectl("api-resources", "--namespaced", "--verbs=list", "--output=name")
        kinds = ",".join(kind for kind in kinds.split() if not kind.startswith("events"))
        becomes(lambda: list(self.all("pods")), [])

        def left():
            return set(self.kubectl("get", kinds, "--output=name").split()) - _OF_EVERY_NAMESPACE

        becomes(left, set(leaving))

    def describe(self):
        print(json.dumps([key for key, _ in itertools.groupby(self._counts)]))
        for event in self.all("events").values():
            if event["type"] == "Warning":
                print(event["involvedObject"]["name"], event["message"])
