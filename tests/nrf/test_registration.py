import asyncio
import socket
import uuid

import pytest

from loadtest.stores import Deployment
from nf.base.errors import UserError
from nf.http.client import Client
from nf.nrf.client import NrfClient, NrfError
from nf.nrf.credentials import TokenFetcher
from nf.nrf.settings import NrfSettings
from nf.nrf.state import Identity, read_state
from tests.nrf.stand_in import Nrf
from tests.support.keys import Authority
from tests.support.node import eventually, start_node

pytestmark = pytest.mark.any_topology

DISCOVERY = "/nbsf-management/v1/pcfBindings?ipv4Addr=192.0.2.1"
FETCHING = {"oauth2": {"fetch_tokens": True}}


async def gauge_is(node, value):
    return f'nf_nrf_registered{{nf_type="BSF"}} {value}' in (await node.ops.get("/metrics")).text


async def problem(store, text):
    return any(text in profile.error for profile in (await read_state(store)).profiles)


@pytest.mark.parametrize("free5gc", [False, True])
async def test_each_service_is_registered_once_and_then_sends_heartbeats(serve, nrf, free5gc):
    nrf.free5gc = free5gc
    await serve(**nrf.tables())
    await nrf.more(6, "PATCH")
    services = {t: [s["serviceName"] for s in p["nfServices"]] for t, p in nrf.by_type.items()}
    assert services == {
        "BSF": ["nbsf-management"],
        "NEF": ["nnef-pfdmanagement", "3gpp-pfd-management", "3gpp-bdt"],
        "PCF": ["npcf-bdtpolicycontrol"],
    }
    assert {uuid.UUID(name).version for name in nrf.profiles} == {4}
    assert len(nrf.calls("PUT")) == 3
    heartbeat = nrf.calls("PATCH")[0]
    assert heartbeat.headers["content-type"] == "application/json-patch+json"
    assert heartbeat.json == [{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]


async def test_only_enabled_services_are_registered_under_the_ids_given(serve, nrf):
    given = str(uuid.uuid4())
    off = {"pfd": {"enabled": False}, "bdt": {"enabled": False}}
    await serve(**nrf.tables(off, instance_ids={"BSF": given.upper()}))
    await nrf.more(1, "PATCH")
    assert list(nrf.profiles) == [given]


async def test_the_port_of_a_name_comes_with_an_address_or_open5gs_drops_it(serve, nrf):
    await serve(**nrf.tables({"server": {"api_root": "http://localhost:8000"}}))
    (service,) = (await nrf.received(1))[0].json["nfServices"]
    assert service["fqdn"] == "localhost"
    assert service["ipEndPoints"] == [
        {"ipv4Address": "127.0.0.1", "transport": "TCP", "port": 8000}
    ]


async def test_a_name_that_resolves_late_is_registered_again(serve, nrf, monkeypatch, caplog):
    found = []

    async def resolve(host, *_, **__):
        if not found:
            raise socket.gaierror("no such name")
        return [(socket.AF_INET6, 0, 0, "", (found[0], 0))]

    monkeypatch.setattr("nf.nrf.address.RESOLVE_INTERVAL", 0.02)
    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", resolve)
    await serve(**nrf.tables({"server": {"api_root": "http://nf.example.org:8000"}}))
    await nrf.has_all()
    assert "cannot resolve server.api_root" in caplog.text
    found.append("2001:db8::1")
    await eventually(lambda: "2001:db8::1" in str(nrf.by_type["BSF"]))


async def test_the_timer_that_the_nrf_grants_wins(serve, nrf, store):
    nrf.timer = 1
    await serve(**nrf.tables(heartbeat=3600))
    await nrf.more(6, "PATCH")
    assert {profile.heartbeat for profile in (await read_state(store)).profiles} == {1}


async def test_one_replica_speaks_for_all_and_a_restart_does_not_register_anew(serve, nrf, redis):
    # The SCP's address tells the replicas apart, and is no part of the profile.
    async with Nrf() as second_door:
        second_door.respond = nrf.answer
        async with start_node(redis.url, **nrf.tables(heartbeat=15)):
            await nrf.has_all()
            follower = await serve(**nrf.tables(heartbeat=15, scp_uri=second_door.url))
            await eventually(lambda: gauge_is(follower, 1))
            await asyncio.sleep(0.6)
            assert not second_door.requests
        await second_door.received(3)
    assert {request.method for request in second_door.requests} == {"PATCH"}
    assert len(nrf.profiles) == 3
    assert not nrf.calls("DELETE")


@pytest.mark.slow
async def test_another_replica_takes_over_from_one_that_is_killed(spawn, serve, nrf, redis):
    first = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=nrf.environment)
    await nrf.more(3, "PATCH")
    await serve(**nrf.tables())
    first.kill()
    await nrf.more(9, "PATCH")
    assert len(nrf.profiles) == 3


async def test_a_changed_profile_replaces_the_old_under_the_same_id(serve, nrf, redis):
    async with start_node(redis.url, **nrf.tables()):
        await nrf.more(3, "PATCH")
    before = set(nrf.profiles)
    await serve(**nrf.tables(locality="east"))
    await eventually(lambda: all("locality" in profile for profile in nrf.profiles.values()))
    assert set(nrf.profiles) == before


async def test_an_nrf_that_is_down_or_forgetful_never_blocks_serving(serve, nrf, store):
    await nrf.stop()
    node = await serve(**nrf.tables())
    await eventually(lambda: problem(store, "cannot connect"))
    assert (await node.http.get(DISCOVERY)).status_code == 204
    assert await gauge_is(node, 0)

    await nrf.start()
    await nrf.has_all()
    await eventually(lambda: gauge_is(node, 1))
    before = set(nrf.profiles)
    await nrf.stop()
    await eventually(lambda: gauge_is(node, 0))
    nrf.forget()
    await nrf.start()
    await eventually(lambda: set(nrf.profiles) == before)


@pytest.mark.parametrize(
    ("answer", "shown"),
    [
        ((400, {"title": "PLMN-ID not allowed"}), "register: status 400: PLMN-ID not allowed"),
        ((502, b"<html>"), "register: status 502"),
        ((200, b"<html>"), "cannot be read"),
        ((201, {"heartBeatTimer": -1}), "heartBeatTimer"),
    ],
)
async def test_a_refusal_is_reported_and_tried_again(serve, nrf, store, answer, shown):
    nrf.respond = lambda request: answer
    await serve(**nrf.tables())
    await eventually(lambda: problem(store, shown))
    nrf.respond = nrf.answer
    await nrf.has_all()


async def test_heartbeats_and_ids_outlast_the_loss_of_the_store(nrf):
    with Deployment("single") as redis:
        async with start_node(redis.url, **nrf.tables()) as node:
            await nrf.has_all()
            redis.servers[0].kill()
            await nrf.more(9, "PATCH")
            redis.servers[0].start()
            await eventually(lambda: b"nf:{nrf}:instance-ids" in redis.keys())  # noqa: SIM118
            await nrf.more(3, "PATCH")
            ids = await Identity(node.app.store, {}).refresh()
    assert set(ids.values()) == set(nrf.profiles)


async def test_an_scp_is_told_the_target_and_our_type(serve, nrf):
    await serve(**nrf.tables(uri="http://nrf.example.org:7777/", scp_uri=nrf.url))
    request = (await nrf.received(1))[0]
    assert request.headers["3gpp-sbi-target-apiroot"] == "http://nrf.example.org:7777"
    assert request.headers["user-agent"] == "{nfType}-{nfInstanceId}".format(**request.json)


async def test_an_scp_can_be_left_to_pick_the_nrf(serve, nrf):
    await serve(**nrf.tables(uri="", scp_uri=nrf.url))
    headers = (await nrf.received(1))[0].headers
    assert headers["3gpp-sbi-discovery-target-nf-type"] == "NRF"
    assert headers["3gpp-sbi-discovery-service-names"] == "nnrf-nfm"


async def test_the_nrf_is_reached_over_mutual_tls(serve, tmp_path):
    ca = Authority(tmp_path, "core")
    async with Nrf(ssl=ca.server_context(ca.issue("nrf"))) as nrf:
        await serve(**nrf.tables({"tls": {"ca_file": str(ca.file), **ca.issue("nf").settings}}))
        await nrf.has_all()


async def test_an_nrf_that_gives_tokens_only_to_the_registered_is_joined(serve, nrf):
    nrf.wants_tokens = True
    await serve(**nrf.tables(FETCHING))
    await nrf.more(9, "PATCH")
    assert (len(nrf.calls("PUT")), len(nrf.tokens)) == (3, 3)
    assert {
        "grant_type": ["client_credentials"],
        "nfInstanceId": [nrf.by_type["BSF"]["nfInstanceId"]],
        "nfType": ["BSF"],
        "targetNfType": ["NRF"],
        "scope": ["nnrf-nfm"],
    } in nrf.tokens.values()
    nrf.forget()
    await eventually(lambda: len(nrf.profiles) == len(nrf.tokens) == 3)


async def test_an_nrf_that_wants_tokens_leads_to_the_setting(serve, nrf, store):
    nrf.respond = lambda request: 401
    await serve(**nrf.tables())
    await eventually(lambda: problem(store, "set oauth2.fetch_tokens"))


async def test_calls_to_an_nwdaf_carry_a_token(serve, nrf, receiver):
    await serve(**nrf.tables({**FETCHING, "bdt": {"nwdaf_url": receiver.url}}))
    token = (await receiver.received(1))[0].headers["authorization"].removeprefix("Bearer ")
    assert (nrf.tokens[token]["nfType"], nrf.tokens[token]["targetNfType"]) == (["PCF"], ["NWDAF"])


async def test_errors_and_calls_to_an_nwdaf_name_the_registered_instance(serve, nrf, receiver):
    node = await serve(**nrf.tables({"bdt": {"nwdaf_url": receiver.url}}))
    await nrf.has_all()
    name = f"PCF-{nrf.by_type['PCF']['nfInstanceId']}"
    assert (await receiver.received(1))[0].headers["user-agent"] == name
    worker = await serve(jobs=False, **nrf.tables({"bdt": {"nwdaf_url": receiver.url}}))

    async def named(replica):
        refusal = await replica.http.post("/callbacks/v1/nwdaf/wrong", json=[])
        return refusal.headers["server"] == name

    assert await named(node)
    await eventually(lambda: named(worker))


async def test_a_token_is_renewed_early_and_used_to_its_end_if_that_fails(nrf, store, monkeypatch):
    client = Client(tls=None)
    nrf_client = NrfClient(
        NrfSettings(uri=nrf.url, timeout=20), client, Identity(store, {"PCF": nrf.add_pcf()})
    )
    fetcher = TokenFetcher(nrf_client, "PCF")

    async def token_at(now):
        monkeypatch.setattr("nf.nrf.credentials.monotonic", lambda: now)
        return dict(await fetcher.credentials("NWDAF", "scope"))[b"authorization"][-1:]

    assert [await token_at(now) for now in (0, 299, 300)] == [b"0", b"0", b"1"]
    nrf.respond = lambda request: (200, {"access_token": "a\r\nx-header: b"})
    assert await token_at(1299) == b"1"
    with pytest.raises(NrfError, match="access_token"):
        await token_at(1300)
    await client.close()


async def test_settings_that_need_others_say_so(serve, nrf):
    with pytest.raises(UserError, match=r"fetch_tokens needs nrf\.uri"):
        await serve(**FETCHING)
    with pytest.raises(UserError, match=r"watch_pcfs needs bsf\.enabled"):
        await serve(**nrf.tables({"bsf": {"enabled": False}}, watch_pcfs=True))
