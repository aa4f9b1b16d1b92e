"""What two kubelets, a volume provisioner and a cloud's load balancers would report.

No container runs. A pod that has been scheduled is ready a moment later, if the ConfigMaps and
Secrets that it mounts exist and its image's tag is not `BROKEN`. A pod that runs only once ends
then, and fails if it has the label `FAILS`. No probe or preStop hook delays a pod, so the tests
show the controllers' order, and not which of two rollouts would be quicker.
"""

import itertools
import ssl
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.cluster.api import Api
from tests.support import keys

BROKEN, FAILS = "broken", "fails"
LOG = "what the container has printed"

_START_SECONDS, _STOP_SECONDS = 0.5, 0.5


def start(directory):
    nodes, port = _Nodes(), _serve_logs(directory)
    for name in ("one", "two"):
        labels = {"kubernetes.io/hostname": name, "topology.kubernetes.io/zone": name}
        nodes.api.create("/api/v1/nodes", {"metadata": {"name": name, "labels": labels}})
        room = {"cpu": "200", "memory": "500Gi", "pods": "200"}
        status = {
            "capacity": room,
            "allocatable": room,
            "conditions": [{"type": "Ready", "status": "True"}],
            "addresses": [{"type": "InternalIP", "address": "127.0.0.1"}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": port}},
        }
        nodes.api.merge(f"/api/v1/nodes/{name}/status", {"status": status}).raise_for_status()
        nodes.api.merge(f"/api/v1/nodes/{name}", {"spec": {"taints": None}}).raise_for_status()
    nodes.follow("pods", nodes.on_pod)
    nodes.follow("persistentvolumeclaims", nodes.on_claim)
    nodes.follow("services", nodes.on_service)


class _Nodes:
    def __init__(self):
        self.api = Api()
        self._done = set()
        self._numbers = itertools.count(1)

    def follow(self, kind, handle):
        def on_change(_, changed):
            for item in changed:
                place = item["metadata"]
                handle(f"/api/v1/namespaces/{place['namespace']}/{kind}/{place['name']}", item)

        self.api.follow(f"/api/v1/{kind}", on_change)

    def on_pod(self, path, pod):
        if "deletionTimestamp" in pod["metadata"]:
            self._once(_STOP_SECONDS, self._stop, path, pod)
        elif "nodeName" in pod["spec"]:
            self._once(_START_SECONDS, self._run, path, pod)

    def on_claim(self, path, claim):
        self._once(0, self._provide, path, claim)

    def on_service(self, path, service):
        if service["spec"]["type"] == "LoadBalancer":
            self._once(0, self._expose, path, service)

    def _once(self, seconds, action, path, item):
        if (step := (action, item["metadata"]["uid"])) not in self._done:
            self._done.add(step)
            threading.Timer(seconds, action, (path, item)).start()

    def _run(self, path, pod):
        spec, namespace = pod["spec"], path.partition("/pods/")[0]
        volumes = spec["volumes"]
        needs = [f"configmaps/{v['configMap']['name']}" for v in volumes if "configMap" in v]
        needs += [f"secrets/{v['secret']['secretName']}" for v in volumes if "secret" in v]
        if spec["containers"][0]["image"].endswith(f":{BROKEN}"):
            return
        if not all(self.api.get(f"{namespace}/{each}").is_success for each in needs):
            return
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        number = next(self._numbers)
        status = {"podIP": f"10.244.{number // 250}.{number % 250 + 1}", "startTime": now}
        if spec["restartPolicy"] == "Never":
            status["phase"] = "Failed" if FAILS in pod["metadata"]["labels"] else "Succeeded"
        else:
            ready = {"type": "Ready", "status": "True", "lastTransitionTime": now}
            status |= {"phase": "Running", "conditions": [ready]}
        # The uid spares a successor of the same name.
        change = {"metadata": {"uid": pod["metadata"]["uid"]}, "status": status}
        self.api.merge(f"{path}/status", change)

    def _stop(self, path, pod):
        options = {"gracePeriodSeconds": 0, "preconditions": {"uid": pod["metadata"]["uid"]}}
        self.api.request("DELETE", path, json=options)

    def _provide(self, path, claim):
        spec = {
            "capacity": claim["spec"]["resources"]["requests"],
            "accessModes": claim["spec"]["accessModes"],
            "claimRef": {key: claim["metadata"][key] for key in ("namespace", "name", "uid")},
            "hostPath": {"path": "/unused"},
        }
        volume = {"metadata": {"name": claim["metadata"]["uid"]}, "spec": spec}
        self.api.create("/api/v1/persistentvolumes", volume)
        # Without this the claim would wait for the controller's next round.
        self.api.merge(path, {"spec": {"volumeName": claim["metadata"]["uid"]}})

    def _expose(self, path, _):
        ingress = [{"ip": f"203.0.113.{next(self._numbers) % 250 + 1}"}]
        self.api.merge(f"{path}/status", {"status": {"loadBalancer": {"ingress": ingress}}})


class _Logs(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("content-length", str(len(LOG)))
        self.end_headers()
        self.wfile.write(LOG.encode())

    def log_message(self, *_):
        pass


def _serve_logs(directory):
    """The port at which the API server gets any container's log."""
    pair = keys.Authority(directory, "nodes").issue("kubelet")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pair.cert, pair.key)
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Logs)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port
