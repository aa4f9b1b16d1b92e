"""Seeded Schemathesis runs against the admin API's own document."""

import contextlib
import itertools
from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis.errors import Unsatisfiable

from tests.bdt.consumer import DEGRADATIONS, POLICIES, hours, wish
from tests.support.bindings import BINDINGS, SUPI, binding

pytestmark = pytest.mark.slow

OUTAGE = {"timeWindow": hours(8, 9), "capacityFactor": 0.5}
PFDS = b"applicationId,pfdId,url\nvideo,p,u\n"
# These need an NRF, and a Redis with a replica.
NEVER_HERE = {"POST /admin/v1/nrf/deregister", "POST /admin/v1/store/switchover"}


def ground(case, http, server, number):
    """Aims it at something that exists."""

    def made(url, body):
        return http.post(url, json=body).headers["location"].rpartition("/")[2]

    def policy():
        warnings = {"notifUri": "http://127.0.0.1:9/never-called", "warnNotifReq": True}
        return made(server.url + POLICIES, wish(load=0.0001, aspId=f"asp{number}", **warnings))

    def application():
        return http.post(f"{server.ops_url}/admin/v1/pfd/apply", data=PFDS).ok and "video"

    makers = {
        "binding": lambda: made(server.url + BINDINGS, binding()),
        "application": application,
        "pfd": lambda: "names",
        "policy": policy,
        "subscription": policy,
        "degradation": lambda: made(server.ops_url + DEGRADATIONS, OUTAGE),
    }
    case.path_parameters = {name: makers[name]() for name in case.path_parameters or ()}
    last = case.path.rpartition("/")[2]
    case.query = {"supi": SUPI} if last in ("sessions", "discovery") else {}
    if case.method == "POST" and last in ("purge", "end", "apply", "import", "degradations"):
        bodies = {"apply": PFDS, "import": b"a.example\n", "degradations": OUTAGE}
        case.body = bodies.get(last, {"supi": SUPI})


def test_no_server_error_and_no_response_outside_its_schema(spawn, redis):
    import requests
    import schemathesis
    from schemathesis import GenerationMode, checks

    server = spawn("serve", "--redis-url", redis.url, "--no-notifier")
    http = requests.Session()
    http.trust_env = False
    schema = schemathesis.openapi.from_dict(
        http.get(f"{server.ops_url}/admin/v1/openapi.json").json()
    )
    schema.validate()
    conformance = [
        checks.not_a_server_error,
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_schema_conformance,
    ]
    numbers, successes = itertools.count(), Counter()

    def exercise(case):
        if (number := next(numbers)) % 3 == 0:
            ground(case, http, server, number)
        if case.path.endswith("/trace"):
            case.query = {**(case.query or {}), "seconds": 0}
        response = case.call(base_url=server.ops_url, session=http, allow_redirects=False)
        successes[case.operation.label] += response.status_code < 300
        case.validate_response(response, checks=conformance)

    seeded = settings(
        max_examples=15, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    operations = [result.ok() for result in schema.get_all_operations()]
    for operation, mode in itertools.product(operations, GenerationMode):
        with contextlib.suppress(Unsatisfiable):
            seeded(given(operation.as_strategy(generation_mode=mode))(exercise))()
    assert {each.label for each in operations if not successes[each.label]} == NEVER_HERE
    assert len(operations) > 25
