"""The dashboard's layout, and its queries against a real Prometheus that scrapes a busy cluster."""

import asyncio
import contextlib
import itertools
import json
import math
import re
from functools import partial
from string import Template
from urllib.parse import urlsplit

import httpx
import pytest
import yaml

from loadtest.relay import Relay
from loadtest.rx.messages import AAR, ASR, BSF, aar, termination
from loadtest.stores import free_port
from tests.bdt import consumer
from tests.deploy.files import ALERTS, DASHBOARD, DEPLOY, running
from tests.nrf.stand_in import Nrf
from tests.pfd import support as af
from tests.support import bindings, keys
from tests.support.calls import audio, signalling
from tests.support.node import client, eventually
from tests.support.rx import PCF1, PCF2, UE, bind, from_pcf
from tests.support.tools import require

BOARD = json.loads(DASHBOARD.read_text())
PANELS = {panel["title"]: panel for panel in BOARD["panels"] if panel["type"] != "row"}


def test_health_and_voice_lead():
    rows = [panel["title"] for panel in BOARD["panels"] if panel["type"] == "row"]
    assert rows[:3] == ["Health", "Voice", "Discovery"]
    assert list(PANELS)[4:6] == ["Live calls", "Failing, last 5 min"]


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
async def prometheus(directory, replicas, **namespaces):
    """Runs with the Compose file's configuration, scraping these replicas every second.

    Each further argument has the replicas of another namespace.
    """
    require("prometheus")
    settings = yaml.safe_load((DEPLOY / "prometheus.yaml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["rule_files"] = [str(ALERTS)]
    groups = settings["scrape_configs"][0]["static_configs"]
    groups += [{"labels": {"namespace": name}} for name in namespaces]
    for group, members in zip(groups, (replicas, *namespaces.values()), strict=True):
        group["targets"] = [replica.ops_url.removeprefix("http://") for replica in members]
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


async def read_panels(api, variables, titles=PANELS):
    """Each query's values by legend, under the title of its panel."""
    shown = {}
    for title in titles:
        for target in PANELS[title]["targets"]:
            query = Template(target["expr"]).substitute(variables)
            shown.setdefault(title, []).append(values := {})
            for series in (await ask(api, "/query", query=query))["result"]:
                legend = target["legendFormat"].replace("{{", "{").replace("}}", "}")
                if math.isfinite(value := float(series["value"][1])):
                    values[legend.format_map(series["metric"])] = value
    return shown


async def expect(api, namespace, wanted):
    """Waits until the panels show these values. A stat shows a number, or a text in its place."""
    variables = {"namespace": namespace, "job": "nf", "__rate_interval": "5m"}
    shown = {}

    async def is_shown():
        for title, queries in (await read_panels(api, variables, wanted)).items():
            values = {legend: value for query in queries for legend, value in query.items()}
            shown[title] = displayed(PANELS[title], values)
        return shown == wanted

    with contextlib.suppress(AssertionError):
        await eventually(is_shown, 60)
    assert shown == wanted


def displayed(panel, values):
    field = panel["fieldConfig"]["defaults"]
    if not values:
        return field.get("noValue")
    if panel["type"] != "stat":
        return values
    texts = {int(k): v["text"] for m in field.get("mappings", ()) for k, v in m["options"].items()}
    return texts.get(values[""], values[""])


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
            assert (await pcscf.ask(aar(session, "10.45.0.2", audio()))).result == 2001
        async with client(replicas[0].ops_url, http2=False, checked=False) as ops:
            await ops.post("/admin/v1/rx/end", json={"session": "ended"})

        for applications, http in enumerate([first, second] * 40, 1):
            await use_everything(http, applications)
            await pcscf.ask(aar("s", "10.9.9.9", audio()))
            await pcscf.ask(aar("aborted", "10.45.0.2", audio()))
            await pcf.ask(from_pcf(ASR, "aborted"))
            await pcscf.ask(termination("aborted"))
            await asyncio.sleep(1)
            # There may be no finding. The test of the voice panels brings one about.
            shown = await read_panels(api, variables, PANELS.keys() - {"Findings"})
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


@pytest.mark.slow
async def test_the_voice_panels_count_each_call_once_and_no_registration(
    tmp_path, redis, spawn, core
):
    """The replicas are two sites. The second reaches the store over a link that is then cut."""
    refusing, names = "10.45.0.3", ("pcscf-a.ims.test", "pcscf-b.ims.test")
    pcf = await core.pcf(PCF1)
    await core.pcf(PCF2, lambda request: 5063 if request.command == AAR else 2001)
    env = {
        "NF_DIAMETER__ENABLED": "true",
        "NF_DIAMETER__ORIGIN_HOST": BSF,
        "NF_DIAMETER__PCFS": json.dumps(core.listed),
        "NF_DIAMETER__TIMEOUT": "20",
        "NF_NOTIFIER__ENABLED": "false",
        "NF_REDIS__TIMEOUT": "20",
    }
    async with contextlib.AsyncExitStack() as stack, contextlib.AsyncExitStack() as link:
        relay = await link.enter_async_context(Relay(urlsplit(redis.url).port))
        far = f"redis://127.0.0.1:{relay.port}"
        *sites, plain = await asyncio.gather(
            asyncio.to_thread(spawn, "serve", "--workers", "2", "--redis-url", redis.url, env=env),
            asyncio.to_thread(spawn, "serve", "--redis-url", far, env=env),
            asyncio.to_thread(spawn, "serve", "--data-dir", tmp_path / "plain"),
        )
        api = await stack.enter_async_context(prometheus(tmp_path, sites, plain=[plain]))
        counts = ("Live calls", "IMS registrations", "Attempts, last 5 min", "Cut off, last 5 min")
        stats = (*counts, "Failing, last 5 min", "Rx peers down")
        await expect(
            api, "plain", {"Health": "Well", "Workers": 1, **dict.fromkeys(stats, "No Diameter")}
        )
        idle = {"Failing, last 5 min": "No calls", "Failed calls by reason": "None"}
        await expect(api, "default", {"Workers": 3, **dict.fromkeys(stats, 0), **idle})

        async with client(sites[0].url, checked=False) as http:
            await bind(http), await bind(http, PCF2, ipv4Addr=refusing, supi=None)
        pcscfs = [await core.pcscf(site, name) for site, name in zip(sites, names, strict=True)]

        async def send(site, session, ue, medium):
            request = aar(f"{site} {session}", ue, medium, host=names[site])
            return (await pcscfs[site].ask(request)).result

        async def peers_are_known():
            known = await ask(api, "/query", query="nf_rx_peer_call_attempts_total")
            return len(known["result"]) == len(sites) * len([*names, PCF1, PCF2]) * 2

        for site, number in itertools.product(range(2), range(6)):
            assert await send(site, f"registration {number}", UE, signalling()) == 2001
        await eventually(peers_are_known, 60)
        for site, name in enumerate(names):
            for session in ("one", "two", "two", "three", "ended", "aborted"):
                assert await send(site, session, UE, audio()) == 2001
            await pcf.ask(from_pcf(ASR, f"{site} aborted", Destination_Host=name))
            for session in ("ended", "aborted"):
                await pcscfs[site].ask(termination(f"{site} {session}", host=name))
            assert await send(site, "refused", refusing, audio()) == 5063
            for medium in (audio(), audio(), signalling()):
                assert await send(site, "unbound", "10.9.9.9", medium) == 5065

        def about(count):
            """Prometheus extrapolates from the last scrape to the present."""
            return pytest.approx(count, rel=0.2)

        # A rate is for one minute, and this one is taken over five.
        reasons = {"no_binding": 4, "peer_refused": 2, "cut off: pcf_aborted": 2}
        of_pcscfs = [f"pcscf {name}" for name in names]
        shares = {f"pcf {PCF1}": 0, f"pcf {PCF2}": 1, **dict.fromkeys(of_pcscfs, 3 / 8)}
        live = {f"pcf {PCF1}": 6, f"pcf {PCF2}": 0, **dict.fromkeys(of_pcscfs, 3)}
        busy = {
            "Live calls": 6,
            "IMS registrations": 12,
            "Failing, last 5 min": pytest.approx(3 / 8),
            "Attempts, last 5 min": about(16),
            "Cut off, last 5 min": 2,
            "Live calls by peer": live,
            "Call attempts": about({"accepted": 10 / 5, "failed": 6 / 5}),
            "Failed calls by reason": about({name: n / 5 for name, n in reasons.items()}),
            "Failing by peer": pytest.approx(shares),
        }
        await expect(api, "default", busy)

        # No notifier runs. One site finds that, and the Prometheus of either would show it.
        async def both_warn():
            warning = await ask(api, "/query", query='nf_health{namespace="default"} > 0')
            return len(warning["result"]) == len(sites)

        await eventually(both_warn, 60)

        await link.aclose()
        await pcscfs[0].ask(termination("0 one", host=names[0]))
        await expect(api, "default", {"Live calls": 5, "Redis": "Down"})

        async def is_stale():
            last_seen = await ask(api, "/query", query=f'max(nf_rx_calls{{peer="{PCF1}"}})')
            return last_seen["result"][0]["value"][1] == "6"

        await eventually(is_stale, 60)
        await asyncio.to_thread(sites[0].kill)
        cut_off = {"Health": "Critical", "Findings": {"critical store_unreachable": 1}}
        await expect(api, "default", {"Live calls": "Unknown", **cut_off})
