import asyncio
import io

import pytest

from nf.admin.backup import write_backup
from nf.pfd.procedures.reports import FailureReports
from nf.pfd.store.keys import REPORT_KEYS, REPORTS
from nf.store.backup.file import read_backup
from nf.store.errors import StoreError
from tests.pfd.support import create, data, fetch_all, management, provision, settled, subscribe
from tests.support.bindings import patch
from tests.support.node import eventually
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

QUICK = {"retry_initial": 0.02, "retry_max": 0.05}


def refusing(request):
    failed = [c["applicationId"] for c in request.json if c["applicationId"].startswith("bad")]
    return (200, [{"applicationId": failed, "pfdError": {"status": 500}}]) if failed else 204


def report(*names):
    return [{"externalAppIds": list(names), "failureCode": "PARTIAL_FAILURE"}]


@pytest.fixture
async def node(serve):
    """With an SMF that cannot apply the applications whose ids begin with `bad`."""
    node = await serve(notifier=QUICK)
    async with Receiver(refusing) as smf:
        await subscribe(node.http, smf.url)
        yield node


async def listening(node, destination, *names, **members):
    members = {"supportedFeatures": "2", "notificationDestination": destination, **members}
    return await create(node.http, *map(data, names), **members)


async def nothing_left(store):
    async def gone():
        return not await store.read("EXISTS", *REPORT_KEYS)

    await settled(store)
    await eventually(gone)


async def test_an_af_hears_of_its_own_failures_alone(node, store, receiver, contract):
    await provision(store, {"bad of the operator": {"p": "1"}})
    await listening(node, f"{receiver.url}/other", "bad unasked", supportedFeatures="1", af="b")
    await create(node.http, data("bad nowhere"), supportedFeatures="2", af="c")
    await listening(node, f"{receiver.url}/af", 'bad "é/1', "bad2", "good", af="a%2Fb")
    await nothing_left(store)
    (request,) = receiver.requests
    assert (request.path, request.json) == ("/af", report('bad "é/1', "bad2"))
    contract.check_schema(contract.PFD_NORTHBOUND, "PfdReport", request.json[0])


async def test_a_waiting_report_is_backed_up_and_follows_its_transaction(node, store, receiver):
    async with Receiver(lambda _: 503) as down:
        url = await listening(node, down.url, "bad1", "bad2")
        await down.received(2)
        await settled(store)
        await write_backup(store, file := io.BytesIO(), lambda _: None)
        file.seek(0)
        saved = {e.key for groups in read_backup(file, "") for group in groups for e in group}
        assert {REPORTS, REPORT_KEYS[0]} <= saved
        changes = {"notificationDestination": receiver.url, "pfdDatas": {"bad1": None}}
        await patch(node.http, url, changes)
        await nothing_left(store)
    assert {request.body for request in receiver.requests} == {receiver.requests[0].body}
    assert receiver.requests[0].json == report("bad2")


async def test_a_waiting_report_goes_to_a_new_destination_at_once(serve, receiver):
    node = await serve(notifier={"retry_initial": 600, "retry_max": 600})
    async with Receiver(refusing) as smf, Receiver(lambda _: 503) as down:
        await subscribe(node.http, smf.url)
        url = await listening(node, down.url, "bad")
        await down.received(1)
        moved = await patch(node.http, url, {"notificationDestination": receiver.url})
        assert moved.status_code == 200
        assert (await receiver.received(1))[0].json == report("bad")


async def test_a_failure_during_a_delivery_is_reported_too(node, store):
    answer = asyncio.Event()

    async def slowly(_):
        await answer.wait()
        return 204

    async with Receiver(slowly) as af:
        url = await listening(node, af.url, "bad")
        await af.received(1)
        await node.http.put(f"{url}/applications/bad", json=data("bad", p="again"))
        await settled(store)
        answer.set()
        await nothing_left(store)
    assert [request.json for request in af.requests] == [report("bad")] * 2


async def test_the_reports_of_a_deleted_transaction_leave_no_trace(node, store):
    async with Receiver(lambda _: 503) as down:
        url = await listening(node, down.url, "bad")
        await down.received(1)
        await node.http.delete(url)
        await nothing_left(store)


async def test_an_af_that_stays_away_loses_its_reports_but_not_its_pfds(serve, store):
    node = await serve(notifier={**QUICK, "drop_after": 1})
    async with Receiver(refusing) as smf, Receiver(lambda _: 503) as down:
        await subscribe(node.http, smf.url)
        await listening(node, down.url, "bad")
        await down.received(1)
        await nothing_left(store)
    assert list(await fetch_all(node.http)) == ["bad"]


async def test_an_answer_counts_only_once_its_report_is_stored(serve, receiver, monkeypatch):
    add, faults = FailureReports.add, [StoreError("down")]

    async def failing_once(self, failed):
        if faults:
            raise faults.pop()
        await add(self, failed)

    monkeypatch.setattr(FailureReports, "add", failing_once)
    node = await serve(notifier={"lease": 1})
    async with Receiver(refusing) as smf:
        await subscribe(node.http, smf.url)
        await listening(node, receiver.url, "bad")
        assert (await receiver.received(1))[0].json == report("bad")
    assert len(smf.requests) == 2


async def test_a_destination_that_is_not_allowed_gets_no_reports(serve, receiver):
    node = await serve(notifier={"allow": ["af.example.org"]})
    url = await listening(node, receiver.url, "a", supportedFeatures="3")
    assert (await node.http.get(url)).json()["supportedFeatures"] == "1"

    url = await create(node.http, data("b"), supportedFeatures="2")
    moved = management(data("b"), notificationDestination=receiver.url)
    for refused in (await patch(node.http, url, moved), await node.http.put(url, json=moved)):
        assert refused.json()["invalidParams"][0]["param"] == "/notificationDestination"
