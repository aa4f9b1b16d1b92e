"""Where the deployment files are, and the chart as Helm's own engine renders it."""

import contextlib
import functools
import subprocess
import sys
import tomllib
from pathlib import Path

import helm_python
import yaml

from tests.support.tools import require

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
CHART = ROOT / "helm/nf-cluster"
ALERTS = CHART / "monitoring/alerts.yaml"
DASHBOARD = CHART / "monitoring/dashboard.json"
BIN = Path(sys.executable).parent

PRODUCTION = helm_python.values_from_yaml((CHART / "values-production.yaml").read_text())


def run(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def redis_on(port, *command):
    """Runs a container's Redis command, but on loopback."""
    require("redis-server")
    return running(*command, "--bind", "127.0.0.1", "--port", str(port))


@functools.cache
def _chart():
    return helm_python.Chart.load(CHART)


class Release:
    def __init__(self, values=None, *, name="nf-cluster", cluster=None):
        chart = _chart()
        chart.validate_schema(values)
        render = functools.partial(cluster.render, chart) if cluster else chart.render
        files = render(values, name=name, namespace="core")
        self.notes = files.pop("nf-cluster/templates/NOTES.txt")
        documents = (yaml.load_all(text, yaml.CSafeLoader) for text in files.values())
        self.objects = [item for items in documents for item in items if item]
        self._name = name

    def all(self, *kinds):
        return [item for item in self.objects if item["kind"] in kinds]

    def get(self, kind, suffix=""):
        (item,) = (i for i in self.all(kind) if i["metadata"]["name"] == self._name + suffix)
        return item

    @property
    def pods(self):
        """Each pod's metadata and spec, by component."""
        owned = [item["spec"]["template"] for item in self.all("Deployment", "StatefulSet")]
        owned += (item["spec"]["jobTemplate"]["spec"]["template"] for item in self.all("CronJob"))
        return {
            pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod
            for pod in (*owned, *self.all("Pod"))
        }

    def selected(self, labels):
        """The components whose pods have these labels."""
        pods = self.pods.items()
        return {name for name, pod in pods if labels.items() <= pod["metadata"]["labels"].items()}

    @property
    def settings(self):
        return tomllib.loads(self.mounted("worker")["nf.toml"])

    def mounted(self, component):
        """The files of the ConfigMap that it mounts."""
        volumes = self.pods[component]["spec"]["volumes"]
        (name,) = (each["configMap"]["name"] for each in volumes if each["name"] == "config")
        return self.get("ConfigMap", name.removeprefix(self._name))["data"]
