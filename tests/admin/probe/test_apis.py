import asyncio

import pytest

from loadtest.stores import free_port
from nf.admin.probe import binding
from nf.ops.listening import Listening
from tests.nrf.stand_in import Nrf
from tests.support import keys
from tests.support.bindings import found, register
from tests.support.node import eventually, metric
from tests.support.receiver import Receiver

PASSED = dict.fromkeys(("store", "connect", "register", "discover", "remove", "pfds"), "ok")
WELL = PASSED | {"diameter": "skipped", "pcf": "skipped"}
PFD_CLAIMS = {"aud": "NEF", "scope": "nnef-pfdmanagement"}


async def count_left(node):
    wanted = binding.Criteria(gpsi=binding.GPSI)
    return len((await node.app.services.bsf.search.page(wanted, 100, "")).items)


def proxy_to(node, interfere):
    """A balancer, whose `interfere(request)` may wait, or answer in the replica's place."""

    async def respond(request):
        if answer := await interfere(request):
            return answer
        headers = {"content-type": "application/json"} if request.body else {}
        reply = await node.http.request(
            request.method, request.path, content=request.body, headers=headers
        )
        return reply.status_code, reply.content, {"location": reply.headers.get("location", "-")}

    return Receiver(respond)


@pytest.mark.any_topology
async def test_probes_at_once_pass_and_leave_the_real_bindings_alone(serve, announced, probe):
    node = await announced(await serve(bsf={"replace": "always"}))
    await register(node.http, ipv4FrameRouteList=["0.0.0.0/1"])
    for steps in await asyncio.gather(probe(), probe(), probe(node.url)):
        assert steps.outcomes() == WELL
    assert await count_left(node) == 0
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_a_probe_counts_as_no_miss(node, probe):
    def misses():
        return metric("nf_bsf_discoveries_total", address="ipv4", outcome="miss")

    before = misses()
    assert ((await probe(node.url)).outcomes(), misses()) == (WELL, before)


async def test_a_balancer_without_http2_fails(stranger, probe):
    port = await stranger(lambda writer: writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n"))
    outcome, detail = (await probe(f"127.0.0.1:{port}")).of("connect")
    assert (outcome, "peers need HTTP/2" in detail) == ("failed", True)


async def test_diameter_that_waits_for_a_restart_fails(node, announced, probe):
    await announced(node)
    steps = await probe(diameter={"enabled": True, "origin_host": "bsf.test"})
    assert "no replica serves Diameter" in steps.of("replicas")[1]


@pytest.mark.parametrize("dialect", ["strict", "early-r15"])
async def test_every_dialect_and_a_foreign_api_root_pass(serve, probe, dialect):
    server = {"api_root": "http://bsf.example.org/behind"}
    node = await serve(bsf={"dialect": dialect}, server=server)
    assert (await probe(node.url)).outcomes() == WELL


async def test_a_service_that_is_off_is_skipped_but_a_url_without_it_fails(serve, announced, probe):
    node = await announced(await serve(bsf={"enabled": False}))
    off = dict.fromkeys(("register", "discover", "remove"), "skipped")
    assert (await probe()).outcomes() == WELL | off
    assert (await probe(node.url, bsf={"enabled": False})).outcomes() == WELL | off
    assert (await probe(node.url)).outcomes() == WELL | off | {"register": "failed"}


async def test_nothing_to_probe_is_a_failure(node, announced, probe):
    assert "no replica is running" in (await probe()).of("replicas")[1]
    await announced(node, pid=1, workers=0, listening=Listening(ops=node.ops_url))
    await announced(node, pid=2, listening=Listening(node.url, network="another host's"))
    steps = await probe()
    assert [each.step for each in steps.failed] == ["replicas"]
    assert {steps.of("connect", pid)[0] for pid in ("/1", "/2")} == {"skipped"}


async def test_an_older_release_is_found_by_the_settings(node, announced, probe):
    await announced(node, listening=None)
    ops = {"port": 0}
    assert (await probe(server={"port": node.port}, ops=ops)).outcomes() == WELL
    outcome, detail = (await probe(server={"port": free_port()}, ops=ops)).of("connect")
    assert (outcome, "older release" in detail) == ("failed", True)


async def test_a_pod_is_reached_at_the_first_of_its_addresses_that_works(node, announced, probe):
    url, addresses = f"http://0.0.0.0:{node.port}", ("127.0.0.2", "127.0.0.1")
    await announced(node, listening=Listening(url, addresses=addresses, network="a pod's"))
    assert (await probe()).outcomes() == WELL


async def test_a_silent_port_fails_in_time(stranger, probe, tmp_path):
    port = await stranger(lambda writer: None)
    urls = f"127.0.0.1:{port}", f"aaa://127.0.0.1:{port}"
    steps = await probe(*urls, seconds=0.1, redis={"data_dir": str(tmp_path)})
    assert steps.of("connect") == steps.of("diameter") == ("failed", "no answer within 0.1 s")
    assert steps.of("store")[0] == "skipped"


@pytest.mark.parametrize(
    ("method", "answer", "failed"),
    [("GET", 204, ["discover", "pfds"]), ("DELETE", 503, ["remove"]), ("DELETE", 204, ["remove"])],
)
async def test_a_wrong_answer_fails_and_leaves_no_binding(node, probe, method, answer, failed):
    async def interfere(request):
        return answer if request.method == method else None

    async with proxy_to(node, interfere) as proxy:
        assert [each.step for each in (await probe(proxy.url)).failed] == failed
    assert await count_left(node) == 0


async def test_a_registration_whose_answer_is_lost_is_undone(node, probe):
    async def interfere(request):
        if request.method == "POST":
            assert "supi" not in request.json
            await node.http.post(request.path, json=request.json)
            return 504
        return None

    async with proxy_to(node, interfere) as proxy:
        assert (await probe(proxy.url)).of("clean up") == ("ok", "removed from the store")
    assert await count_left(node) == 0


async def test_an_interrupted_probe_removes_its_binding(node, probe):
    async def interfere(request):
        if request.method == "POST":
            probing.cancel()

    async with proxy_to(node, interfere) as proxy:
        await asyncio.wait([probing := asyncio.create_task(probe(proxy.url))])
    assert probing.cancelled()
    assert "DELETE" in [each.method for each in proxy.requests]
    assert await count_left(node) == 0


async def test_a_later_probe_removes_what_a_killed_one_left(node, probe, monkeypatch):
    await register(node.http, supi=None, gpsi=binding.GPSI, pcfFqdn=binding.PCF)
    await probe(node.url)
    assert await count_left(node) == 1
    monkeypatch.setattr(binding, "LEFTOVER_SECONDS", 0.001)
    assert "removed 1 binding" in (await probe(node.url)).of("store")[1]
    assert await count_left(node) == 0


async def test_mutual_tls_works_with_the_server_s_settings(core, announced, probe, tmp_path):
    servers, clients = keys.Authority(tmp_path, "servers"), keys.Authority(tmp_path, "clients")
    own = servers.issue("nf", host="bsf.example.org").settings
    tls, pair = {**own, "client_ca_file": str(clients.file)}, clients.issue("probe")
    node = await announced(await core.replica({"tls": tls}), "aaas")
    assert (await probe(tls=tls, pair=pair)).outcomes() == WELL | {"diameter": "ok"}

    steps = await probe(tls=tls)
    assert "--client-cert" in steps.of("connect")[1]
    assert "mutual TLS" in steps.of("diameter")[1]
    assert "holds none of 127.0.0.1" in (await probe(node.url, tls=tls)).of("connect")[1]
    other = {"ca_file": str(clients.file)}
    assert "tls.ca_file" in (await probe(node.url, tls=other)).of("connect")[1]
    plain = node.url.replace("https", "http")
    assert "write https://" in (await probe(plain)).of("connect")[1]


@pytest.fixture
def signer():
    return keys.ec_key()


@pytest.fixture
def oauth2(signer, tmp_path):
    (tmp_path / "public.pem").write_text(keys.public_pem(signer))
    return {"public_key_file": str(tmp_path / "public.pem")}


async def test_tokens_are_taken_from_a_file_or_asked_for(serve, probe, signer, oauth2, tmp_path):
    node, file = await serve(oauth2=oauth2), tmp_path / "tokens"
    steps = await probe(node.url)
    assert [each.step for each in steps.failed] == ["register", "pfds"]
    assert "--token-file" in steps.of("register")[1]
    steps = await probe(node.url, skip_denied=True)
    assert (steps.failed, steps.of("pfds")[0]) == ([], "skipped")
    file.write_text(f"Bearer {keys.token(signer, **PFD_CLAIMS)}\r\n\n {keys.token(signer)}")
    assert (await probe(node.url, tokens=[file])).outcomes() == WELL


async def test_tokens_come_from_the_nrf(serve, probe, signer, oauth2):
    class Signing(Nrf):
        def _grant(self, form):
            claims = {"aud": form["targetNfType"][0], "scope": form["scope"][0]}
            assert self.profiles[form["nfInstanceId"][0]]["nfType"] == form["nfType"][0]
            return 200, {"access_token": keys.token(signer, **claims)}

    async with Signing() as nrf:
        tables = {"oauth2": oauth2, "nrf": {"uri": nrf.url, "timeout": 20}}
        node = await serve(**tables, server={"port": free_port()})
        await eventually(lambda: "PCF" in nrf.by_type)
        assert (await probe(node.url, **tables)).outcomes() == WELL
    assert "the NRF gave no token" in (await probe(node.url, **tables)).of("register")[1]
