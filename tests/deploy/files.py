"""Where the deployment files are, and the chart as `helm` renders it."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import yaml

from loadtest.processes import clean_environment
from tests.support.tools import lacking, require

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
CHART = ROOT / "helm/nf-cluster"
ALERTS = CHART / "monitoring/alerts.yaml"
DASHBOARD = CHART / "monitoring/dashboard.json"
BIN = Path(sys.executable).parent

PRODUCTION = yaml.safe_load((CHART / "values-production.yaml").read_text())
SITES = {name: [CHART / "sites/all.yaml", CHART / f"sites/{name}.yaml"] for name in "abc"}
"""The values files of each site."""

# `helm template` prints only objects.
_NOTES = """kind: Notes
text: {{ include (print .Template.BasePath "/NOTES.txt") . | toJson }}
"""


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


def composed(*files, variables):
    """The services of these Compose files. Compose needs no engine for that."""
    program, env = ["docker-compose"], clean_environment(variables)
    if not shutil.which("docker-compose"):
        program = ["docker", "compose"]
        has_docker = shutil.which("docker")
        if not has_docker or subprocess.run([*program, "version"], capture_output=True).returncode:
            lacking("Compose is not installed")
    options = [word for file in files for word in ("-f", file)]
    return json.loads(run(*program, *options, "config", "--format", "json", env=env))["services"]


class HelmError(Exception):
    pass


def helm(*arguments, values=None, kubeconfig=os.devnull):
    """Runs `helm` with these values. It never sees the user's own cluster or Helm's variables."""
    require("helm")
    env = {name: value for name, value in os.environ.items() if not name.startswith("HELM_")}
    done = subprocess.run(
        ["helm", *map(str, arguments), *(() if values is None else ("--values", "-"))],
        input=json.dumps(values, ensure_ascii=False),
        env={**env, "KUBECONFIG": str(kubeconfig)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


@functools.cache
def _chart_with_notes():
    directory = tempfile.TemporaryDirectory()
    shutil.copytree(CHART, directory.name, dirs_exist_ok=True)
    Path(directory.name, "templates/notes.yaml").write_text(_NOTES)
    return directory


class Release:
    """What the chart renders without a cluster. `values` outrank those in `files`."""

    def __init__(self, values=None, *, name="nf-cluster", files=()):
        options = ["--namespace=core", *(f"--values={file}" for file in files)]
        text = helm("template", name, _chart_with_notes().name, *options, values=values or {})
        documents = list(filter(None, yaml.load_all(text, yaml.CSafeLoader)))
        (self.notes,) = (item["text"] for item in documents if item["kind"] == "Notes")
        self.objects = [item for item in documents if item["kind"] != "Notes"]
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
