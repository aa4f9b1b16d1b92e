"""The image, the Compose file and the systemd unit, as far as they go without an engine."""

import configparser
import json
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from loadtest.processes import clean_environment
from loadtest.stores import free_port
from nf import config
from tests.deploy.files import ALERTS, BIN, DASHBOARD, DEPLOY, ROOT, Release, composed, redis_on
from tests.support.bindings import found, register
from tests.support.node import client, eventually
from tests.support.settings import load
from tests.support.tools import require

UNIT = DEPLOY / "systemd/nf.service"


def instructions(name):
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
    return re.findall(rf"^{name} (.*)", text, re.MULTILINE)


def image_environment():
    """What the image sets for nf, but on loopback."""
    given = dict(word.split("=") for word in instructions("ENV")[0].split() if word[:3] == "NF_")
    assert load(None, given, {}).server.host == "0.0.0.0"
    return {**given, "NF_SERVER__HOST": "127.0.0.1"}


def healthy(process):
    command = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    env = clean_environment({"NF_OPS__PORT": process.ops_url.rpartition(":")[2]})
    return subprocess.run([sys.executable, *command[1:]], env=env, timeout=60).returncode == 0


def test_the_build_sees_just_what_it_copies():
    copies = [line.split()[:-1] for line in instructions("COPY") if "--from" not in line]
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sorted(source for sources in copies for source in sources) == sorted(admitted)
    assert all((ROOT / source).exists() for source in admitted)


def test_everything_that_the_image_installs_is_pinned():
    full, minor = re.match(r"python:((\d+\.\d+)\.\d+)", instructions("FROM")[0]).groups()
    image = {"python_full_version": full, "python_version": minor}

    def needs(lines, extras):
        for wanted in map(Requirement, lines):
            marker = wanted.marker
            if not marker or any(marker.evaluate(image | {"extra": extra}) for extra in extras):
                yield canonicalize_name(wanted.name)
                yield from needs(metadata.requires(wanted.name) or (), ["", *wanted.extras])

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = re.findall(r"^(\S+)==", (ROOT / ".constraints.txt").read_text(), re.MULTILINE)
    assert set(needs(project["dependencies"], [""])) <= set(map(canonicalize_name, pins))
    assert "--constraint .constraints.txt" in instructions("RUN")[0]


@pytest.mark.slow
def test_the_image_and_the_chart_run_as_the_same_user():
    context = Release().pods["worker"]["spec"]["securityContext"]
    assert instructions("USER") == [f"{context['runAsUser']}:{context['runAsGroup']}"]


def test_the_images_own_command_serves_and_is_healthy(spawn, tmp_path):
    assert json.loads(instructions("ENTRYPOINT")[0]) == ["nf"]
    env = {**image_environment(), "NF_REDIS__DATA_DIR": str(tmp_path)}
    assert healthy(spawn(*json.loads(instructions("CMD")[0]), env=env))


@pytest.fixture(scope="module")
def services():
    return composed(DEPLOY / "compose.yaml", variables={"NF_OPS__ADMIN_TOKEN": "s3cret"})


@pytest.mark.slow
def test_compose_publishes_on_loopback_alone_and_never_redis(services):
    published = {
        name: [(port["host_ip"], port["target"]) for port in service["ports"]]
        for name, service in services.items()
        if "ports" in service
    }
    ports = {"worker": [7777, 9777], "prometheus": [9090], "grafana": [3000]}
    assert published == {name: [("127.0.0.1", port) for port in ports[name]] for name in ports}
    assert {name for name in services if "store" in services[name]["networks"]} == {
        "worker",
        "notifier",
        "redis",
    }


@pytest.mark.slow
def test_compose_provisions_the_charts_rules_and_dashboard(services):
    def mounted(service):
        return {v["target"]: Path(v["source"]) for v in services[service]["volumes"]}

    prometheus, grafana = mounted("prometheus"), mounted("grafana")
    scraping = yaml.safe_load(prometheus["/etc/prometheus/prometheus.yml"].read_text())
    assert [prometheus[f"/etc/prometheus/{file}"] for file in scraping["rule_files"]] == [ALERTS]
    (job,) = scraping["scrape_configs"]
    ours = {
        f"{name}:{config.Settings().ops.port}" for name in services if "build" in services[name]
    }
    assert set(job["static_configs"][0]["targets"]) == ours

    provided = yaml.safe_load(grafana["/etc/grafana/provisioning/dashboards/nf.yaml"].read_text())
    assert grafana[f"{provided['providers'][0]['options']['path']}/nf-cluster.json"] == DASHBOARD
    sources = yaml.safe_load(grafana["/etc/grafana/provisioning/datasources/nf.yaml"].read_text())
    assert sources["datasources"][0]["url"] == "http://prometheus:9090"
    assert services["redis"]["image"] == Release().pods["redis"]["spec"]["containers"][0]["image"]


@pytest.mark.slow
async def test_the_compose_services_work_together(services, spawn, tmp_path):
    port = free_port()

    def start(name):
        store = services[name]["environment"]["NF_REDIS__URL"]
        assert store == "redis://redis:6379"
        env = {**image_environment(), **services[name]["environment"]}
        (settings,) = services[name]["volumes"]
        assert settings["target"] == env["NF_CONFIG"]
        env |= {"NF_REDIS__URL": f"redis://127.0.0.1:{port}", "NF_CONFIG": settings["source"]}
        env |= {"NF_SERVER__PORT": "0", "NF_OPS__PORT": "0", "NF_OPS__HOST": "127.0.0.1"}
        return spawn(*services[name]["command"], env=env)

    worker, notifier = start("worker"), start("notifier")
    assert not healthy(worker)
    command = [str(tmp_path) if word == "/data" else word for word in services["redis"]["command"]]
    with redis_on(port, *command):
        await eventually(lambda: healthy(worker) and healthy(notifier), 60)
        async with client(worker.url) as http:
            await register(http)
            assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
        async with client(worker.ops_url, http2=False, checked=False) as console:
            await console.post("/sign-in", data={"token": "s3cret"})
            assert "pcf.example.org" in (await console.get("/ues")).text


def test_systemd_accepts_the_unit(tmp_path):
    require("systemd-analyze")
    (unit := tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/nf/bin", str(BIN)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # An unknown key or a bad value is only a warning, which names the file.
    assert (done.returncode, UNIT.name in done.stderr) == (0, False), done.stderr


@pytest.mark.slow
async def test_the_units_command_keeps_its_data_in_the_state_directory(spawn, tmp_path):
    unit = configparser.ConfigParser()
    unit.read(UNIT)
    shipped, state = DEPLOY / "systemd/nf.toml", f"/var/lib/{unit['Service']['StateDirectory']}"
    assert load(str(shipped), {}, {}).redis.data_dir == state
    command = unit["Service"]["ExecStart"].replace("/etc/nf/nf.toml", shlex.quote(str(shipped)))
    env = {"NF_REDIS__DATA_DIR": str(tmp_path), "NF_SERVER__HOST": "127.0.0.1"}
    with spawn(*shlex.split(command)[1:], env=env) as process:
        async with client(process.url) as http:
            await register(http)
    assert process.process.returncode == 0
    async with client(spawn(*shlex.split(command)[1:], env=env).url) as http:
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
