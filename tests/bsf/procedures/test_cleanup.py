import asyncio

import pytest

from nf.base import clock
from nf.bsf.procedures import cleanup
from nf.bsf.rules import terms
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.bsf.store.maintenance import CleanupStore
from nf.store.errors import StoreError
from nf.store.steps import complete
from tests.support.bindings import (
    MBS_BINDINGS,
    PCF_A,
    PCF_B,
    SUPI,
    UE_BINDINGS,
    buckets,
    create,
    discover,
    found,
    patch,
    register,
)
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

MONDAY, TUESDAY = "2026-01-05T00:00:00Z", "2026-01-06T00:00:00Z"


@pytest.fixture
def bsf(store, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.sweep.SETTLE_SECONDS", 0.05)
    return Bsf(BsfSettings(), store)


async def left(http, count):
    """The last bytes of the addresses that are still bound."""
    return [n for n in range(count) if await found(http, ipv4Addr=f"10.45.0.{n}") != 204]


async def cleaned(store):
    async def idle():
        return not await CleanupStore(store).pending()

    await eventually(idle)


@pytest.mark.every_topology
async def test_a_later_recovery_time_removes_only_that_pcfs_older_bindings(node, store):
    members = [
        {"pcfId": PCF_A, "recoveryTime": MONDAY},
        {"pcfId": PCF_B, "recoveryTime": MONDAY},
        {"pcfId": PCF_A},
        {},
        {"pcfId": PCF_A.upper(), "recoveryTime": "2026-01-06T01:00:00+01:00"},
        {"pcfId": PCF_A, "recoveryTime": TUESDAY},
    ]
    for n, own in enumerate(members):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", **own)
    await cleaned(store)
    assert await left(node.http, 6) == [1, 2, 3, 4, 5]


async def test_bindings_without_a_recovery_time_go_if_made_before_the_restart(node, store):
    ue = {"supi": SUPI, "pcfForUeFqdn": "am.example.org", "pcfId": PCF_A}
    await create(node.http, UE_BINDINGS, ue)
    await asyncio.sleep(0.002)
    await register(
        node.http, ipv4Addr="10.45.0.0", pcfId=PCF_A, recoveryTime="2999-01-01T00:00:00Z"
    )
    await register(node.http, ipv4Addr="10.45.0.1", pcfId=PCF_A)
    await cleaned(store)
    assert (await discover(node.http, UE_BINDINGS, supi=SUPI)).json() == []
    assert await left(node.http, 2) == [0, 1]


async def test_a_binding_taken_over_is_not_judged_by_its_old_pcfs_recovery_time(serve, store):
    node = await serve(jobs=False)
    path = await register(node.http, ipv4Addr="10.45.0.0", pcfId=PCF_A, recoveryTime=MONDAY)
    await patch(node.http, path, {"pcfId": PCF_B})
    for n, pcf in ((1, PCF_A), (2, PCF_B)):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=pcf, recoveryTime=TUESDAY)
    await serve()
    await cleaned(store)
    assert await left(node.http, 3) == [0, 1, 2]


async def test_a_pcf_that_is_gone_keeps_what_is_newer_or_bound_to_its_set(node, store):
    await register(node.http, ipv4Addr="10.45.0.0", pcfId=PCF_A)
    await register(node.http, ipv4Addr="10.45.0.1", pcfId=PCF_A, pcfSetId="s", bindLevel="NF_SET")
    await asyncio.sleep(0.005)
    moment = clock.time()
    await register(node.http, ipv4Addr="10.45.0.2", pcfId=PCF_A)
    await CleanupStore(store).pcf_gone(PCF_A, moment)
    await cleaned(store)
    assert await left(node.http, 3) == [1, 2]


async def test_clean_up_resumes_after_a_crash(serve, store, monkeypatch):
    node = await serve(jobs=False, checked=False)
    for n in range(40):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=PCF_A, recoveryTime=MONDAY)
    await register(node.http, ipv4Addr="10.45.0.40", pcfId=PCF_A, recoveryTime=TUESDAY)
    remove_stale, batches = cleanup.remove_stale, iter(range(10))

    async def crash_midway(*arguments):
        if next(batches, None) is None:
            raise RuntimeError("crash")
        return await remove_stale(*arguments)

    with monkeypatch.context() as patched:
        patched.setattr(cleanup, "remove_stale", crash_midway)
        with pytest.raises(RuntimeError):
            await cleanup.clean_up(store, Bsf(BsfSettings(), store).registries)
    assert 1 < len(await left(node.http, 41)) < 41
    await serve()
    await cleaned(store)
    assert await left(node.http, 41) == [40]


async def test_a_binding_patched_after_it_was_judged_stays(node, bsf):
    path = await register(node.http, pcfId=PCF_A)
    (judged,) = await bsf.sessions.bindings.find(terms.supi(SUPI))
    await patch(node.http, path, {"pcfId": PCF_B})
    assert not await complete(bsf.sessions.remove(judged, "age"))
    assert await found(node.http, "pcfId", ipv4Addr="10.45.0.2") == PCF_B


async def test_a_maximum_age_is_off_unless_set(serve, store, bsf):
    node = await serve()
    await eventually(lambda: store.read("EXISTS", b"nf:live:bsf-swept"))
    await register(node.http)
    await bsf.sweep().run()
    assert await left(node.http, 3) == [2]
    await serve(bsf={"max_age": 0.2})

    async def expired():
        return not await left(node.http, 3)

    await eventually(expired)


async def test_the_sweep_removes_hints_and_counts_that_a_crash_left(serve, store, bsf, redis):
    node = await serve(jobs=False)
    path = await register(node.http, pcfId=PCF_A, ipv6Prefix="2001:db8::/64")
    name = path.rpartition("/")[2].encode()
    await store.write("HDEL", bsf.sessions.bindings.home(name), name)
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == 204
    assert len(buckets(redis)) == 3
    await bsf.sweep().run()
    assert not buckets(redis)
    assert (await bsf.status.bindings())["pdu"] == 0


async def test_the_sweep_restores_hints_that_a_failover_lost(serve, store, bsf):
    node = await serve(jobs=False)
    await register(node.http, ipv6Prefix="2001:db8::/64")
    await store.write("DEL", bsf.sessions.bindings.key(terms.ipv6_prefix("2001:db8::/64")))
    await store.write("DEL", b"nf:bsf:lengths:6")
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == 204
    await bsf.sweep().run()
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == "pcf.example.org"


async def test_the_sweep_spares_a_registration_in_flight(serve, store, bsf, monkeypatch):
    node = await serve(jobs=False)
    name = (await register(node.http, ipv6Prefix="2001:db8::/64")).rpartition("/")[2].encode()
    home = bsf.sessions.bindings.home(name)
    record = await store.read("HGET", home, name)
    await store.write("HDEL", home, name)
    sweep = bsf.sweep()
    repair = bsf.subscriptions.repair

    async def commit_after_the_scan():
        assert sweep.dangling
        await store.write("HSET", home, name, record)
        await repair()

    monkeypatch.setattr(bsf.subscriptions, "repair", commit_after_the_scan)
    await sweep.run()
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == "pcf.example.org"


async def test_a_recovery_time_from_a_wrong_clock_harms_no_later_binding(node, store, bsf):
    for n, started in enumerate(["2999-01-01T00:00:00Z", MONDAY]):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=PCF_A, recoveryTime=started)
        await cleaned(store)
    await bsf.sweep().run()
    assert await left(node.http, 3) == [0, 1]
    await register(node.http, ipv4Addr="10.45.0.2", pcfId=PCF_A, recoveryTime=TUESDAY)
    await cleaned(store)
    assert await left(node.http, 3) == [0, 2]


async def test_a_restarted_pcf_is_not_shut_out_by_its_own_stale_binding(node, store):
    session = {"tmgi": {"mbsServiceId": "000001", "plmnId": {"mcc": "001", "mnc": "01"}}}
    body = {"mbsSessionId": session, "pcfFqdn": "mbs.example.org", "pcfId": PCF_A}
    await create(node.http, MBS_BINDINGS, body | {"recoveryTime": MONDAY})
    rival = body | {"pcfId": PCF_B, "recoveryTime": TUESDAY}
    assert (await node.http.post(MBS_BINDINGS, json=rival)).status_code == 403
    await create(node.http, MBS_BINDINGS, body | {"recoveryTime": TUESDAY})
    await cleaned(store)
    listed = (await discover(node.http, MBS_BINDINGS, mbs_session_id=session)).json()
    assert [entry["recoveryTime"] for entry in listed] == [TUESDAY]


async def test_the_sweep_forgets_pcfs_that_have_no_bindings(node, store, bsf):
    await register(node.http, pcfId=PCF_A, recoveryTime=MONDAY)
    await node.http.delete(await register(node.http, dnn="ims", pcfId=PCF_B, recoveryTime=MONDAY))
    await bsf.sweep().run()
    assert list(await CleanupStore(store).restarts()) == [PCF_A]


async def test_a_restart_spares_what_is_bound_to_the_set(node, store, bsf):
    before = {"pcfId": PCF_A, "recoveryTime": MONDAY}
    in_set = {"pcfSetId": "s", "bindLevel": "NF_SET"}
    await register(node.http, ipv4Addr="10.45.0.0", bindLevel="NF_INSTANCE", **before)
    await register(node.http, ipv4Addr="10.45.0.1", **before, **in_set)
    ue = {"supi": SUPI, "pcfForUeFqdn": "am.example.org", **before, **in_set}
    await create(node.http, UE_BINDINGS, ue)
    await register(node.http, ipv4Addr="10.45.0.2", pcfId=PCF_A, recoveryTime=TUESDAY)
    await cleaned(store)
    await bsf.sweep().run()
    assert await left(node.http, 3) == [1, 2]
    assert (await discover(node.http, UE_BINDINGS, supi=SUPI)).json() == [ue]


async def test_the_recovery_time_of_a_ue_binding_shows_a_restart(node, store):
    ue = {"pcfForUeFqdn": "am.example.org", "pcfId": PCF_A, "suppFeat": "40"}
    await create(node.http, UE_BINDINGS, ue | {"supi": "imsi-001019", "recoveryTime": MONDAY})
    await register(node.http, pcfId=PCF_A, recoveryTime=MONDAY)
    later = ue | {"supi": SUPI, "recoveryTime": TUESDAY}
    assert (await node.http.post(UE_BINDINGS, json=later)).json() == later
    await cleaned(store)
    assert await left(node.http, 3) == []
    assert (await discover(node.http, UE_BINDINGS, supi="imsi-001019")).json() == []
    assert (await discover(node.http, UE_BINDINGS, supi=SUPI, supp_feat="40")).json() == [later]
    (without,) = (await discover(node.http, UE_BINDINGS, supi=SUPI, supp_feat="0")).json()
    assert "recoveryTime" not in without


async def test_a_lost_binding_stays_until_its_loss_has_been_passed_on(serve, store):
    lost = []

    async def on_loss(match, registered):
        lost.append(match.ue.supi)
        if len(lost) == 1:
            raise StoreError("the store is away")

    http, bsf = (await serve(jobs=False)).http, Bsf(BsfSettings(), store, on_loss)
    path = await register(http)
    stale = await bsf.sessions.bindings.get(path.rpartition("/")[2].encode())
    with pytest.raises(StoreError):
        await bsf.sessions.remove_lost(stale, "age")
    assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    assert await bsf.sessions.remove_lost(stale, "age")
    assert not await bsf.sessions.remove_lost(stale, "age")
    assert (lost, await found(http, ipv4Addr="10.45.0.2")) == ([SUPI, SUPI], 204)
