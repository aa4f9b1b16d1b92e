"""The dashboard's layout, and its queries against a real Prometheus that scrapes a busy cluster."""

import asyncio
import contextlib
import itertools
import json
import math
import re
from functools import partial
from string import Template

import httpx
import pytest
import yaml

from loadtest.rx.messages import BSF, aar
from loadtest.stores import free_port
from tests.bdt import consumer
from tests.deploy.files import ALERTS, DASHBOARD, DEPLOY, running
from tests.nrf.stand_in import Nrf
from tests.pfd import support as af
from tests.support import bindings, keys
from tests.support.node import client, eventually
from tests.support.rx import PCF1, bind
from tests.support.tools import require

BOARD = json.loads(DASHBOARD.read_text())
PANELS = {panel["title"]: panel for panel in BOARD["panels"] if panel["type"] != "row"}


def test_discovery_leads():
    rows = [panel["title"] for panel in BOARD["panels"] if panel["type"] == "row"]
    assert rows[0] == "Discovery"
    assert list(PANELS)[:4] == ["Discoveries", "Errors", "Latency, p99", "Hit ratio"]


def test_the_panels_tile_the_page_in_order():
    boxes = [panel["gridPos"] for panel in BOARD["panels"]]
    cells = [
        (box["y"] + down, box["x"] + across)
        for box in boxes
        for down, across in itertools.product(range(box["h"]), range(box["w"]))
    ]
    assert sorted(cells) == list(itertools.product(range(max(cells)[0] + 1), range(24)))
    assert boxes == sorted(boxes, key=lambda box: (box["y"], box["x"]))
    assert len({panel["id"] for panel in BOARD["panels"]}) == len(boxes)


def test_every_panel_is_explained_and_follows_the_variables():
    for panel in PANELS.values():
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == "${datasource}"
        for target in panel["targets"]:
            selectors = re.findall(r"\b(?:nf|process)_(?!type)\w+(\{[^}]*)?", target["expr"])
            assert selectors
            assert all(s.startswith('{namespace="$namespace", job="$job"') for s in selectors)


@contextlib.asynccontextmanager
async def prometheus(directory, replicas):
    """Runs with the Compose file's configuration, scraping these replicas every second."""
    require("prometheus")
    settings = yaml.safe_load((DEPLOY / "prometheus.yaml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["rule_files"] = [str(ALERTS)]
    targets = [replica.ops_url.removeprefix("http://") for replica in replicas]
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = targets
    (file := directory / "prometheus.yaml").write_text(yaml.safe_dump(settings))
    address = f"127.0.0.1:{free_port()}"
    flags = {"config.file": file, "storage.tsdb.path": directory, "web.listen-address": address}
    command = ["prometheus", "--log.level=error", *(f"--{k}={v}" for k, v in flags.items())]

    async def ready():
        with contextlib.suppress(httpx.TransportError):
            return (await api.get(f"http://{address}/-/ready")).is_success

    with running(*command):
        async with client(f"http://{address}/api/v1", http2=False, checked=False) as api:
            await eventually(ready, 60)
            yield api


async def ask(api, path, **parameters):
    response = await api.get(path, params=parameters)
    assert response.is_success, response.text
    return response.json()["data"]


async def choose_variables(api):
    """The first choice of each, as Grafana would make it."""
    chosen = {"__rate_interval": "1m"}
    for variable in BOARD["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            match = {"match[]": Template(series).substitute(chosen)}
            values = await eventually(partial(ask, api, f"/label/{label}/values", **match), 60)
            chosen[variable["name"]] = values[0]
    return chosen


async def read_panels(api, variables):
    """Each query's values by legend, under the title of its panel."""
    shown = {}
    for title, panel in PANELS.items():
        for target in panel["targets"]:
            query = Template(target["expr"]).substitute(variables)
            shown.setdefault(title, []).append(values := {})
            for series in (await ask(api, "/query", query=query))["result"]:
                legend = target["legendFormat"].replace("{{", "{").replace("}}", "}")
                if math.isfinite(value := float(series["value"][1])):
                    values[legend.format_map(series["metric"])] = value
    return shown


async def use_everything(http, serial):
    path = await bindings.register(http, ipv4Addr="10.45.1.1")
    assert await bindings.found(http, ipv4Addr="10.45.1.1") == "pcf.example.org"
    await http.delete(path)
    assert await bindings.found(http, ipv4Addr="10.45.1.1") == 204
    assert await bindings.found(http, ipv4Addr="no address") == 400
    await http.delete(await af.create(http, af.data("passing")))
    await af.create(http, af.data(f"application-{serial}"))
    await consumer.create(http, consumer.wish(8, 9, load=0.001, aspId=f"asp-{serial}"))


@pytest.fixture
async def replicas(tmp_path, redis, spawn):
    """Two workers and a notifier, with an NRF that knows one PCF."""
    pair = keys.Authority(tmp_path, "core").issue("nf", days=90)
    async with Nrf() as nrf:
        nrf.add_pcf()
        shared = {
            "NF_REDIS__URL": redis.url,
            "NF_REDIS__TIMEOUT": "20",
            "NF_NRF__URI": nrf.url,
            "NF_NRF__WATCH_PCFS": "true",
            "NF_DIAMETER__ENABLED": "true",
            "NF_DIAMETER__ORIGIN_HOST": BSF,
            "NF_NOTIFIER__ENABLED": "false",
            "NF_TLS__CLIENT_CERT_FILE": str(pair.cert),
            "NF_TLS__CLIENT_KEY_FILE": str(pair.key),
        }
        starts = (
            asyncio.to_thread(spawn, command, env={**shared, "NF_SERVER__PORT": str(free_port())})
            for command in ("serve", "serve", "notifier")
        )
        yield await asyncio.gather(*starts)


@pytest.mark.slow
async def test_every_query_has_data_and_replicas_do_not_multiply_the_store(
    tmp_path, replicas, receiver, core
):
    async with (
        prometheus(tmp_path, replicas) as api,
        client(replicas[0].url, checked=False) as first,
        client(replicas[1].url, checked=False) as second,
    ):
        # One subscriber refuses everything, so the backlog is one.
        receiver.respond = lambda request: 503 if request.path == "/refusing" else 204
        for path in ("/taking", "/refusing"):
            subscription = {"notifyUri": receiver.url + path, "supportedFeatures": "0"}
            await first.post(f"{af.SOUTH}/subscriptions", json=subscription)
        for host in range(2):
            await bindings.register(first, ipv4Addr=f"10.45.0.{host}")
        variables = await choose_variables(api)
        pcscf = await core.pcscf(replicas[0])
        pcf = await core.peer(PCF1)
        await pcf.connect(replicas[0].diameter_port)
        await bind(first, ipv4Addr="10.45.0.2")
        for session in ("live", "ended"):
            assert (await pcscf.ask(aar(session, "10.45.0.2"))).result == 2001
        async with client(replicas[0].ops_url, http2=False, checked=False) as ops:
            await ops.post("/admin/v1/rx/end", json={"session": "ended"})

        for applications, http in enumerate([first, second] * 40, 1):
            await use_everything(http, applications)
            await pcscf.ask(aar("s", "10.9.9.9"))
            await asyncio.sleep(1)
            shown = await read_panels(api, variables)
            if not (empty := [title for title, queries in shown.items() if not all(queries)]):
                break
        assert not empty

        async def counted_once():
            shown = await read_panels(api, variables)
            return (
                sum(shown["Bindings"][0].values()) == 3
                and shown["In the store"][0] == {"PFD applications": applications}
                and shown["Backlog"][0].get("pfd") == 1
                and shown["Registration"] == [{"BSF": 1, "NEF": 1, "PCF": 1}]
                and shown["Watched PCFs"][0].get("registered") == 1
                and shown["Live sessions"][0].get(f"pcf {PCF1}") == 1
                and shown["Workers"] == [{"": 2}]
            )

        await eventually(counted_once, 60)
        # A rule over a misspelt metric would stay silent for ever.
        named = set(re.findall(r"\bnf_\w+(?=\{)", ALERTS.read_text()))
        assert named <= set(await ask(api, "/label/__name__/values"))
        groups = (await ask(api, "/rules"))["groups"]
        assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}
