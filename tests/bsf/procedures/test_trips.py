"""How often the usual requests go to a Redis whose writes wait for a replica."""

import contextlib

import pytest

from loadtest.stores import Deployment
from nf.bsf.procedures.registration import _CHECKED
from nf.http.dispatch import Dispatcher
from nf.store.steps import Trip
from tests.bsf.procedures.test_subscriptions import subscription
from tests.support.bindings import PCF_A, SUBSCRIPTIONS, create, found, register
from tests.support.node import start_node


@pytest.fixture
def waits(monkeypatch):
    """For each request, the types of all that it waited for."""
    requests, serve = [], Dispatcher.serve

    def noted(dispatcher, *arguments):
        steps, outcome = serve(dispatcher, *arguments), None
        requests.append(own := [])
        with contextlib.suppress(StopIteration):
            while True:
                if (step := steps.send(outcome)) is not _CHECKED:
                    own.append(type(step))
                outcome = yield step

    monkeypatch.setattr(Dispatcher, "serve", noted)
    return requests


@pytest.mark.any_topology
async def test_each_takes_one_trip_though_another_ue_has_a_subscriber(topology, receiver, waits):
    session = {
        "gpsi": "msisdn-15550001",
        "ipv6Prefix": "2001:db8::/64",
        "pcfId": PCF_A,
        "recoveryTime": "2026-01-05T00:00:00Z",
    }
    with Deployment(topology, replicas=1) as redis:
        waiting = {"url": redis.url, "wait_replicas": 1}
        async with start_node(redis.url, redis=waiting, jobs=False) as node:
            other = subscription(receiver, supi="imsi-001010000000002")
            await create(node.http, SUBSCRIPTIONS, other)
            waits.clear()
            for _ in range(3):
                path = await register(node.http, **session)
                assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
                assert (await node.http.delete(path)).status_code == 204
    assert waits == [[Trip]] * 9
