from datetime import UTC, datetime

import pytest

from nf.base import clock
from nf.bsf.rules import terms
from nf.bsf.rules.record import now_ms
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from tests.bsf.procedures.test_cleanup import cleaned, left
from tests.support.bindings import PCF_A, SUPI, found, patch, register

pytestmark = pytest.mark.any_topology

OTHER = "imsi-001010000000002"
STEP = 3600


def started(moment):
    return {"pcfId": PCF_A, "recoveryTime": datetime.fromtimestamp(moment, UTC).isoformat()}


def moment_between():
    """A steady time that is later than all before it, and earlier than all after it."""
    moment = clock.time() + 5
    clock.CLOCK.advance_to(moment + 5)
    return moment


@pytest.mark.parametrize("seconds", [-STEP, STEP])
async def test_the_last_registered_or_patched_answers(step, node, seconds):
    path = await register(node.http, ipv4Addr="10.45.0.9")
    await register(node.http, supi="imsi-001010000000003")
    step(seconds)
    await register(node.http, supi=OTHER)
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == OTHER
    step(-2 * seconds)
    moment_between()
    await patch(node.http, path, {"ipv4Addr": "10.45.0.2"})
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == SUPI
    await register(node.http, ipv4Addr="10.45.0.3", supi=OTHER)
    assert await found(node.http, "ipv4Addr", supi=OTHER) == "10.45.0.3"


async def test_an_orphan_dated_far_ahead_does_not_answer(node, monkeypatch):
    with monkeypatch.context() as ahead:
        ahead.setattr("nf.bsf.procedures.registration.now_ms", lambda: now_ms() + STEP * 1000)
        await register(node.http)
    path = await register(node.http, supi=OTHER)
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == OTHER
    await register(node.http, supi=OTHER)
    await patch(node.http, path, {"ipv6Prefix": "2001:db8::/64"})
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == OTHER
    (new,) = await node.app.services.bsf.sessions.bindings.find(terms.supi(OTHER))
    assert new.record.created <= now_ms()


@pytest.mark.parametrize(
    ("ours", "theirs"), [(-STEP, 0), (-STEP, -STEP), (STEP, 0), (STEP, STEP), (0, STEP)]
)
@pytest.mark.parametrize("uptime", [60, 10 * STEP])
async def test_a_restart_removes_the_bindings_from_before_it(
    step, node, store, ours, theirs, uptime
):
    before = started(clock.time() - uptime)
    await register(node.http, ipv4Addr="10.45.0.0", **before)
    step(ours)
    after = started(moment_between() + theirs)
    await register(node.http, ipv4Addr="10.45.0.1", **after)
    await cleaned(store)
    assert await left(node.http, 2) == [1]

    await register(node.http, ipv4Addr="10.45.0.2", **before)
    await cleaned(store)
    await node.app.services.bsf.sweep().run()
    assert 1 in await left(node.http, 2)


@pytest.mark.parametrize(("ours", "theirs"), [(0, -STEP), (-STEP, -STEP / 2), (STEP, -STEP)])
async def test_an_earlier_start_that_may_be_a_late_request_removes_nothing(
    step, node, store, ours, theirs
):
    await register(node.http, ipv4Addr="10.45.0.0", **started(clock.time() - 60))
    step(ours)
    await register(node.http, ipv4Addr="10.45.0.1", **started(clock.time() + theirs))
    await cleaned(store)
    await node.app.services.bsf.sweep().run()
    assert await left(node.http, 2) == [0, 1]


@pytest.mark.parametrize("seconds", [-STEP, STEP])
async def test_a_binding_with_no_recovery_time_made_since_the_restart_stays(
    step, node, store, seconds
):
    step(seconds)
    restart = started(clock.time() + seconds - 60)
    await register(node.http, ipv4Addr="10.45.0.0", pcfId=PCF_A)
    moment_between()
    await register(node.http, ipv4Addr="10.45.0.1", **restart)
    await cleaned(store)
    step(-seconds)
    await node.app.services.bsf.sweep().run()
    assert await left(node.http, 2) == [0, 1]


async def test_a_pcf_that_has_left_keeps_what_it_made_since(step, node, store):
    await register(node.http, ipv4Addr="10.45.0.0", pcfId=PCF_A)
    missing_since = moment_between()
    step(-STEP)
    await register(node.http, ipv4Addr="10.45.0.1", pcfId=PCF_A)
    await node.app.services.bsf.cleanups.pcf_gone(PCF_A, missing_since)
    await cleaned(store)
    assert await left(node.http, 2) == [1]


async def test_a_step_forward_ages_no_binding(step, node, store):
    await register(node.http)
    step(STEP)
    await Bsf(BsfSettings(max_age=STEP / 2), store).sweep().run()
    assert await left(node.http, 3) == [2]
