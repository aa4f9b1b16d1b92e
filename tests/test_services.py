"""One `Services` serves the server, the commands and the console."""

import subprocess
import sys
from collections import Counter

import httpx
import pytest

from nf.bdt.service import Bdt
from nf.bsf.service import Bsf
from nf.pfd.service import Pfdf
from nf.store.client import Store
from nf.store.usability import RESTORING_KEY
from tests.bdt.consumer import create, wish
from tests.support.bindings import found, register
from tests.support.node import eventually

PAGES = ("/", "/ues?q=10.45.0.2", "/pfds", "/transfers", "/subscribers")
OPERATIONS = ("/admin/v1/status", "/admin/v1/subscriptions", "/admin/v1/bdt/plan")


async def test_a_replica_builds_each_service_and_its_store_once(serve, monkeypatch):
    built = Counter()
    for kind in (Bsf, Pfdf, Bdt, Store):

        def counting(self, *arguments, build=kind.__init__, **options):
            built[type(self)] += 1
            build(self, *arguments, **options)

        monkeypatch.setattr(kind, "__init__", counting)
    node = await serve()
    for path in (*PAGES, *OPERATIONS) * 2:
        assert (await node.ops.get(path)).status_code == 200
    assert built == {Bsf: 1, Pfdf: 1, Bdt: 1, Store: 1}


def test_a_command_loads_no_other_service():
    loaded = "import sys, nf.cli.bindings; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", loaded], text=True).split()
    assert "nf.services" in modules
    assert {"nf.pfd.service", "nf.bdt.service", "nf.rx.service", "aiohttp"}.isdisjoint(modules)


@pytest.mark.any_topology
async def test_the_status_looks_at_a_restore_and_lets_nothing_else_through(node, store):
    async def refused():
        return await found(node.http, ipv4Addr="10.45.0.2") == 503

    await register(node.http)
    await create(node.http, wish())
    await store.write("SET", RESTORING_KEY, 1)
    await eventually(refused)
    report = (await node.ops.get("/admin/v1/status")).json()
    assert (report["complete"], report["counts"]["bdtPolicies"]) == (True, 1)
    assert "is being restored" in report["warnings"][0]
    assert "is being restored" in (await node.ops.get("/")).text
    assert await refused()
    assert (await node.ops.get("/admin/v1/bdt/policies")).status_code == 503


@pytest.mark.slow
def test_turning_services_off_removes_no_metric(spawn, redis):
    def names(**env):
        notifier = spawn("notifier", "--redis-url", redis.url, env=env)
        page = httpx.get(f"{notifier.ops_url}/metrics", trust_env=False).text
        return {line.split()[2] for line in page.splitlines() if line.startswith("# TYPE")}

    with_all = names()
    assert {"nf_bsf_bindings", "nf_pfd_applications", "nf_bdt_policies"} <= with_all
    assert names(NF_PFD__ENABLED="false", NF_BDT__ENABLED="false") == with_all
    assert names(NF_BSF__ENABLED="false") == with_all
