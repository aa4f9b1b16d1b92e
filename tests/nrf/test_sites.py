import contextlib
import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.admin.status import report_status
from nf.nrf.sites import id_at, key_at
from nf.nrf.state import Identity, read_state
from tests.nrf.stand_in import INSTANCES, Nrf
from tests.nrf.test_pcf_watch import LISTING, QUICK
from tests.support.bindings import BINDINGS, PCF_A, found, register
from tests.support.node import eventually, metric, start_node

pytestmark = pytest.mark.any_topology

SITES = ("east", "west", "{Zürich} 2")
ONLY_BSF = {"pfd": {"enabled": False}, "bdt": {"enabled": False}}


def at(site, nrf, tables=ONLY_BSF, **settings):
    server = {"site": site, "api_root": f"http://127.0.0.1:{1 + SITES.index(site)}"}
    return nrf.tables({**tables, "server": server}, **settings)


def by_locality(nrf):
    return {profile.get("locality"): profile for profile in nrf.profiles.values()}


async def labels(store):
    return {profile.label for profile in (await read_state(store)).profiles if profile.registered}


async def are_registered(store, sites):
    return await labels(store) == {f"BSF at {site}" for site in sites}


@given(st.uuids(version=4).map(str), st.lists(st.text(min_size=1), unique=True))
def test_each_site_has_its_own_id_and_key_and_no_site_changes_nothing(stored, sites):
    assert (id_at("", stored), key_at("", b"key")) == (stored, b"key")
    ids = {id_at(site, stored) for site in sites} - {stored}
    keys = {key_at(site, b"key") for site in sites}
    assert len(ids) == len(keys) == len(sites)
    assert all(uuid.UUID(each).version == 4 for each in ids)
    assert all(key.removeprefix(b"key:").isalnum() for key in keys)


async def test_a_lost_sites_profile_lapses_and_the_others_stay(serve, nrf, redis, store):
    for site in (*SITES[1:], SITES[1]):
        await serve(**at(site, nrf))
    async with start_node(redis.url, **at("east", nrf)):
        await eventually(lambda: are_registered(store, SITES))
    profiles = by_locality(nrf)
    ports = {each["nfServices"][0]["ipEndPoints"][0]["port"] for each in profiles.values()}
    assert len(nrf.profiles) == len(ports) == 3

    await eventually(lambda: are_registered(store, SITES[1:]))
    east = profiles["east"]["nfInstanceId"]
    del nrf.profiles[east]
    for site in SITES[1:]:
        await nrf.more(2, "PATCH", f"{INSTANCES}/{profiles[site]['nfInstanceId']}")
    assert east not in nrf.profiles
    node = await serve(jobs=False, **at("west", nrf))
    warnings = (await report_status(node.app.services)).warnings
    assert any("not registered at the NRF: BSF at east" in warning for warning in warnings)

    await serve(**at("east", nrf))
    await eventually(lambda: east in nrf.profiles)


async def test_a_site_leaves_the_stored_ids_alone_and_keeps_its_own_if_they_are_lost(store, redis):
    plain, east = await Identity(store, {}).refresh(), Identity(store, {}, "east")
    own = await east.refresh()
    assert not set(own.values()) & set(plain.values())
    redis.flush()
    assert await east.refresh() == own
    assert await Identity(store, {}).refresh() == plain


async def test_an_explicit_locality_and_id_win_and_a_shared_id_is_reported(serve, nrf):
    explicit = {"locality": "north", "instance_ids": {"BSF": PCF_A}, "heartbeat": 600}
    nodes = [await serve(**at(site, nrf, **explicit)) for site in SITES[:2]]

    async def reported():
        warnings = (await report_status(nodes[0].app.services)).warnings
        return any("BSF at east and BSF at west have one instance id" in w for w in warnings)

    await eventually(reported)
    assert {name: each["locality"] for name, each in nrf.profiles.items()} == {PCF_A: "north"}


async def test_deregistering_takes_every_site_away(serve, nrf, redis, store):
    async with contextlib.AsyncExitStack() as stack:
        for site in SITES[:2]:
            tables = at(site, nrf, heartbeat=600, watch_pcfs=True)
            await stack.enter_async_context(start_node(redis.url, **tables))
        await eventually(lambda: are_registered(store, SITES[:2]))
    ids = {f"BSF at {site}": each["nfInstanceId"] for site, each in by_locality(nrf).items()}
    node = await serve(jobs=False, **at("east", nrf))
    assert await node.app.services.nrf.withdraw(dry_run=False) == ids
    assert not nrf.profiles


async def test_a_site_misses_no_pcf_that_only_another_sites_nrf_knows(serve, nrf):
    before, pcf_id = metric("nf_nrf_pcfs_gone_total"), nrf.add_pcf()
    async with Nrf() as other:
        node = await serve(**at("east", nrf, **QUICK))
        await register(node.http, pcfId=pcf_id)
        await nrf.more(2, "GET", LISTING)
        await serve(**at("west", other, **QUICK))
        await other.more(3, "GET", LISTING)
        assert not other.calls("GET", pcf_id)
        assert nrf.subscriptions
        assert other.subscriptions
    assert metric("nf_nrf_pcfs_gone_total") == before
    assert await found(node.http, "pcfId", ipv4Addr="10.45.0.2") == pcf_id


async def test_a_pcf_that_has_moved_to_another_sites_nrf_keeps_its_bindings(serve, nrf, redis):
    pcf_id = nrf.add_pcf()
    node = await serve(**at("east", nrf, **QUICK))
    await register(node.http, pcfId=pcf_id)
    await nrf.more(2, "GET", LISTING)

    async def removed():
        return (await node.http.get(f"{BINDINGS}?ipv4Addr=10.45.0.2")).status_code == 204

    before = metric("nf_nrf_pcfs_gone_total")
    async with Nrf() as other, start_node(redis.url, **at("west", other, heartbeat=600, **QUICK)):
        other.profiles[pcf_id] = nrf.profiles[pcf_id]
        await other.more(2, "GET", LISTING)
        await eventually(lambda: are_registered(node.app.store, SITES[:2]))
        del nrf.profiles[pcf_id]
        await nrf.more(10, "GET", LISTING)
        assert metric("nf_nrf_pcfs_gone_total") == before
        assert not await removed()

        del other.profiles[pcf_id]
        await eventually(removed)


@pytest.mark.slow
async def test_a_lost_site_does_not_vouch_for_a_pcf(serve, nrf, redis):
    before, pcf_id = metric("nf_nrf_pcfs_gone_total"), nrf.add_pcf()
    async with start_node(redis.url, **at("west", nrf, **QUICK)):
        await nrf.more(2, "GET", LISTING)
    await serve(**at("east", nrf, **QUICK))
    await nrf.more(3, "GET", LISTING)
    del nrf.profiles[pcf_id]
    await eventually(lambda: metric("nf_nrf_pcfs_gone_total") > before)


async def test_our_own_pcfs_are_those_of_every_site(serve, nrf, store):
    for site in SITES[:2]:
        await serve(**at(site, nrf, {}, heartbeat=600))

    async def registered():
        return await labels(store) >= {"PCF at east", "PCF at west"}

    await eventually(registered)
    pcfs = {name for name, each in nrf.profiles.items() if each["nfType"] == "PCF"}
    assert await Identity(store, {}, "east").everywhere("PCF") == pcfs
